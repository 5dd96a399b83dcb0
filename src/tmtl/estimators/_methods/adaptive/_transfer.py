"""Step 3: the transfer model, which starts from the sources and corrects them on the target's cells."""

from dataclasses import dataclass

import numpy as np

from ....solver import Stopping
from ..._fit import Convergence
from ._alone import fit_effects, with_signal_axes
from ._compressed import Compressed, Prior
from ._sources import rescale_genes, rescale_proteins, select_sources, source_prior, stack_sources


@dataclass(frozen=True)
class Transfer:
    """A transfer model, with the weight that it gives each source."""

    coef: np.ndarray
    weights: np.ndarray
    convergence: Convergence


def fit_transfer(
    data: Compressed, own: np.ndarray, sources: np.ndarray, allowed: np.ndarray, stopping: Stopping
) -> Transfer:
    """``B = start + step 1 of (Y - X start)`` under the sources' prior, where ``start`` is their rescaled stack.

    `own` is the model of `data` alone, and `allowed` masks the (domains, p, K) coefficients `sources`.
    """
    weights, used = np.zeros(len(sources)), select_sources(data, sources, allowed)
    start, prior = np.zeros_like(own), Prior(data.X)
    if len(used):
        models = sources[used]
        fitted = data.X @ models
        weights[used] = stack_sources(data, fitted)
        start = np.tensordot(weights[used].astype(models.dtype), models, 1)
        if start.any():
            start = rescale_genes(data, rescale_proteins(data, start))
        prior = source_prior(data, models, fitted, weights[used], start, own)
    left = data.minus(start)
    correction = with_signal_axes(fit_effects(left, prior, stopping), expected=data.Y - left.Y)
    return Transfer(start + correction.coefficients(), weights, correction.convergence)
