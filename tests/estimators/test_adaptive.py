import numpy as np
import pytest

from tmtl import TMTLRegressor
from tmtl.estimators._methods.adaptive._compressed import Compressed, Prior
from tmtl.solver._design import Design


def dense_truth(seed, related, sizes=(60, 400, 400), p=50, K=12):
    """Many small effects. The first source has the target's if `related`; the second never has."""
    rng = np.random.default_rng(seed)
    coefs = 0.1 * rng.normal(size=(3, p, K))
    coefs[1] = coefs[0] if related else coefs[1]
    labels = np.repeat([0, 1, 2], sizes)
    X = rng.normal(size=(len(labels), p))
    return X, np.einsum("ij,ijk->ik", X, coefs[labels]) + rng.normal(size=(len(X), K)), labels, coefs[0]


def error(method, seed, related):
    X, Y, labels, truth = dense_truth(seed, related)
    return ((TMTLRegressor(method, 0).fit(X, Y, labels).coef_.T - truth) ** 2).sum() / (truth**2).sum()


def test_it_finds_the_related_source():
    X, Y, labels, _ = dense_truth(0, related=True)
    weights = TMTLRegressor("adaptive", 0).fit(X, Y, labels).source_weights_
    assert weights == {"1": pytest.approx(1, abs=0.25), "2": pytest.approx(0, abs=0.15)}
    assert error("adaptive", 0, True) < 0.6 * min(error(method, 0, True) for method in ("ridge", "debiased"))


def test_unrelated_sources_do_no_harm():
    adaptive, ridge = (np.mean([error(method, seed, False) for seed in range(4)]) for method in ("adaptive", "ridge"))
    assert adaptive < 1.05 * ridge


def test_only_the_most_promising_of_many_sources_are_used():
    rng = np.random.default_rng(0)
    coefs = 0.3 * rng.normal(size=(21, 10, 5))
    coefs[17] = coefs[0]
    labels = np.repeat(np.arange(21), 60)
    X = rng.normal(size=(len(labels), 10))
    Y = np.einsum("ij,ijk->ik", X, coefs[labels]) + 0.5 * rng.normal(size=(len(X), 5))
    weights = TMTLRegressor("adaptive", 0).fit(X, Y, labels).source_weights_
    assert max(weights, key=weights.get) == "17"


def test_compression_keeps_the_least_squares_problem():
    rng = np.random.default_rng(0)
    X, Y, coef = rng.normal(size=(80, 6)), rng.normal(size=(80, 3)), rng.normal(size=(6, 3))
    data = Compressed.of(Design(X), Y)
    assert data.X.shape == (6, 6)
    np.testing.assert_allclose(data.minus(coef).scatter(), (Y - X @ coef).T @ (Y - X @ coef), rtol=2e-3)


def test_the_prior_gives_the_gaussian_posterior_mean():
    rng = np.random.default_rng(0)
    X, Y, variances, factors = rng.normal(size=(7, 9)), rng.normal(size=(7, 2)), rng.random(9), rng.normal(size=(9, 3))
    prior = Prior(X, variances, factors, X @ factors)
    expected = np.linalg.solve(X.T @ X + 2 * np.linalg.inv(np.diag(variances) + factors @ factors.T), X.T @ Y)
    np.testing.assert_allclose(prior.coefficients(prior.vectors.T @ Y / (prior.values[:, None] + 2)), expected)
