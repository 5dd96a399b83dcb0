"""The scikit-learn estimator."""

import warnings
from traceback import walk_stack
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.metrics import r2_score
from sklearn.utils import Tags, check_consistent_length
from sklearn.utils.validation import check_is_fitted, validate_data

from .._checks import check_choice
from ..solver import dense_array, single_thread, warn_unconverged
from ._certify import certify, check_projection
from ._cv import target_folds
from ._folds import cells_by_label, cross_validation_problem, intercept_of
from ._methods import METHODS
from ._options import FitOptions


class TMTLRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """A linear model of one target domain that borrows from the other domains.

    Penalties are chosen by cross-validation over the target's samples. The sources stay whole, except that a
    held-out group is held out of them too.

    To score only the target's samples in a search or in cross-validation, enable scikit-learn's metadata routing and
    pass ``domains=``: `fit` and `score` both request it.

    Parameters
    ----------
    method
        One of ``"fused"``, ``"debiased"``, ``"target_only"``, ``"pooled"``, ``"taskwise_fused"``,
        ``"taskwise_debiased"``, ``"ridge"`` and ``"adaptive"``.
    target
        The target's label in `domains`. It can be left out when there is one domain.
    lambdas
        The penalties to try: a list, ``"paper"`` for the paper's 15, or None for a grid down from the smallest
        penalty that gives zero. The ridge penalties of ``"ridge"`` and ``"adaptive"`` have grids of their own.
    cv
        The number of folds or a scikit-learn splitter, over the target's samples; or (train, test) pairs of rows of
        `X`. Pairs whose rows are all below the target's number of samples count within the target.
    fit_intercept
        Whether each domain has its own unpenalised intercept.
    random_state
        The seed of the folds.
    weights
        The sources' contrast weights: ``"sqrt"``, ``"linear"``, a list of both to choose by validation, a mapping
        from label to weight, one number a source in the order of the sorted labels, or ``"cartesian"`` to try every
        combination of `lambdas` for the target's and each source's penalty.
    projection
        Project the estimate onto the target's confidence set (see :func:`project`): the radii ``(lam, kappa)``, or
        ``"plugin"`` to choose them by cross-validation. The paper's theory does not cover the plug-in.
    solver, tol, max_iter
        As in :func:`fit_fused`.
    early_stopping
        Whether a path of penalties ends once the validation loss has passed its minimum, or dear steps gain little.

    Attributes
    ----------
    coef_ : numpy.ndarray
        The coefficients, with shape (K, p), or (p,) for a one-dimensional `y`.
    intercept_ : numpy.ndarray
        The target's intercepts.
    lambda_, correction_lambda_ : float or numpy.ndarray
        The chosen penalties: one for each response for the taskwise methods, and NaN where a method has none.
    weights_ : str
        The chosen family of weights.
    contrast_norms_, source_weights_ : dict
        By source: its contrast norm in the fused fit, and its weight in ``"adaptive"``. Empty for other methods.
    radii_ : tuple or None
        The projection's ``(lam, kappa)``.
    n_iter_, gap_, converged_
        Over all solves: the iterations, the largest duality gap, and whether each met `tol`.

    Examples
    --------
    >>> import numpy as np, tmtl
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(330, 20))
    >>> Y = X[:, :3] @ rng.normal(size=(3, 5)) + rng.normal(size=(330, 5))
    >>> labels = np.repeat(["NK", "T"], [30, 300])
    >>> model = tmtl.TMTLRegressor(method="debiased", target="NK").fit(X, Y, domains=labels)
    >>> model.coef_.shape, model.predict(X[:2]).shape
    ((5, 20), (2, 5))
    """

    __metadata_request__fit: ClassVar = {"domains": True}
    __metadata_request__score: ClassVar = {"domains": True}

    def __init__(
        self,
        method: str = "debiased",
        target: Any = None,
        lambdas: str | ArrayLike | None = None,
        cv: Any = 3,
        fit_intercept: bool = True,
        random_state: Any = 0,
        *,
        weights: Any = "sqrt",
        projection: str | tuple[float, float] | None = None,
        solver: str = "working_set",
        tol: float = 1e-4,
        max_iter: int | None = None,
        early_stopping: bool = True,
    ) -> None:
        self.method = method
        self.target = target
        self.lambdas = lambdas
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.random_state = random_state
        self.weights = weights
        self.projection = projection
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.early_stopping = early_stopping

    def fit(
        self, X: ArrayLike, y: ArrayLike, domains: ArrayLike | None = None, groups: ArrayLike | None = None
    ) -> Self:
        """Tune and fit the target's model.

        Parameters
        ----------
        X
            The (n, p) features of all domains.
        y
            The (n, K) or (n,) responses. NaN marks a value that was not measured.
        domains
            Each sample's label. Without it, all samples belong to the target.
        groups
            Each sample's group, such as its donor. With a number as `cv`, groups are held out whole.

        Returns
        -------
        The fitted estimator.
        """
        before = dict(vars(self))
        try:
            with single_thread():
                self._fit(X, y, domains, groups)
        except BaseException:  # input checks set attributes; a failed call must not leave them beside an older fit
            self.__dict__ = before
            raise
        if not self.converged_:
            warn_unconverged(f"A solve did not converge (largest duality gap {self.gap_:.2g}). Raise max_iter or tol.")
        return self

    def _fit(self, X: Any, y: Any, domains: Any, groups: Any) -> None:
        check_choice("method", self.method, tuple(METHODS))
        check_projection(self.projection)
        responses = {"ensure_2d": False, "ensure_all_finite": "allow-nan", "dtype": "numeric"}
        X, y = validate_data(self, X, y, validate_separately=({"accept_sparse": "csr"}, responses))
        check_consistent_length(X, y, domains, groups)
        members, target = self._domains(domains, len(y))
        labels = list(members)
        weights = self._weights(labels, target)
        options = FitOptions(self.lambdas, weights, self.solver, self.tol, self.max_iter, self.early_stopping)
        # Features are rounded only once they are centred, or a large mean would take their digits.
        dtype = np.result_type(options.dtype, X.dtype, y.dtype)
        X, Y = dense_array("X", X, dtype), dense_array("y", y, dtype).reshape(len(y), -1)
        cells = members[labels[target]]
        if np.isnan(Y[cells]).all() or np.isnan(Y).all(axis=0).any():
            raise ValueError("y is all NaN for the target, or for one response. Leave out what was never measured.")

        folds = target_folds(self.cv, X, list(members.values()), target, groups, self.random_state)
        problem = cross_validation_problem(
            X, Y, members, folds, options, targets=[target], fit_intercept=self.fit_intercept
        )
        self._target_label = None if domains is None else np.asarray(domains, dtype=object)[cells[0]]
        self._has_sources = len(members) > 1
        fit = problem.fit(METHODS[self.method])[target]
        coef, self.radii_, self.converged_ = fit.coefs[-1].astype(np.float64), None, fit.convergence.converged
        if self.projection is not None:
            certified = certify(problem, target, fit, self.projection)
            coef, self.radii_ = certified.coef, certified.radii
            self.converged_ &= certified.converged
        intercept = intercept_of(problem, target, coef)
        self.coef_ = coef.T if y.ndim == 2 else coef[:, 0]
        self.intercept_ = intercept if y.ndim == 2 else intercept[0]
        self.lambda_, self.correction_lambda_, self.weights_ = fit.penalty, fit.correction_penalty, fit.weights
        self.n_iter_, self.gap_ = fit.convergence.n_iter, fit.convergence.gap
        self.contrast_norms_, self.source_weights_ = (
            {} if values is None else {label: float(values[d]) for d, label in enumerate(labels) if d != target}
            for values in (fit.contrast_norms, fit.source_weights)
        )

    def _domains(self, domains: Any, n: int) -> tuple[dict[str, np.ndarray], int]:
        """Each domain's samples, and the target's position."""
        if domains is None:
            if self.target is not None:
                raise ValueError(f"target={self.target!r} needs each sample's label: call fit(X, y, domains=labels).")
            return {"target": np.arange(n)}, 0
        labels = np.asarray(domains, dtype=object)
        if labels.ndim != 1 or pd.isna(labels).any():
            raise ValueError("domains needs one label for each sample. Leave out the samples that have none.")
        members = cells_by_label(labels)
        if self.target is None and len(members) == 1:
            return members, 0
        matches = [d for d, cells in enumerate(members.values()) if labels[cells[0]] == self.target]
        if not matches:
            raise ValueError(f"target={self.target!r} is not among the domains. Choose from {', '.join(members)}.")
        return members, matches[0]

    def _weights(self, labels: list[str], target: int) -> Any:
        """Give numeric weights their sources' labels."""
        if np.ndim(self.weights) != 1 or np.asarray(self.weights).dtype.kind not in "iuf":
            return self.weights
        sources = labels[:target] + labels[target + 1 :]
        if len(self.weights) != len(sources):
            raise ValueError(f"weights needs one number for each of the sources {', '.join(sources)}.")
        return dict(zip(sources, self.weights, strict=True))

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Predict the responses of new samples of the target.

        Parameters
        ----------
        X
            The (n, p) features.

        Returns
        -------
        The (n, K) or (n,) predictions.
        """
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse="csr", reset=False) @ self.coef_.T + self.intercept_

    def score(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None, domains: ArrayLike | None = None
    ) -> float:
        """The responses' mean R² on the target's samples.

        Parameters
        ----------
        X, y
            As in `fit`. Each response is scored where it was measured, if that is in two samples or more.
        sample_weight
            Each sample's weight.
        domains
            Each sample's label, to leave out those of the sources. Without it, all samples count as the target's.

        Returns
        -------
        The score, which is 1 at best.
        """
        predicted = self.predict(X)
        check_consistent_length(predicted, y, sample_weight, domains)
        Y, predicted = np.asarray(y, float).reshape(len(predicted), -1), np.c_[predicted]
        if Y.shape != predicted.shape:
            raise ValueError(f"y has {Y.shape[1]} responses, and the model has {predicted.shape[1]}.")
        weights = np.ones(len(Y)) if sample_weight is None else np.asarray(sample_weight)
        counted = ~np.isnan(Y) & self._is_target(domains, len(Y))[:, None]
        scores = [
            r2_score(Y[rows, k], predicted[rows, k], sample_weight=weights[rows])
            for k, rows in enumerate(counted.T)
            if rows.sum() > 1
        ]
        if not scores:
            message = "R² needs two measured samples of the target, so the score is NaN."
            warnings.warn(message, UndefinedMetricWarning, stacklevel=2)
        return float(np.mean(scores)) if scores else np.nan

    def _is_target(self, domains: Any, n: int) -> np.ndarray:
        if domains is not None and self._target_label is not None:
            return np.asarray(domains, dtype=object) == self._target_label
        # Without routing, scikit-learn's searches pass `domains` to `fit` alone, and only the caller shows it.
        callers = (frame.f_globals.get("__name__", "") for frame, _ in walk_stack(None))
        if self._has_sources and any(name.startswith("sklearn.model_selection") for name in callers):
            warnings.warn(
                "score got no domains, so it takes the sources' test samples for the target's. "
                "Call sklearn.set_config(enable_metadata_routing=True) before the search.",
                stacklevel=3,
            )
        return np.ones(n, bool)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
