"""Step 3: the transfer model, which starts from the sources and corrects them on the target's cells."""

from dataclasses import dataclass

import numpy as np

from ..._fit import Convergence
from ._alone import fit_sharp_and_dense
from ._compressed import Compressed, Prior
from ._sources import rescale_genes, rescale_proteins, select_sources, source_prior, stack_sources


@dataclass(frozen=True)
class Transfer:
    """A transfer model, with the weight that it gives each source."""

    coef: np.ndarray
    weights: np.ndarray
    convergence: Convergence


def fit_transfer(data: Compressed, own: np.ndarray, sources: np.ndarray, allowed: np.ndarray) -> Transfer:
    """``B = start + step 1 of (Y - X start)`` under the sources' prior, where ``start`` is their rescaled stack.

    `own` is the model of `data` alone, and `allowed` masks the (domains, p, K) coefficients `sources`.
    """
    weights, used = np.zeros(len(sources)), select_sources(data, sources, allowed)
    if len(used):
        models = sources[used]
        fitted = data.X @ models
        weights[used] = stack_sources(data, fitted)
        start = np.tensordot(weights[used].astype(models.dtype), models, 1)
        if start.any():
            start = rescale_genes(data, rescale_proteins(data, start))
        prior = source_prior(data, models, fitted, weights[used], start, own)
    else:
        start, prior = np.zeros_like(own), Prior.isotropic(data.X)
    left = data.minus(start)
    correction, convergence = fit_sharp_and_dense(left, prior, expected=data.Y - left.Y)
    return Transfer(start + correction, weights, convergence)
