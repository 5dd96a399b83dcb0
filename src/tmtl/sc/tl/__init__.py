"""Fit and score the models, and predict new cells."""

from ._predict import predict
from ._tmtl import tmtl

__all__ = ["predict", "tmtl"]
