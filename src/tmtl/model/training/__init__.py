"""From one reference to its model."""

from ._augmentation import on_other_platforms
from ._batches import additive_offsets
from ._members import gene_sds, max_values_of
from ._reference_fit import ReferenceFit, SampledReference, counts_of, transformed
from ._train import learned_parts, lowest_detection, median_depth, origin, train_model
