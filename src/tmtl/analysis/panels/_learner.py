"""A quick stand-in for a trained model, since a panel is scored at many sizes.

Like a model, it averages one regression of all cells that is not linear with a linear one for each cell type.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.special import softmax

from tmtl.arrays import group_sums, principal_axes, rows_of_groups

_N_LANDMARKS = 300
_N_COMPONENTS = 20
_COMPONENT_CELLS = 3000
_LANDMARK_RIDGE = 0.01  # two landmarks may be alike
# The ridges are for features whose variances sum to one.
_SHARED_RIDGE = 1.0
_OWN_RIDGE = 3.0
_COVARIANCE_SHRINKAGE = 0.1
_TEMPERATURE = 1.5  # counts are far from normal, so a discriminant is too sure of a cell's type
_MIN_PROBABILITY = 0.01
_FILLING_ROUNDS = 5


def predict_from_panel(counts: np.ndarray, proteins: np.ndarray, types: np.ndarray, query: np.ndarray) -> np.ndarray:
    """The proteins of the `query` cells, from nothing but their counts of the panel's genes.

    The training cells must be in a random order. Their `proteins` are centred, and NaN where not measured.
    """
    n_training = len(counts)
    X = _features(np.vstack([counts, query]), n_training)
    by_kernel, filled = _kernel_ridge(X, proteins)
    by_type = _type_mixture(X[:n_training], filled, types, X[n_training:])
    return (by_kernel + by_type) / 2


def _features(counts: np.ndarray, n_training: int) -> np.ndarray:
    """Log counts, normalised by the panel's own total, and the log of that total."""
    totals = counts.sum(axis=1, keepdims=True)
    usual = max(float(np.median(totals[:n_training])), 1)
    X = np.log(1 + np.hstack([counts * (usual / np.maximum(totals, 1)), totals]))
    return _to_unit_variance(X - X[:n_training].mean(axis=0), n_training)


def _to_unit_variance(X: np.ndarray, n_training: int) -> np.ndarray:
    return X / max(float(np.linalg.norm(X[:n_training])) / n_training**0.5, 1e-3)


def _kernel_ridge(X: np.ndarray, proteins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The predictions for the rows after the training cells, and `proteins` with its gaps filled by the fit.

    The regressors are the genes, and Gaussian kernels of their principal components around some landmark cells. As in
    Nystrom's approximation, the kernels' coefficients c cost c' K c, where K is the kernel among the landmarks.
    """
    n_training = len(proteins)
    axes = principal_axes(X[: min(n_training, _COMPONENT_CELLS)], min(_N_COMPONENTS, X.shape[1]))[0]
    scores = _to_unit_variance(X @ axes, n_training)
    landmarks = scores[: min(n_training, _N_LANDMARKS)]
    basis = np.hstack([_kernel(scores, landmarks), X])
    basis -= basis[:n_training].mean(axis=0)
    training = basis[:n_training]

    # The kernels are nearly collinear, which float32 cannot resolve.
    precise = training.astype(np.float64)
    system = precise.T @ precise
    system += np.diag(np.repeat([_LANDMARK_RIDGE, _OWN_RIDGE], [len(landmarks), X.shape[1]]))
    system[: len(landmarks), : len(landmarks)] += _kernel(landmarks.astype(np.float64), landmarks.astype(np.float64))
    factor = cho_factor(system)

    is_missing = np.isnan(proteins)
    filled = np.nan_to_num(proteins)
    coefs = cho_solve(factor, training.T @ filled).astype(np.float32)
    for _ in range(_FILLING_ROUNDS if is_missing.any() else 0):
        filled = np.where(is_missing, training @ coefs, proteins)
        coefs = cho_solve(factor, training.T @ filled).astype(np.float32)
    return basis[n_training:] @ coefs, filled


def _kernel(X: np.ndarray, landmarks: np.ndarray) -> np.ndarray:
    """exp(-|x - l|^2) for each row x and landmark l."""
    exponents = X @ (2 * landmarks.T)
    exponents -= np.vecdot(X, X)[:, None]
    exponents -= np.vecdot(landmarks, landmarks)
    return np.exp(exponents, out=exponents)


def _type_mixture(X: np.ndarray, Y: np.ndarray, types: np.ndarray, query: np.ndarray) -> np.ndarray:
    """Each type's regression, shrunk to a shared one, and weighted by a linear discriminant's probabilities."""
    _, codes, sizes = np.unique(types, return_inverse=True, return_counts=True)
    gene_means = group_sums(codes, X, len(sizes)) / sizes[:, None].astype(np.float32)
    protein_means = group_sums(codes, Y, len(sizes)) / sizes[:, None].astype(np.float32)
    X = X - gene_means[codes]
    Y = Y - protein_means[codes]

    gram = X.T @ X
    shrinkage = _COVARIANCE_SHRINKAGE * float(gram.diagonal().mean()) + 1e-3
    directions = len(X) * _solve(gram, shrinkage, gene_means.T)
    evidence = query @ directions - np.vecdot(gene_means, directions.T) / 2
    probabilities = softmax(evidence / _TEMPERATURE + np.log(sizes, dtype=np.float32), axis=1)

    shared = _solve(gram, _SHARED_RIDGE, X.T @ Y)
    residuals = Y - X @ shared
    predicted = query @ shared + probabilities @ (protein_means - gene_means @ shared)
    for code, rows in enumerate(rows_of_groups(codes)):
        likely = np.flatnonzero(probabilities[:, code] > _MIN_PROBABILITY)
        correction = (query[likely] - gene_means[code]) @ _own_coefs(X[rows], residuals[rows])
        predicted[likely] += probabilities[likely, code, None] * correction
    return predicted


def _own_coefs(X: np.ndarray, Y: np.ndarray) -> np.ndarray:
    """A ridge regression, through the smaller of the two Gram matrices."""
    if len(X) < X.shape[1]:
        return X.T @ _solve(X @ X.T, _OWN_RIDGE, Y)
    return _solve(X.T @ X, _OWN_RIDGE, X.T @ Y)


def _solve(gram: np.ndarray, ridge: float, right: np.ndarray) -> np.ndarray:
    return np.linalg.solve(gram + ridge * np.eye(len(gram), dtype=gram.dtype), right)
