"""The final models of a study: parameters only, with nothing about single cells."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ..estimators import METHODS


@dataclass(frozen=True)
class FinalModels:
    """Each method's model of each target, fitted on all cells. The axes are named as in `StudyResult`."""

    methods: tuple[str, ...]
    #: (M, T, p, K) and (M, T, K) float32: a prediction is ``X @ coefs[m, t] + intercepts[m, t]``. NaN for a method that
    #: is not linear.
    coefs: np.ndarray
    intercepts: np.ndarray
    #: (p, K) and (K,) float32: one ridge model of all cells that ignores their labels, for unseen domains.
    pooled_coef: np.ndarray
    pooled_intercept: np.ndarray
    #: (Q,) increasing coverage levels.
    interval_levels: np.ndarray
    #: (M, T, K, Q) float32: half-widths of prediction intervals, from held-out residuals.
    interval_radii: np.ndarray
    #: (T, K) int32: the distinct held-out cells that each interval rests on.
    interval_cells: np.ndarray
    #: (T, K) int32: the cells that measured each protein.
    measured_cells: np.ndarray
    #: (T, p) float32: each target's mean cell. None in results of format 1.
    target_means: np.ndarray | None
    #: For each method that is not linear, each target's arrays: the predictor's own, and its centring means.
    nonlinear: Mapping[str, Sequence[Mapping[str, np.ndarray]]] = field(default_factory=dict)

    def is_linear(self, method: str) -> bool:
        """Whether `coefs` and `intercepts` describe this method's models."""
        return method not in self.nonlinear

    def predict(self, method: str, target: int, X: np.ndarray) -> np.ndarray:
        """The proteins of prepared cells, by the model of the target at this position."""
        if self.is_linear(method):
            m = self.methods.index(method)
            return X @ self.coefs[m, target] + self.intercepts[m, target]
        if method not in METHODS:
            raise ValueError(f"This version of tmtl has no method {method!r}, so cannot run its models. Upgrade tmtl.")
        arrays = dict(self.nonlinear[method][target])
        mean_x, mean_y = arrays.pop(MEAN_X), arrays.pop(MEAN_Y)
        return METHODS[method].restore(arrays).predict(X - mean_x) + mean_y


MEAN_X, MEAN_Y = "tmtl_mean_x", "tmtl_mean_y"
