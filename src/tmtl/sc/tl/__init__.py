"""Fit and score the models, and predict new cells."""

from ._fit import DEFAULT_MIN_CELLS as DEFAULT_MIN_CELLS
from ._fit import Selection as Selection
from ._fit import fit_and_store as fit_and_store
from ._predict import predict
from ._tmtl import tmtl

__all__ = ["predict", "tmtl"]
