"""Choosing antibodies and gates with which to sort a group of cells."""

from ._levels import ProteinLevels, read_levels
from ._plan import group_labels, plan_gate
