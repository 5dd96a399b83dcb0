"""The form that every member of a model takes, so that a blend of members is one more of the same."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from ..estimators import error_variance, posterior_mode
from ._layout import Layout

_PRIOR_SD = 0.25  # of a member's weight


@dataclass(frozen=True, eq=False)
class Mixture:
    """y = sum_t p_t (x coefs[t] + intercepts[t] + sum_m network_weights[m, t] * network_m(x)), over the types t."""

    LAYOUT: ClassVar[Layout] = {
        "coefs": "domains features proteins",
        "intercepts": "domains proteins",
        "network_weights": "networks domains proteins",
    }

    coefs: np.ndarray
    intercepts: np.ndarray
    network_weights: np.ndarray

    @classmethod
    def blend(cls, members: Mapping[str, Self], weights: Mapping[str, float]) -> Self:
        """The weighted sum of the members."""
        names = [field.name for field in fields(cls)]
        return cls(*(np.asarray(sum(w * getattr(members[m], name) for m, w in weights.items())) for name in names))

    def where(self, mask: np.ndarray, other: "Mixture") -> "Mixture":
        """Keep this member for the (types, proteins) in `mask`, and `other` for the rest."""
        return Mixture(
            np.where(mask[:, None], self.coefs, other.coefs),
            np.where(mask, self.intercepts, other.intercepts),
            np.where(mask, self.network_weights, other.network_weights),
        )

    @cached_property
    def _has_coefs(self) -> np.ndarray:
        return np.asarray(self.coefs.any(axis=(1, 2)))

    def predict(self, X: np.ndarray, probabilities: np.ndarray, outputs: Sequence[np.ndarray]) -> np.ndarray:
        """The proteins, given each type's probability and each network's output."""
        values = probabilities @ self.intercepts
        for weights, output in zip(self.network_weights, outputs, strict=True):
            values += (probabilities @ weights) * output
        for domain in np.flatnonzero(probabilities.any(axis=0) & self._has_coefs):
            rows = np.flatnonzero(probabilities[:, domain])
            part = X.take(rows, axis=0) @ self.coefs[domain]
            part *= probabilities[rows, domain, None]
            values[rows] += part
        return values


def blend_weights(predictions: Mapping[str, np.ndarray], Y: np.ndarray, prior: Mapping[str, float]) -> dict[str, float]:
    """Minimise ||Y - sum_m w_m P_m||^2 / noise + ||w - prior||^2 / sd^2 over w >= 0 with sum one, on held-out cells.

    A cell's proteins are correlated, so the noise is that of the loss's slope with cells as the units.
    """
    mean = np.array([prior[name] for name in predictions])
    errors = np.nan_to_num(np.stack([Y - values for values in predictions.values()]))
    residual = np.tensordot(mean.astype(np.float32), errors, 1)
    moves = errors - residual
    flat = moves.reshape(len(moves), -1)
    gram = (flat @ flat.T).astype(np.float64)
    slopes = np.vecdot(moves, residual).astype(np.float64)
    noise = error_variance(gram, slopes) if len(Y) else 0.0
    weights = posterior_mode(gram / noise, slopes.sum(axis=1) / noise, mean, _PRIOR_SD)[0] if noise else mean
    return dict(zip(predictions, weights.tolist(), strict=True))
