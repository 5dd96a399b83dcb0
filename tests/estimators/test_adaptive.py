from unittest import mock

import numpy as np
import pytest
from benchmarks import workloads

from tmtl import ConvergenceWarning, TMTLRegressor
from tmtl.estimators import (
    METHODS,
    DomainRegression,
    FitOptions,
    cells_by_label,
    cross_validation_problem,
    holdout_problem,
)
from tmtl.estimators._methods.adaptive import _method
from tmtl.estimators._methods.adaptive._compressed import Compressed
from tmtl.solver._design import Design
from tmtl.study import StudyData, StudyOptions
from tmtl.study._jobs import run_job, split_job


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


def test_a_sharp_effect_is_not_shrunk_with_the_dense_ones():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(80, 300))
    Y = 3 * X[:, :4] + rng.normal(size=(80, 4))
    coef = DomainRegression(X - X.mean(axis=0), Y - Y.mean(axis=0)).alone
    assert coef.diagonal().min() > 1.5  # ridge gives under 0.8


def test_a_sparse_truth_is_left_to_the_papers_estimator():
    rng = np.random.default_rng(0)
    truth = np.vstack([0.3 * rng.normal(size=(4, 12)), np.zeros((96, 12))])
    X, labels = rng.normal(size=(900, 100)), np.repeat([0, 1, 2], 300)
    Y = X @ truth + rng.normal(size=(900, 12))
    adaptive, debiased = (TMTLRegressor(m, 0).fit(X, Y, labels).coef_.T - truth for m in ("adaptive", "debiased"))
    assert (adaptive**2).sum() < 1.3 * (debiased**2).sum()


def test_without_cells_or_sources_the_array_functions_still_answer():
    X, Y, _, _ = dense_truth(0, True, sizes=(30, 0, 0))
    X, Y = X.astype(np.float32), Y.astype(np.float32)
    coef, weights = DomainRegression(X, Y).with_sources(np.zeros((0, 50, 12), np.float32))
    assert (coef.dtype, coef.any(), weights.shape) == (np.float32, True, (0,))
    assert not DomainRegression(X[:1], Y[:1]).with_sources(coef[None])[0].any()


def test_an_unfinished_inner_lasso_is_reported():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(90, 40))
    X[:, 1] = X[:, 0] + 0.3 * X[:, 1]
    # At this penalty the other members are zero at once, so only the lassos of the sharp effects iterate.
    model = TMTLRegressor("adaptive", lambdas=[1e6], max_iter=1)
    with pytest.warns(ConvergenceWarning):
        model.fit(X, X[:, :2].sum(axis=1) + 0.1 * rng.normal(size=90))
    assert model.gap_ > model.tol


def grouped_problem(X, Y, labels, targets):
    domains, donor = cells_by_label(labels), np.arange(len(X)) % 3
    folds = [
        {d: (rows[donor[rows] != out], rows[donor[rows] == out]) for d, rows in enumerate(domains.values())}
        for out in range(3)
    ]
    return cross_validation_problem(X, Y, domains, folds, FitOptions(tol=1e-9), targets=targets)


def test_a_held_out_donor_reaches_no_member_through_the_sources():
    X, Y, labels, _ = dense_truth(0, True, sizes=(45, 90, 90), p=15, K=4)
    changed = np.where(((np.arange(len(X)) % 3 == 0) & (labels > 0))[:, None], -Y, Y)
    borrowed = []
    for responses in (Y, changed):
        with mock.patch.object(_method, "_blend", wraps=_method._blend) as blend:
            grouped_problem(X, responses, labels, [0]).fit(METHODS["adaptive"])
        borrowed.append(blend.call_args_list[0].args[2]["transfer"])
    np.testing.assert_array_equal(borrowed[0][0], borrowed[1][0])
    assert not np.allclose(borrowed[0][1], borrowed[1][1])


@pytest.mark.parametrize("method", METHODS)
def test_a_targets_model_does_not_depend_on_the_other_targets(method):
    X, Y, labels, _ = dense_truth(0, True, sizes=(45, 90, 90), p=15, K=4)
    alone, together = (grouped_problem(X, Y, labels, t).fit(METHODS[method])[0].coef for t in ([0], [0, 1, 2]))
    np.testing.assert_allclose(alone, together, atol=1e-4)


@pytest.mark.slow
def test_it_beats_the_other_methods_on_real_cells(real_data_dir):
    data, methods = StudyData(*workloads.liu("B1")), ["adaptive", "ridge", "debiased"]
    split = run_job(split_job(0), data, StudyOptions(methods))  # the final models would take five times as long
    errors, labels = ((split["predictions"] - data.Y[split["tested"]]) ** 2).sum(axis=2), data.domains[split["tested"]]
    by_type = np.array([errors[:, labels == label].sum(axis=1) for label in data.members])
    scores = dict(zip(methods, (by_type / split["null_errors"].sum(axis=1, keepdims=True)).mean(axis=0), strict=True))
    assert scores["adaptive"] < min(scores["ridge"], scores["debiased"]) - 0.025


@pytest.mark.parametrize("n_cells", [10, 30])
def test_a_few_cells_borrow_soundly(n_cells):
    """With two validation cells, the blend must stay near its prior and not follow their noise."""
    errors = []
    for seed in range(5):
        X, Y, _, truth = dense_truth(seed, True, sizes=(n_cells, 400, 400))
        train = {"a": np.arange(n_cells // 2), "b": n_cells + np.arange(300), "c": n_cells + np.arange(400, 700)}
        validation = {label: rows[-1] + 1 + np.arange(len(rows) // 3 + 1) for label, rows in train.items()}
        validation["c"], validation["b"] = validation["c"][:100], validation["b"][:100]
        fit = holdout_problem(X, Y, train, validation, [0], FitOptions()).fit(METHODS["adaptive"])[0]
        errors.append([((p.coef - truth) ** 2).sum() / (truth**2).sum() for p in (fit.predictor, fit.without_sources)])
    borrowing, alone = np.transpose(errors)
    assert borrowing.max() < 1
    assert borrowing.mean() < 0.8 * alone.mean()
