"""The inference on users' arrays."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ...solver import dense_array
from ._cells import DomainCells
from ._infer import Inference, infer_targets

_LARGEST = 1e100  # its square, summed over any number of samples, is still finite


def infer_coefficients(
    Xs: Sequence[ArrayLike],
    Ys: Sequence[ArrayLike],
    *,
    groups: Sequence[ArrayLike] | None = None,
    covariates: Sequence[ArrayLike] | None = None,
) -> Inference:
    """Test the target's coefficients in ``Y = X B + noise``, one by one and row by row, with help from the sources.

    The estimator is a desparsified joint-sparse fit, and needs no tuning. There may be more features than samples.
    The sources add power where they share the target's effects, and the tests stay valid where they do not.
    :doc:`/method` states the estimator and its assumptions.

    Parameters
    ----------
    Xs
        One (n, p) design a domain, target first. It need not be centred or scaled. ``[X]`` has no sources.
    Ys
        One (n, K) array a domain. NaN marks a response that was not measured.
    groups
        One array of labels a domain, such as donors. Each group gets its own intercepts.
    covariates
        One (n, c) array a domain, of variables that are adjusted for and not tested.

    Returns
    -------
    An object with these arrays. They are NaN for a feature or a response that hardly varies in the target, and for a
    feature that cannot be told apart from the others.

    ``effect``, ``lower``, ``upper``
        (p, K): the estimate of B in the units of the data, and its 95% interval.
    ``pvalue``, ``qvalue``
        (p, K): the test that an entry is zero. Entries with ``qvalue <= 0.05`` have a false discovery rate of 5%.
    ``row_pvalue``, ``row_qvalue``
        (p,): the same for the test that a feature's whole row is zero.

    Examples
    --------
    >>> import numpy as np, tmtl
    >>> rng = np.random.default_rng(0)
    >>> Xs = [rng.normal(size=(n, 100)) for n in (80, 1000)]
    >>> Ys = [X[:, :2] @ np.full((2, 5), 0.6) + rng.normal(size=(len(X), 5)) for X in Xs]
    >>> result = tmtl.infer_coefficients(Xs, Ys)
    >>> result.effect.shape, np.flatnonzero(result.row_qvalue <= 0.05)
    ((100, 5), array([0, 1]))
    """
    for name, arrays in {"Xs": Xs, "Ys": Ys, "groups": groups, "covariates": covariates}.items():
        if arrays is not None and (not isinstance(arrays, Sequence) or not len(arrays) or len(arrays) != len(Xs)):
            raise ValueError(f"{name} must be a list with one array a domain, target first, also for one domain.")
    absent = [None] * len(Xs)
    parts = zip(Xs, Ys, groups or absent, covariates or absent, strict=True)
    domains = [_checked(position, *part) for position, part in enumerate(parts)]
    for position, cells in enumerate(domains):
        if _widths(cells) != _widths(domains[0]):
            raise ValueError(
                f"Domain {position} has {_widths(cells)} features, responses and covariates, but the target has "
                f"{_widths(domains[0])}. Give every domain the same columns, with NaN for unmeasured responses."
            )
    return next(infer_targets(domains, [0]))


def _widths(cells: DomainCells) -> tuple[int, int, int]:
    return cells.X.shape[1], cells.Y.shape[1], cells.covariates.shape[1]


def _checked(position: int, X: Any, Y: Any, groups: Any, covariates: Any) -> DomainCells:
    X = _matrix(f"Xs[{position}]", X)
    Y = _matrix(f"Ys[{position}]", Y, len(X), allow_nan=True)
    adjusted = np.empty((len(X), 0)) if covariates is None else _matrix(f"covariates[{position}]", covariates, len(X))
    if groups is None:
        return DomainCells(X, Y, np.zeros(len(X), np.intp), adjusted)
    labels = np.asarray(groups, dtype=object)
    if labels.shape != (len(X),) or pd.isna(labels).any():
        raise ValueError(f"groups[{position}] must hold one label for each of the {len(X)} samples, and none missing.")
    return DomainCells(X, Y, pd.factorize(labels)[0], adjusted)


def _matrix(name: str, values: Any, n_rows: int | None = None, *, allow_nan: bool = False) -> np.ndarray:
    matrix = dense_array(name, values, np.float64)
    if matrix.ndim != 2 or not matrix.size or n_rows not in (None, len(matrix)):
        rows = "a row a sample" if n_rows is None else f"a row for each of the {n_rows} samples"
        raise ValueError(f"{name} must be a matrix with {rows} and one column or more, but has shape {matrix.shape}.")
    if not ((np.abs(matrix) < _LARGEST) | (allow_nan & np.isnan(matrix))).all():
        raise ValueError(
            f"{name} holds NaN, infinity or numbers too large to square. Remove or rescale them; only responses may be "
            "NaN, for 'not measured'."
        )
    return matrix
