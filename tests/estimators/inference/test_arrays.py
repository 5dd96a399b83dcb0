"""`tmtl.infer_coefficients`: its numbers against least squares, and what it adjusts for, skips and refuses."""

import numpy as np
import pytest
from scipy import sparse, stats

import tmtl
from tmtl.estimators.inference import _infer
from tmtl.estimators.inference._fdr import benjamini_hochberg, simes

FIELDS = ("effect", "lower", "upper", "pvalue", "qvalue", "row_pvalue", "row_qvalue")


def data(n_cells=200, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n_cells, 12)) + 0.7 * rng.normal(size=(n_cells, 1))
    return X, X[:, :2] @ np.array([[1, 0, 0.5, 0], [0, -1, 0.5, 0]]) + rng.normal(size=(n_cells, 4))


def test_with_many_samples_it_is_least_squares():
    X, Y = data(5000)
    groups = np.arange(5000) % 3
    covariate = X[:, 3:4] ** 2
    Y += groups[:, None] + covariate
    design = np.c_[X, np.eye(3)[groups], covariate]
    coefs, squares, *_ = np.linalg.lstsq(design, Y)
    errors = np.sqrt(np.outer(np.diag(np.linalg.inv(design.T @ design)), squares / (5000 - 16)))[:12]

    result = tmtl.infer_coefficients([X], [Y], groups=[groups], covariates=[covariate])
    assert np.abs((result.effect - coefs[:12]) / errors).max() < 0.1
    np.testing.assert_allclose(result.upper - result.effect, 1.96 * errors, rtol=0.05)
    np.testing.assert_allclose(result.pvalue, 2 * stats.norm.sf(np.abs(coefs[:12]) / errors), atol=0.06)


def test_an_interval_excludes_zero_just_when_the_pvalue_is_under_five_percent():
    result = tmtl.infer_coefficients(*zip(data(40), data(seed=1), strict=True))
    np.testing.assert_array_equal((result.lower > 0) | (result.upper < 0), result.pvalue < 0.05)
    assert (result.qvalue >= result.pvalue).all()


def test_units_offsets_and_blocks_change_no_test(monkeypatch):
    Xs, Ys = zip(data(60), data(seed=1), strict=True)
    expected = tmtl.infer_coefficients(Xs, Ys)
    gene_units = np.geomspace(1e-3, 1e3, 12)
    protein_units = np.array([1e-4, 1, -5, 1e4])
    monkeypatch.setattr(_infer, "_BLOCK_VALUES", 100)
    found = tmtl.infer_coefficients(
        [sparse.csr_array((X + 7) * gene_units) for X in Xs], [(Y - 3) * protein_units for Y in Ys]
    )
    np.testing.assert_allclose(found.effect * gene_units[:, None] / protein_units, expected.effect, atol=1e-4)
    np.testing.assert_allclose(found.qvalue, expected.qvalue, rtol=1e-2)
    np.testing.assert_allclose(found.row_qvalue, expected.row_qvalue, rtol=1e-2)


def test_a_response_is_tested_in_the_samples_that_have_it():
    X, Y = data()
    Y[:90, 1] = np.nan
    Y[:, 3] = np.nan
    result = tmtl.infer_coefficients([X], [Y])
    alone = tmtl.infer_coefficients([X[90:]], [Y[90:, 1:2]])
    np.testing.assert_allclose(result.pvalue[:, 1], alone.pvalue[:, 0])
    assert np.isnan(result.effect[:, 3]).all()
    assert list(np.flatnonzero(result.row_qvalue <= 0.05)) == [0, 1]


def test_sources_lend_what_they_measured():
    X, Y = data(2000, seed=1)
    Y[:1000, 0] = np.nan
    Y[:, 1] = np.nan
    target = data(40)
    result = tmtl.infer_coefficients([target[0], X], [target[1], Y + 50])
    alone = tmtl.infer_coefficients(*zip(target))
    assert np.isfinite(result.qvalue).all()
    # The price of multiplicity falls for a response that half of the source has, and not for one that it lacks.
    price = (result.qvalue / result.pvalue) / (alone.qvalue / alone.pvalue)
    assert price[0, 0] < 0.5 < 1 < price[1, 1]


def test_what_cannot_be_tested_is_nan_and_the_rest_is_not():
    X, Y = data()
    groups = np.arange(200) % 4
    X[:, 4] = 0.1
    X[9:, 5] = X[:, 5].min() - 1  # nine cells show it
    X[:, 6] = groups
    X[:, 7] = 2 * X[:, 1]
    Y[:, 3] = 0.3
    result = tmtl.infer_coefficients([X], [Y], groups=[groups])
    untested = np.isin(np.arange(12), [1, 4, 5, 6, 7])
    for name in FIELDS:
        values = getattr(result, name)
        expected = untested if values.ndim == 1 else untested[:, None] | (np.arange(4) == 3)
        np.testing.assert_array_equal(np.isnan(values), expected)
    assert list(np.flatnonzero(result.row_qvalue <= 0.05)) == [0]


@pytest.mark.parametrize(("n_cells", "groups"), [(1, None), (10, None), (50, [np.arange(50)])])
def test_too_few_samples_give_no_test(n_cells, groups):
    result = tmtl.infer_coefficients(*zip(data(n_cells)), groups=groups)
    assert all(np.isnan(getattr(result, name)).all() for name in FIELDS)


def test_one_feature_and_a_response_without_noise():
    X = data()[0]
    result = tmtl.infer_coefficients([X[:, :1]], [2 * X[:, :1]])
    assert result.effect[0, 0] == pytest.approx(2)
    result = tmtl.infer_coefficients([X], [2 * X[:, :1]])
    assert list(np.flatnonzero(result.qvalue <= 0.05)) == [0]


def test_weighted_qvalues_follow_the_step_up_rule():
    rng = np.random.default_rng(0)
    pvalues = rng.random(200) ** 4
    weights = rng.permutation(np.linspace(0.5, 1.5, 200))
    ordered = np.sort(pvalues / weights)
    threshold = ordered[ordered <= 0.05 * np.arange(1, 201) / 200].max()
    qvalues = benjamini_hochberg(np.r_[pvalues, np.nan], np.r_[weights, np.nan])
    np.testing.assert_array_equal(qvalues[:200] <= 0.05, pvalues / weights <= threshold)
    assert simes(np.array([[0.01, np.nan, 0.012]]), np.array([[1, np.nan, 3]])) == pytest.approx(0.016)


X, Y = data(30)


@pytest.mark.parametrize(
    ("Xs", "Ys", "options", "message"),
    [
        (X, Y, {}, "Xs must be a list"),
        ([], [], {}, "Xs must be a list"),
        ([X, X], [Y], {}, "Ys must be a list"),
        ([X], [Y[:, 0]], {}, r"Ys\[0\] must be a matrix"),
        ([X], [Y[1:]], {}, "each of the 30 samples"),
        ([X, X[:, 1:]], [Y, Y], {}, "Domain 1 has"),
        ([X * np.nan], [Y], {}, r"Xs\[0\] holds NaN"),
        ([X], [Y * np.inf], {}, r"Ys\[0\] holds NaN, infinity"),
        ([X], [Y], {"groups": [[None] * 30]}, "none missing"),
        ([X], [Y], {"groups": np.zeros(30)}, "groups must be a list"),
        ([X], [Y], {"covariates": [X[1:]]}, r"covariates\[0\]"),
    ],
)
def test_bad_input_is_named(Xs, Ys, options, message):
    with pytest.raises(ValueError, match=message):
        tmtl.infer_coefficients(Xs, Ys, **options)
