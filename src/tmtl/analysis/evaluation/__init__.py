"""Scoring a prediction against measured antibodies."""

from ._comparison import Comparison
from ._modalities import antibodies_of
from ._own_mrna import smoothed_mrna
from ._table import FAIR, GOOD, MIN_SCORE, VERDICTS, no_better_than_mrna, score_table
