"""Each step of choosing a panel, against a calculation of its own."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Ridge

from tmtl.analysis.panels import _candidates, _joint_fit
from tmtl.analysis.panels._candidates import RIDGE, Candidates, Contrasts
from tmtl.analysis.panels._cells import Cells, split_cells
from tmtl.analysis.panels._learner import predict_from_panel
from tmtl.analysis.panels._order import order_genes
from tmtl.analysis.panels._scores import _mean_score
from tmtl.analysis.panels._unsuitable import unsuitable_kinds
from tmtl.analysis.panels._weights import target_weights, type_weights
from tmtl.arrays import Measurement


def candidates_of(X, Y, types):
    cells = Cells(None, None, types, np.zeros_like(types))
    weights = type_weights(types)
    genes, proteins = (Contrasts.of(values.astype("f4"), cells, weights) for values in (X, Y))
    return Candidates(np.arange(X.shape[1]), 0, genes, proteins, types, weights)


def test_the_order_is_that_of_refitting_both_ridge_regressions_at_every_step():
    rng = np.random.default_rng(0)
    types = np.repeat([0, 1, 2], [200, 80, 40])
    X = rng.normal(size=(320, 12)) @ rng.normal(0, 0.4, (12, 12)) + rng.normal(size=(3, 12))[types]
    Y = X @ rng.normal(size=(12, 4)) + rng.normal(0, 3, (3, 4))[types]
    candidates = candidates_of(X, Y, types)
    weights = candidates.weights
    indicators = np.eye(3)[types]
    within = [values - indicators @ np.linalg.lstsq(indicators, values)[0] for values in (X, Y)]

    def loss(columns):
        total = 0
        for genes, proteins in (within, (X, Y)):
            fit = Ridge(RIDGE).fit(genes[:, columns], proteins, weights)
            total += weights @ ((proteins - fit.predict(genes[:, columns])) ** 2).sum(axis=1)
            total += RIDGE * (fit.coef_**2).sum()
        return total

    expected = []
    for _ in range(7):
        expected.append(min(set(range(12)) - set(expected), key=lambda gene: loss([*expected, gene])))
    assert order_genes(candidates, candidates.proteins.within, 7).tolist() == expected


def test_the_joint_fit_lends_a_small_type_the_shared_effects_and_keeps_its_own(monkeypatch):
    monkeypatch.setattr(_joint_fit, "_MIN_FITTED_GENES", 20)
    rng = np.random.default_rng(0)
    types = np.repeat([0, 1, 2], [600, 400, 40])
    X = rng.normal(size=(1040, 100))
    truth = X[:, :5] @ rng.normal(0, 0.5, (5, 8))
    truth[types == 1] += X[types == 1, 5:6]
    candidates = candidates_of(X, truth + rng.normal(size=truth.shape), types)
    errors = (_joint_fit.fitted_proteins(candidates, 5) - candidates_of(X, truth, types).proteins.within) ** 2
    assert errors[types == 2].mean() < 0.2  # the measured values' error is 1
    assert errors[types == 1].mean() < 0.2  # one fit for all types leaves 0.38


def test_the_screen_keeps_a_faint_gene_that_matters_among_loud_ones_that_do_not(monkeypatch):
    monkeypatch.setattr(_candidates, "_N_CANDIDATES", 6)
    rng = np.random.default_rng(0)
    types = np.repeat([0, 1], 500)
    counts = rng.poisson(np.exp(rng.normal(1, 1, (1000, 200))))
    counts[:, 150] = rng.poisson(0.3, 1000)
    counts[:, 170] = rng.poisson(types)
    logs = 4 + np.c_[counts[:, 150] > 0, types, np.zeros((1000, 3))]
    cells = Cells(sparse.csr_matrix(counts, dtype="f4"), rng.poisson(np.exp(logs)).astype("f4"), types, 0 * types)
    options = {"kept": np.array([7]), "allowed": np.arange(8, 200), "n_genes": 3}
    columns = Candidates.of(cells, np.arange(5), type_weights(types), **options).columns
    assert columns[0] == 7
    assert set(columns[1:3]) == {150, 170}


def test_rare_types_and_targets_weigh_more():
    types = np.repeat([0, 1, 2], [1600, 400, 100])
    weights = type_weights(types)
    assert weights[-1] / weights[0] == pytest.approx(2)

    added = target_weights(types, np.array([1, 2])) - weights / 2
    np.testing.assert_allclose(np.bincount(types, added) / len(types), [0, 0.25, 0.25], atol=1e-5)


def test_a_type_of_few_samples_is_not_held_out_whole():
    samples = np.repeat(np.arange(8), 50)
    types = (samples < 2).astype(int)
    for seed in range(10):
        choosing, _ = split_cells(types, samples, np.random.default_rng(seed))
        assert types[choosing].any()


def test_the_learner_follows_a_curve_and_effects_that_differ_between_types():
    rng = np.random.default_rng(0)
    types = rng.integers(2, size=2000)
    state = rng.normal(size=2000)
    counts = rng.poisson(np.exp(np.c_[3 * types, 3 + 0.6 * state, np.full((2000, 2), 4)])).astype("f4")
    truth = np.c_[state * (2 * types - 1), np.abs(state) - 0.8].astype("f4")
    proteins = truth[:1500].copy()
    proteins[::2, 0] = np.nan
    predicted = predict_from_panel(counts[:1500], proteins, types[:1500], counts[1500:])
    explained = 1 - (predicted - truth[1500:]).var(axis=0) / truth[1500:].var(axis=0)
    assert (explained > [0.8, 0.4]).all()


def test_the_mean_score_is_that_of_evaluate_and_its_error_that_of_repeated_draws():
    rng = np.random.default_rng(0)
    found = []
    for _ in range(150):
        state = rng.normal(size=(200, 1))
        measured = Measurement.of(rng.poisson(np.exp(4 + 0.4 * state + rng.normal(0, 0.3, (200, 3)))))
        predicted = state + rng.normal(size=(200, 3))
        types = rng.integers(3, size=200)
        found.append(_mean_score(measured, predicted, types))
    scores, errors = np.transpose(found)
    assert scores[-1] == pytest.approx(measured.score(predicted, types).mean())
    assert errors.mean() == pytest.approx(scores.std(), rel=0.2)
    assert _mean_score(measured, np.ones((200, 3)), types) == (0, 0)


@pytest.mark.parametrize(
    ("kind", "genes"),
    [
        ("mitochondrial", "MT-CO1 MT-ND4L mt-Cytb MT.ATP6 MT-TL1 MTRNR2L12"),
        ("ribosomal", "RPL13A RPS27 RPLP0 RPSA RPS4X RPL36AL RPL22L1 Rps18 RPL13P12 FAU"),
        ("sex-linked", "XIST Xist RPS4Y1 DDX3Y Eif2s3y TTTY15"),
        ("vdj", "IGHV3-23 IGKV1D-39 IGLV2-14 TRAV1-2 TRBV20-1 TRDV2 TRGV9 TRAJ33 IGHD3-10 Trav14d-1 IGHVII-1-1"),
        ("", "MT2A MT1X MTOR RPS6KA1 RPS19BP1 MRPL12 IGHD IGHM IGKC IGLC2 IGJ TRAC TRDC TRBC1 TRADD TRAF1 CD99"),
    ],
)
def test_unsuitable_genes_are_told_from_their_lookalikes(kind, genes):
    assert dict(zip(genes.split(), unsuitable_kinds(genes.split()), strict=True)) == dict.fromkeys(genes.split(), kind)
