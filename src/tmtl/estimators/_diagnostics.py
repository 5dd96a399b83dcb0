"""The quantities that the paper's error bounds depend on."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .._checks import check_count, positive_values
from ..solver import FusedFit, family_weights, row_norms


@dataclass(frozen=True)
class Heterogeneity:
    """How far the sources lie from the target."""

    #: :math:`h_l^*`: the sum of the row norms of each source's contrast.
    contrast_norms: np.ndarray
    #: :math:`\bar h`: their sum, weighted by each source's share of all samples.
    weighted_sum: float
    #: :math:`\epsilon_D`: the norm of the weighted sum of the contrasts. Near zero, the shifts cancel and the fused
    #: estimate is unbiased; near `weighted_sum`, they are aligned and it needs the correction.
    aligned_bias: float


def heterogeneity(coefs: FusedFit | ArrayLike, sizes: ArrayLike | None = None) -> Heterogeneity:
    """Measure the contrasts of a fit, or of known coefficients.

    A fit's contrasts are shrunk toward zero, so they understate the true ones.

    Parameters
    ----------
    coefs
        A fit, or coefficients with shape (L + 1, p, K), target first.
    sizes
        The number of samples in each domain. A fit knows its own.

    Returns
    -------
    The contrast norms, their weighted sum and the aligned bias.

    Examples
    --------
    >>> import numpy as np, tmtl
    >>> shift = np.array([[3.0, 4.0]])
    >>> tmtl.heterogeneity([0 * shift, shift, -shift], sizes=[40, 20, 20])
    Heterogeneity(contrast_norms=array([5., 5.]), weighted_sum=2.5, aligned_bias=0.0)
    """
    if isinstance(coefs, FusedFit):
        return heterogeneity(coefs.coefs, coefs.sizes if sizes is None else sizes)
    stack, counts = np.asarray(coefs, dtype=np.float64), positive_values("sizes", sizes)
    if stack.ndim != 3 or len(stack) != len(counts):
        raise ValueError(f"For {len(counts)} sizes, coefs must have shape ({len(counts)}, p, K), not {stack.shape}.")
    contrasts, shares = stack[1:] - stack[0], counts[1:] / counts.sum()
    norms = row_norms(contrasts).sum(axis=1)
    return Heterogeneity(norms, float(shares @ norms), float(row_norms(np.tensordot(shares, contrasts, 1)).sum()))


def theory_penalties(
    sizes: ArrayLike, n_features: int, n_tasks: int, *, weights: str = "sqrt", constant: float = 1.0
) -> dict[str, Any]:
    r"""The penalties of the paper's theorems, up to their unknown constant.

    The theorems are for sources of one size :math:`n_S`; otherwise the mean size stands in.

    Parameters
    ----------
    sizes
        The number of samples in each domain, target first.
    n_features, n_tasks
        :math:`p` and :math:`K`, which enter through :math:`\psi_K = 1 + \log p / K`.
    weights
        ``"sqrt"`` for the fused estimator, and for the debiased one while
        :math:`\bar h \sqrt{\psi_K / (K n_T)} \le s \psi_K / n_S`; ``"linear"`` for the debiased one beyond that.
    constant
        The constant :math:`c_0`, which grows with the noise level.

    Returns
    -------
    ``"lam"`` and ``"weights"`` for :func:`fit_fused`, and ``"correction"`` for the correction's penalty.

    Examples
    --------
    >>> import tmtl
    >>> penalties = tmtl.theory_penalties([100, 500, 500, 500], n_features=200, n_tasks=10)
    >>> round(penalties["lam"], 4), round(penalties["correction"], 4)
    (0.0109, 0.0391)
    """
    counts = positive_values("sizes", sizes)
    if len(counts) < 2:
        raise ValueError("sizes needs the target's size and at least one source's.")
    check_count("n_features", n_features)
    check_count("n_tasks", n_tasks)
    source_weights, total = family_weights(weights, counts)[1:], counts.sum()
    rate = positive_values("constant", constant)[0] * np.sqrt((1 + np.log(n_features) / n_tasks) / n_tasks)
    spread = len(counts) * (counts[1:].mean() / total**2 if weights == "sqrt" else 1 / total)
    return {"lam": float(rate * spread**0.5), "weights": source_weights, "correction": float(rate / counts[0] ** 0.5)}
