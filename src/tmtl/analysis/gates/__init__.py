"""Choosing antibodies and gates with which to sort a group of cells."""

from ._plan import group_labels, plan_gate
from ._stains import Stains, read_stains
