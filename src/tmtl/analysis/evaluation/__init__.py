"""Scoring a prediction against measured antibodies."""

from ._comparison import FAIR, GOOD, VERDICTS, Comparison, antibodies_of
