"""The tests keep their level where simpler ones do not, and each part of the estimator earns its place."""

import numpy as np
import pytest

import tmtl
from tmtl.estimators.inference._directions import score_directions
from tmtl.estimators.inference._first_fit import first_fit


def sparse_truth(rng, n_genes=60, n_proteins=10, size=0.5):
    truth = np.zeros((n_genes, n_proteins))
    truth[:6] = size * rng.choice([-1, 0, 1], (6, n_proteins))
    return truth


def domain(rng, n_cells, coefs):
    """Independent genes, and proteins whose noise has a common factor."""
    X = rng.normal(size=(n_cells, len(coefs)))
    return X, X @ coefs + 0.8 * rng.normal(size=(n_cells, coefs.shape[1])) + 0.6 * rng.normal(size=(n_cells, 1))


def infer(*domains):
    return tmtl.infer_coefficients(*zip(*domains, strict=True))


def rates(found, true):
    return (found & ~true).sum() / max(found.sum(), 1), (found & true).sum() / true.sum()


def covers(result, truth):
    return (result.lower <= truth) & (truth <= result.upper)


def width(result):
    return np.mean(result.upper - result.lower)


@pytest.fixture(scope="module")
def by_sources():
    """Pair FDR, power, gene FDR and coverage, for a target with fewer cells than genes."""
    scores = {}
    for seed in range(15):
        rng = np.random.default_rng(seed)
        truth = sparse_truth(rng, n_genes=80)
        target = domain(rng, 70, truth)
        sources = {"same": truth, "reversed": -truth, "other": np.roll(truth, 3, axis=0), "noise": 0 * truth}
        results = {kind: infer(target, domain(rng, 600, coefs)) for kind, coefs in sources.items()}
        for kind, result in (results | {"none": infer(target)}).items():
            gene_fdr, _ = rates(result.row_qvalue <= 0.05, truth.any(axis=1))
            found = (*rates(result.qvalue <= 0.05, truth != 0), gene_fdr, covers(result, truth)[truth != 0].mean())
            scores.setdefault(kind, []).append(found)
    names = ("fdr", "power", "gene_fdr", "cover")
    return {kind: dict(zip(names, np.mean(rows, axis=0), strict=True)) for kind, rows in scores.items()}


@pytest.mark.parametrize("kind", ["same", "reversed", "other", "noise", "none"])
def test_the_level_holds_whatever_the_sources(by_sources, kind):
    assert by_sources[kind]["fdr"] <= 0.06
    assert by_sources[kind]["gene_fdr"] <= 0.06
    assert 0.93 <= by_sources[kind]["cover"] <= 0.98


def test_sources_add_power_only_if_they_know_something(by_sources):
    power = {kind: scores["power"] for kind, scores in by_sources.items()}
    assert min(power["same"], power["reversed"]) > 1.3 * power["none"] > 0.2
    assert power["noise"] == pytest.approx(power["none"], abs=0.05)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_sources_model_narrows_the_intervals_of_a_dense_truth(sign):
    rng = np.random.default_rng(0)
    truth = rng.normal(scale=0.2, size=(100, 8))
    target = domain(rng, 60, truth)
    assert width(infer(target, domain(rng, 2000, sign * truth))) < 0.6 * width(infer(target))


def test_the_first_fit_keeps_weak_rows_and_sharp_effects_and_none_of_their_neighbours():
    rng = np.random.default_rng(0)
    truth = np.zeros((60, 400))
    truth[:5] = rng.choice([-0.07, 0.07], (5, 400))
    truth[5, 0] = 0.6
    X = rng.normal(size=(200, 60))
    X[:, 6] += 2 * X[:, 5]
    X[:, 7] += 2 * X[:, 0]
    X /= X.std(axis=0)
    Y = X @ truth + rng.normal(size=(200, 400))
    fit = first_fit(X, Y, X.T @ X, 0 * truth, 200)
    assert list(fit.selected) == [0, 1, 2, 3, 4, 5]
    np.testing.assert_allclose(fit.coefs[:6], np.linalg.lstsq(X[:, :6], Y)[0], atol=1e-6)


def test_strong_effects_do_not_widen_the_intervals():
    rng = np.random.default_rng(0)
    result = infer(domain(rng, 120, sparse_truth(rng, n_genes=150, size=2)))
    assert width(result) == pytest.approx(2 * 1.98 / np.sqrt(120 - 7), rel=0.15)


def leakage(X):
    """Row j: how much of each gene's missed effect goes into gene j's estimate."""
    X = (X - X.mean(axis=0)) / X.std(axis=0)
    products = score_directions(X.T @ X, len(X)) @ X.T @ X
    return products / np.diag(products)[:, None]


def test_close_neighbours_do_not_lend_a_gene_their_effects():
    lags = np.abs(np.subtract.outer(np.arange(100), np.arange(100)))
    X = np.random.default_rng(0).normal(size=(100, 100)) @ np.linalg.cholesky(0.85**lags).T
    assert leakage(X)[lags == 1].mean() < 0.15  # it is 0.85 for the gene alone


def test_a_programme_of_many_genes_is_not_credited_to_its_bystanders():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(400, 200)) + 0.3 * rng.normal(size=(400, 1))
    assert leakage(X)[100:, :100].sum(axis=1).mean() < 1.5  # it is 8 for the gene alone


def rare_genes(rng, n_cells=600, n_genes=30):
    return (rng.random((n_cells, n_genes)) < 0.025) * rng.lognormal(sigma=0.3, size=(n_cells, n_genes))


@pytest.mark.parametrize("noise", ["heavy tails", "mostly zero", "noisier where shown"])
def test_rare_genes_give_no_excess_of_small_pvalues(noise):
    pairs, rows = [], []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = rare_genes(rng)
        normal = rng.normal(size=(600, 30))
        Y = {
            "heavy tails": np.exp(normal + rng.normal(size=(600, 1))),
            "mostly zero": (normal > 1.5) + 0.01 * rng.normal(size=(600, 30)),
            "noisier where shown": normal * (1 + 3 * X[:, :10].any(axis=1, keepdims=True)),
        }[noise]
        result = infer((X, Y))
        pairs.append(result.pvalue)
        rows.append(result.row_pvalue)
    assert np.isfinite(pairs).mean() > 0.5
    assert np.sum(np.array(pairs) < 1e-3) <= 1.5e-3 * np.isfinite(pairs).sum()
    assert np.sum(np.array(rows) < 0.01) <= 0.02 * np.isfinite(rows).sum()


def test_the_gene_test_finds_what_is_too_small_for_any_pair_and_what_touches_one_protein():
    rng = np.random.default_rng(0)
    truth = np.zeros((30, 100))
    truth[0] = rng.choice([-0.05, 0.05], 100)
    truth[1, 0] = 0.3
    result = infer(domain(rng, 400, truth))
    assert list(np.flatnonzero(result.row_qvalue <= 0.05)) == [0, 1]
    assert result.row_pvalue[0] < 1e-3 * result.pvalue[0].min()


def test_without_any_effect_a_hit_in_any_of_many_domains_is_rare():
    n_with_hits = 0
    for seed in range(8):
        rng = np.random.default_rng(seed)
        domains = [domain(rng, 200, np.zeros((4, 3))) for _ in range(10)]
        results = [infer(*domains[first:], *domains[:first]) for first in range(10)]
        n_with_hits += any(min(result.qvalue.min(), result.row_qvalue.min()) <= 0.05 for result in results)
    assert n_with_hits <= 1
