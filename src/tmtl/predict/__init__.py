"""One query from start to end, with a trained model."""

from ._align import expected_by, usable_samples
from ._to_file import predict_to_h5ad
from ._with_model import predict_with_model
