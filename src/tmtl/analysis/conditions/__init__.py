"""Comparing conditions, with samples as the replicates."""

from ._design import Design
from ._differential import compare_conditions
