"""What the calls learn from simulated held-out cells, whose predictions and stains are set by hand."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import minimize
from scipy.special import expit

from tmtl.model.parts import Calls
from tmtl.model.parts._curves import fit_curves
from tmtl.model.parts._gated import GatedCells

N_TYPES, N_CELLS = 4, 1000
ONE_TYPE = np.zeros(N_CELLS, int)


def fitted(predicted, logs, types=ONE_TYPE, *, batches=None, stickiness=None, base=None, gene=None, studies=None):
    """The calls of one antigen with these mean log counts, in a panel of four more that stain nothing.

    `gene` has the counts of its own gene, if it has one.
    """
    rng, n_cells = np.random.default_rng(0), len(predicted)
    batches = np.zeros(n_cells, int) if batches is None else batches
    stickiness = np.zeros(n_cells) if stickiness is None else stickiness
    studies = np.zeros(n_cells, int) if studies is None else studies
    means = np.c_[logs, np.full((n_cells, 4), 3.0)] + stickiness[:, None]
    cells = SimpleNamespace(
        protein_counts=rng.poisson(np.exp(rng.normal(means, 0.25))).astype("f4"),
        controls=(3 + stickiness).astype("f4"),
        batches=batches,
        studies=studies,
        domains=types,
        counts=sparse.csr_matrix(np.zeros((n_cells, 1)) if gene is None else gene[:, None], dtype="f4"),
        present=np.ones((studies.max() + 1, 1), bool),
        n_domains=N_TYPES,
    )
    values = np.c_[predicted, rng.random((n_cells, 4))].astype("f4")
    held_out = SimpleNamespace(predicted=values, routed=types, rows=np.arange(n_cells))
    weights = np.ones((batches.max() + 1, 5), "f4")
    reference = SimpleNamespace(proteins=list("abcde"), own_genes=None if gene is None else ["A"])
    names = {"references": [reference], "genes": ["A"], "proteins": reference.proteins}
    return Calls.fit(SimpleNamespace(cells=cells, of_cells=held_out, stain_weights=weights, **names), base)


def probability(calls, values, types=0):
    values, types = np.broadcast_arrays(np.atleast_1d(values), types)
    return calls(np.tile(values[:, None], 5).astype("f4"), np.eye(N_TYPES, dtype="f4")[types])[0][:, 0]


@pytest.fixture(scope="module")
def like_cd4():
    """Type 0 is positive from 2 and type 1 from 1. Type 2 has three cells, all negative, and type 3 has none."""
    rng = np.random.default_rng(1)
    types = np.r_[rng.integers(2, size=N_CELLS - 3), 2, 2, 2]
    values = rng.uniform(0, 3, N_CELLS)
    is_positive = values + rng.normal(0, 0.15, N_CELLS) > np.array([2, 1, 9])[types]
    return fitted(values, 3 + 3 * is_positive, types), values, types


def test_the_curves_minimise_their_stated_objective():
    rng = np.random.default_rng(0)
    x, weights, types = rng.normal(2, 0.5, 200), rng.random(200), rng.integers(2, size=200)
    y = rng.random(200) < expit(3 * (x - 2) + 2 * types)
    intercepts, slopes = fit_curves(GatedCells(*(a[:, None].astype("f4") for a in (x, y, weights))), types, 3)

    def best_log_odds(w, prior, prior_sd):
        scaled = (x - np.average(x, weights=w)) / np.sqrt(np.cov(x, aweights=weights, ddof=0))

        def loss(coefs):
            z = prior + coefs[0] + coefs[1] * scaled
            return w @ (np.logaddexp(0, z) - y * z) + coefs @ coefs / (2 * prior_sd**2)

        return prior + np.polyval(minimize(loss, [0, 0]).x[::-1], scaled)

    shared = best_log_odds(weights, 0, 10)
    expected = [shared, *(best_log_odds(weights * (types == code), shared, 1) for code in (0, 1)), shared]
    np.testing.assert_allclose(intercepts + slopes * x, expected, atol=2e-3)


def test_one_value_is_negative_in_one_type_and_positive_in_another(like_cd4):
    calls = like_cd4[0]
    assert list(probability(calls, [1.8, 2.2], 0) > 0.5) == [False, True]
    assert list(probability(calls, [0.8, 1.2], 1) > 0.5) == [False, True]


def test_a_type_with_few_cells_or_none_borrows_the_curve_of_the_others(like_cd4):
    for code in (2, 3):
        assert list(probability(like_cd4[0], [0.7, 2.8], code) > 0.5) == [False, True]


def test_a_cell_between_two_types_has_the_mean_of_their_log_odds(like_cd4):
    calls, shares = like_cd4[0], np.array([[0.3, 0.7, 0, 0]], "f4")
    z = shares @ (calls.type_intercepts + 1.4 * calls.type_slopes)
    assert calls(np.full((1, 5), 1.4, "f4"), shares)[0][0, 0] == pytest.approx(expit(z[0, 0]), abs=0.011)


def test_no_threshold_reproduces_more_calls_than_the_stated_one(like_cd4):
    calls, values, types = like_cd4
    is_called = probability(calls, values, types) > 0.5
    fewest = ((values[:, None] >= np.linspace(0, 3, 2000)) != is_called[:, None]).sum(axis=0).min()
    assert 0 < ((values >= calls.thresholds(np.full(5, 9))[0]) != is_called).sum() <= fewest


def test_a_higher_value_is_likelier_to_be_positive_in_every_type():
    rng = np.random.default_rng(2)
    types, values = (rng.random(N_CELLS) < 0.15).astype(int), rng.uniform(0, 3, N_CELLS)
    calls = fitted(values, 3 + 3 * ((values > 1.5) ^ (types == 1)), types)
    assert (calls.type_slopes[:, 0] > 0).all()


@pytest.fixture(scope="module")
def weak():
    """Three cells in ten carry the antigen, and their predictions."""
    rng = np.random.default_rng(3)
    carries = rng.random(N_CELLS) < 0.3
    return carries, 0.8 + 0.3 * carries + rng.normal(0, 0.05, N_CELLS)


def test_a_weak_stain_is_called_in_the_cells_that_carry_it(weak):
    carries, values = weak
    calls = fitted(values, 3 + 0.5 * carries)  # 1.5 SDs above the background
    assert calls.VERDICTS[calls.verdicts[0]] == "one mode"
    assert ((probability(calls, values) > 0.5) == carries).mean() > 0.9


def test_batches_in_which_a_stain_failed_do_not_outvote_a_sound_one(weak):
    carries, values = weak
    batches = np.arange(N_CELLS) % 4
    calls = fitted(values, 3 + 0.7 * carries * (batches == 0), batches=batches)
    assert ((probability(calls, values) > 0.5) == carries).mean() > 0.9


def test_an_antibody_that_sticks_to_sticky_cells_is_not_called(weak):
    is_sticky, values = weak
    calls = fitted(values, 3 + 0.4 * is_sticky, stickiness=0.8 * is_sticky)
    assert (probability(calls, values) > 0.5).mean() < 0.01


@pytest.mark.parametrize("ambient", [False, True])
def test_a_weak_stain_is_not_called_in_a_type_that_lacks_the_gene_until_the_gene_lifts_it(ambient):
    """Types 1 and 2 are stained, and only type 1 shows the gene, unless one of three studies has it everywhere."""
    rng = np.random.default_rng(6)
    types, studies = rng.integers(3, size=(2, N_CELLS))
    values = 0.8 + 0.3 * (types > 0) + rng.normal(0, 0.05, N_CELLS)
    gene = rng.poisson(0.3 * ((types == 1) | (ambient & (studies == 0))))
    calls = fitted(values, 3 + 0.5 * (types > 0), types, gene=gene, studies=studies)
    assert list(probability(calls, [1.1, 1.1, 1.4], [1, 2, 2]) > 0.5) == [True, False, True]


def test_an_antigen_that_never_varied_is_called_well_beyond_the_references_values_if_it_has_a_gene():
    values = np.random.default_rng(7).normal(0.8, 0.03, N_CELLS)
    logs = np.full(N_CELLS, 4.5)
    assert list(probability(fitted(values, logs, gene=np.zeros(N_CELLS)), [1.0, 1.1]) > 0.5) == [False, True]
    assert probability(fitted(values, logs), 1.1) < 0.5


def test_a_prediction_of_shuffled_cells_gives_no_positive_call(weak):
    carries, values = weak
    calls = fitted(np.random.default_rng(4).permutation(values), 3 + 0.5 * carries)
    assert probability(calls, values).max() < 0.5


def test_half_of_the_prior_log_odds_of_a_rare_antigen_are_dropped():
    rng = np.random.default_rng(5)
    carries = np.arange(4000) < 200
    calls = fitted(3 + 3 * carries + rng.normal(size=4000), 3 + 4 * carries, np.zeros(4000, int))
    # Halfway between two normal populations, the data say nothing and the prior is all that is left.
    assert probability(calls, 4.5)[0] == pytest.approx(expit(np.log(200 / 3800) / 2), abs=0.05)


def test_a_pilot_moves_only_the_curves_of_the_types_that_it_has(like_cd4):
    base, values, _ = like_cd4
    calls = fitted(values, 3 + 3 * (values > 2.5), base=base)
    assert list(probability(calls, [2.3, 2.7], 0) > 0.5) == [False, True]
    np.testing.assert_array_equal(probability(calls, values, 1), probability(base, values, 1))


def test_a_base_with_one_curve_for_all_types_keeps_it_where_its_pilot_has_no_cells(like_cd4):
    base, values, _ = like_cd4
    base = replace(base, type_intercepts=None, type_slopes=None, cuts=None)
    calls = fitted(values, 3 + 3 * (values > 2.5), base=base)
    np.testing.assert_array_equal(probability(calls, values, 1), probability(base, values, 0))
    np.testing.assert_array_equal(probability(base, values) > 0.5, values >= base.thresholds(np.full(5, 9))[0])
