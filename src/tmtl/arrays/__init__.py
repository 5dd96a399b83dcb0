"""What the study and the model both need on arrays: features, sparse rows, statistics, scores and threads."""

from ._features import Features, MeasuredGenes, principal_axes
from ._intervals import INTERVAL_LEVELS, MANY_CELLS, at_level, error_quantiles, interval_radii
from ._pooled_features import pooled_features
from ._scale import LARGEST_LOG, ValueScale
from ._score import MIN_SCORED_CELLS, Measurement, rows_of_groups
from ._sparse import (
    CountRows,
    blocks,
    column_sums,
    group_sums,
    read_rows,
    row_blocks,
    row_sums,
    spread_rows,
    with_values,
)
from ._stains import judge_stains, shows_nothing, stain_signal
from ._statistics import SMALL_PANEL, clr, measured_mean, pearson, unit_columns
from ._threads import FitPool, map_in_threads, workers
