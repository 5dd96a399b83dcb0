"""The field's usual recipes, in scikit-learn, under the study's protocol: same cells, centring, tuning and refit."""

from functools import cache
from itertools import product

import numpy as np
from sklearn.decomposition import TruncatedSVD
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Lasso, LinearRegression, Ridge
from sklearn.metrics.pairwise import euclidean_distances

TUNE, REFIT = 0, 1  # the last role that a stage trains on; it predicts the next


class Split:
    """Each domain's cells, centred on its training means."""

    def __init__(self, data, roles):
        self.X, self.Y, self.roles, self.domains = data.X.copy(), data.Y.copy(), roles, data.domains
        for cells in data.members.values():
            train = cells[roles[cells] == 0]
            self.X[cells] -= data.X[train].mean(axis=0)
            self.Y[cells] -= data.Y[train].mean(axis=0)

    def train(self, stage, target=None):
        rows = (self.roles <= stage) & (True if target is None else self.domains == target)
        return self.X[rows], self.Y[rows]

    def held_out(self, stage, target):
        rows = (self.roles == stage + 1) & (self.domains == target)
        return self.X[rows], self.Y[rows]

    def score(self, target, predict, grid):
        """The relative test MSE of ``predict(stage, target, *setting)``, at the best setting on validation."""

        def error(stage, setting):
            Y = self.held_out(stage, target)[1]
            return float(((Y - predict(stage, target, *setting)) ** 2).sum() / (Y**2).sum())

        return error(REFIT, min(grid, key=lambda setting: error(TUNE, setting)))


def svd_least_squares(split):
    """As scLinear. Validation also chooses whether the SVD and the regression use all cells or the target's."""

    @cache
    def components(stage, target):
        X = split.train(stage, target)[0]
        return TruncatedSVD(min(300, len(X) - 2, X.shape[1] - 1), n_iter=2, random_state=0).fit(X).components_

    @cache
    def coef(stage, svd_cells, fit_cells, rank):
        (X, Y), basis = split.train(stage, fit_cells), components(stage, svd_cells)[:rank].T
        return basis @ LinearRegression(fit_intercept=False).fit(X @ basis, Y).coef_.T

    def predict(stage, target, own_svd, own_fit, rank):
        cells = (target if own else None for own in (own_svd, own_fit))
        return split.held_out(stage, target)[0] @ coef(stage, *cells, rank)

    own = product([True, False], [True], [2, 5, 10, 20, 50, 100])
    return predict, [*own, *product([False], [False], [30, 100, 300])]


def kernel_ridge(split):
    """As the NeurIPS 2021 winner: an RBF kernel, here on the target's cells."""

    @cache
    def kernels(stage, target, width):
        X, new = split.train(stage, target)[0], split.held_out(stage, target)[0]
        distances = euclidean_distances(np.vstack([X, new]), X, squared=True)
        return np.split(np.exp(-distances / (width * distances[: len(X)].mean())), [len(X)])

    def predict(stage, target, width, alpha):
        train, new = kernels(stage, target, width)
        return KernelRidge(alpha / width, kernel="precomputed").fit(train, split.train(stage, target)[1]).predict(new)

    return predict, list(product([1, 4], [0.25, 0.5, 1, 2, 5]))


def _pooled_then_offset(split, fit, pooled_penalties, shares, penalties):
    @cache
    def pooled(stage, penalty):
        return fit(*split.train(stage), penalty)

    X, Y = split.X[split.roles == 1], split.Y[split.roles == 1]
    best = min(pooled_penalties, key=lambda penalty: ((Y - X @ pooled(TUNE, penalty)) ** 2).sum())

    def predict(stage, target, share, penalty):
        (X, Y), offset = split.train(stage, target), share * pooled(stage, best)
        return split.held_out(stage, target)[0] @ (offset + fit(X, Y - X @ offset, penalty))

    return predict, list(product(shares, penalties))


def pooled_then_lasso(split):
    """As the pretrained lasso: part of a pooled lasso is the offset of each cell type's own."""

    def fit(X, Y, z):  # the penalty is z standard errors of each protein's correlations
        scale = Y.std(axis=0) + 1e-6
        model = Lasso(z / len(X) ** 0.5, fit_intercept=False, precompute=len(X) > X.shape[1], tol=1e-2)
        return model.set_params(selection="random", random_state=0).fit(X, Y / scale).coef_.T * scale

    return _pooled_then_offset(split, fit, [0.6, 1.2], [0.5, 1.0], [1.0, 1.6, 2.5])


def pooled_then_ridge(split):
    """The same with ridge in both steps."""

    def fit(X, Y, alpha):
        return Ridge(alpha, fit_intercept=False).fit(X, Y).coef_.T

    return _pooled_then_offset(split, fit, [1e3, 3e3, 1e4], [0.0, 0.5, 1.0], [200, 500, 1200, 3000, 1e4])


def block_ridge(split, target):
    """The target's test predictions by ridge with one penalty for each block of its proteins' principal components.

    The blocks double in size: components 1, 2, 3-4, 5-8 and so on. Each takes its best penalty on validation.
    """
    X, Y = split.train(TUNE, target)
    axes = np.linalg.eigh(Y.T.astype(float) @ Y)[1][:, ::-1]
    blocks = np.ceil(np.log2(np.arange(1, len(axes) + 1))).astype(int)
    alphas = np.r_[np.logspace(-2, 3, 16), 1e8] * (X**2).sum() / X.shape[1]

    def paths(stage):
        X, Y = split.train(stage, target)
        U, s, Vt = np.linalg.svd(X, full_matrices=False)
        new, loadings = split.held_out(stage, target)[0] @ Vt.T, U.T @ (Y @ axes)
        return lambda alpha: new @ (loadings * (s[:, None] / (s[:, None] ** 2 + alpha)))

    tuned, Y_held_out = paths(TUNE), split.held_out(TUNE, target)[1] @ axes
    errors = [np.bincount(blocks, ((Y_held_out - tuned(alpha)) ** 2).sum(axis=0)) for alpha in alphas]
    return paths(REFIT)(alphas[np.argmin(errors, axis=0)][blocks]) @ axes.T


RECIPES = (svd_least_squares, kernel_ridge, pooled_then_lasso, pooled_then_ridge)
