"""What is done with a prediction or with measured CITE-seq: one package for each tool.

A tool that takes a prediction needs nothing else, and the prediction may have been saved, subset or joined since.
"""

from ._access import (
    JOIN_ADVICE,
    UNKNOWN,
    as_prediction,
    cell_types_of,
    dense_part,
    group_means,
    labels_of,
    novel_cells,
)
from ._transformed import warn_if_rescaled
