"""Comparing conditions, with samples as the replicates."""

from ._columns import level_named
from ._design import DesignKeys
from ._measured import compare_measured
from ._predicted import compare_predicted, is_prediction
