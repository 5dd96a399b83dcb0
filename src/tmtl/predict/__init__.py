"""One query from start to end, with a trained model."""

from ._align import usable_samples
from ._genes import expected_by
from ._to_file import predict_to_h5ad
from ._with_model import predict_with_model
