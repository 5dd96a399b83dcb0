"""Each part of training, against a formula or on a problem built to need it."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from scipy.special import log_softmax
from support.toy import calibrated, relative_mse, simulate

from tmtl.arrays import Features, Measurement, clr, workers
from tmtl.model import HeldOut, HeldOutScores
from tmtl.model._clusters import kmeans
from tmtl.model._mixture import Mixture, blend_weights
from tmtl.model._network import backpropagate, train_network
from tmtl.model._reference import TrainingCells, balanced_rows, encode
from tmtl.model.training._batches import BatchEffects
from tmtl.model.training._members import FitContext, Members
from tmtl.model.training._type_models import TypeRegression


def plain_cells(X, Y, domains=None, batches=None):
    domains, batches = (np.zeros(len(X), int) if codes is None else codes for codes in (domains, batches))
    n, Y = len(X), np.float32(Y)
    others = (Y, np.full(n, np.nan), np.full(n, -1), np.zeros(n, int), np.ones((1, 1), bool))
    return TrainingCells(sparse.csr_matrix((n, 1)), np.float32(X), Y, domains, batches, domains.max() + 1, *others)


def toy_cells(toy, features):
    counts = toy.counts[:, features.columns]
    cells = plain_cells(features.transform(counts), clr(toy.proteins), encode(toy.types, 0)[1])
    return replace(cells, counts=counts, present=np.ones((1, counts.shape[1]), bool))


def network_of(cells, rng):
    return train_network(cells.X, np.arange(len(cells)), cells.Y, cells.domains, cells.n_domains, rng)


def test_clr_is_seurats_and_ignores_which_proteins_are_missing(cells):
    np.testing.assert_allclose(clr(cells.proteins), cells.clr, atol=1e-5)
    counts = np.tile(np.float32([10, 20, 40, 80, 5000]), (4, 1))
    counts[0, -1] = np.nan
    np.testing.assert_allclose(clr(counts)[0, :4], clr(counts)[1, :4], rtol=1e-5)
    few = cells.proteins[:, :2]
    np.testing.assert_allclose(clr(few), np.log1p(few / np.exp(np.log1p(few).mean(axis=0))), atol=1e-4)


def test_thinning_takes_from_the_largest_types():
    groups = np.repeat([0, 1, 2], [20, 500, 900])
    assert np.bincount(groups[balanced_rows(groups, np.random.default_rng(0), 620)]).tolist() == [20, 300, 300]


def test_clusters_have_their_least_size():
    points = np.r_[np.random.default_rng(0).normal(size=(60, 2)), [[50, 50], [-70, 9]]].astype(np.float32)
    assert np.bincount(kmeans(points, 30, np.random.default_rng(0), min_size=10)).min() >= 10


def test_batch_offsets_are_those_of_the_additive_model():
    rng = np.random.default_rng(0)
    batches = np.repeat([0, 1], 300)
    domains = (rng.random(600) < np.where(batches, 0.9, 0.1)).astype(int)
    Y = rng.normal(size=(600, 2)) + 5 * domains[:, None] + 2 * batches[:, None]
    Y[:300, 1] = np.nan
    offsets = BatchEffects.fit(plain_cells(Y[:, :1], Y, domains, batches), 2)
    design = np.r_[np.c_[np.eye(2)[domains], np.eye(2)[batches]], np.c_[np.zeros((2, 2)), np.eye(2)]]
    expected = np.linalg.lstsq(design, np.r_[Y[:, 0], 0, 0])[0][2:]
    np.testing.assert_allclose(offsets.X[:, 0], expected - expected.mean(), atol=1e-4)
    np.testing.assert_allclose(offsets.Y[:, 0], offsets.X[:, 0], atol=0.1)  # these also allow for the stains' gains
    assert offsets.Y[1, 1] == pytest.approx(0, abs=1e-5)


def test_a_types_slopes_are_not_fitted_to_its_batches():
    rng = np.random.default_rng(0)
    batches = np.repeat([0, 1], 100)
    X = rng.normal(size=(200, 5)) + 4 * np.outer(batches, np.eye(5)[0])
    Y = X[:, [1]] + 3 * batches[:, None] + rng.normal(0, 0.1, (200, 2))
    np.testing.assert_allclose(TypeRegression(plain_cells(X, Y, batches=batches), 0).own.coef[:2, 0], [0, 1], atol=0.05)


def test_the_gradient_is_that_of_the_loss():
    rng = np.random.default_rng(0)
    parameters = [rng.normal(size=shape) for shape in ((4, 5), 5, (5, 5), 5, (5, 5), 5)]
    X, Y, weights, domains = (
        rng.normal(size=(9, 4)),
        rng.normal(size=(9, 2)),
        rng.random((9, 2)),
        rng.integers(3, size=9),
    )

    def loss(a, b, c, d, e, f):
        out = np.maximum(np.maximum(X @ a + b, 0) @ c + d, 0) @ e + f
        return (weights * (out[:, :2] - Y) ** 2).sum() / 2 - 0.03 * log_softmax(out[:, 2:], 1)[range(9), domains].sum()

    gradients = [np.empty_like(array) for array in parameters]
    backpropagate(parameters, gradients, X, Y, weights, domains)
    for i, gradient in enumerate(gradients):
        step = 1e-6 * rng.normal(size=gradient.shape)
        up, down = (loss(*parameters[:i], parameters[i] + sign * step, *parameters[i + 1 :]) for sign in (1, -1))
        assert np.vdot(gradient, step) == pytest.approx((up - down) / 2, rel=1e-4)


def test_the_network_learns_what_no_linear_model_can():
    rng = np.random.default_rng(0)
    X = np.repeat(rng.normal(size=(2500, 2)), 10, axis=1).astype(np.float32)
    Y = np.c_[abs(X[:, 0]), X[:, 0] * X[:, -1]]
    cells = plain_cells(X[:2000], np.where(rng.random((2000, 2)) < 0.3, np.nan, Y[:2000]))
    predicted, _ = network_of(cells, rng)(X[2000:])
    assert (((predicted - Y[2000:]) ** 2).mean(axis=0) < 0.5 * Y.var(axis=0)).all()


def fitted_members(toy, features, **changes):
    with workers(None, progress=False) as pool:
        context = FitContext(features, 1, 0, pool, np.ones(features.n_genes, bool), np.zeros(features.size, np.float32))
        return Members.fit(toy_cells(toy, features), replace(context, **changes))


def test_dropout_spreads_the_networks_reliance_over_genes():
    """The first gene alone would do, and the noisy others stand in for it only if it is sometimes missing."""
    rng = np.random.default_rng(0)
    signal = rng.normal(size=(9000, 1))
    cells = plain_cells(signal + rng.normal(size=(9000, 10)) * (np.arange(10) > 0), signal)
    predicted, _ = network_of(cells, rng)(cells.X * (np.arange(10) > 0))
    assert ((predicted - signal) ** 2).mean() < 0.3


def test_simulated_platforms_make_the_network_robust(cells, query):
    """Every query cell comes from a platform of its own, so that no lucky draw decides."""
    features, rng = Features.fit(cells.counts), np.random.default_rng(0)
    training, factors = toy_cells(cells, features), rng.lognormal(0, 1.2, query.counts.shape).astype(np.float32)
    clean, X = (toy_cells(replace(query, counts=query.counts.multiply(f).tocsr()), features).X for f in (1, factors))
    X[:, features.depth] = clean[:, features.depth]
    networks = fitted_members(cells, features).network, network_of(training, rng)
    robust, plain = (((network(X)[0] - network(clean)[0]) ** 2).mean() for network in networks)
    assert robust < 0.8 * plain


def test_a_bases_coefficients_serve_as_sources(trained):
    pilot, new, features = simulate([0, 0, 12]), simulate([0, 0, 300], seed=3), trained.imputer.features
    X, errors = toy_cells(new, features).X, []
    for sources in (trained.imputer.mixture.coefs, None):
        model = fitted_members(pilot, features, sources=sources).transfer[-1]
        errors.append(relative_mse(X @ model.coef + model.intercept, new))
    assert errors[0] < 0.8 * errors[1]


def test_a_rare_type_gains_from_the_others():
    toy, new = simulate([300, 300, 12, 300]), simulate([0, 0, 300], seed=3)
    features = Features.fit(toy.counts)
    members = fitted_members(toy, features)
    X = toy_cells(new, features).X
    own, transfer = (relative_mse(X @ m[2].coef + m[2].intercept, new) for m in (members.own, members.transfer))
    assert transfer < 0.8 * own


def test_a_mixture_follows_its_formula():
    rng = np.random.default_rng(0)
    mixture = Mixture(rng.normal(size=(3, 4, 2)), rng.normal(size=(3, 2)), rng.normal(size=(2, 3, 2)))
    X, p, outputs = rng.normal(size=(6, 4)), rng.random((6, 3)) * (rng.random((6, 3)) > 0.4), rng.normal(size=(2, 6, 2))
    of_type = np.einsum("ij,tjk->itk", X, mixture.coefs) + np.einsum("mtk,mik->itk", mixture.network_weights, outputs)
    np.testing.assert_allclose(mixture.predict(X, p, outputs), np.einsum("it,itk->ik", p, of_type + mixture.intercepts))


def test_the_blend_follows_many_held_out_cells_and_the_prior_with_few():
    rng = np.random.default_rng(0)
    predictions = {name: rng.normal(size=(5000, 3)) for name in "abc"}
    Y, prior = 0.8 * predictions["a"] + 0.2 * predictions["b"] + rng.normal(size=(5000, 3)), dict.fromkeys("abc", 1 / 3)
    assert blend_weights(predictions, Y, prior) == pytest.approx({"a": 0.8, "b": 0.2, "c": 0}, abs=0.03)
    weak = {name: 0.01 * values[:10] for name, values in predictions.items()}
    assert blend_weights(weak, Y[:10], prior) == pytest.approx(prior, abs=0.05)


def test_the_model_uses_the_blend_that_it_reports(trained):
    weights = trained.info["blend"]
    assert weights != {"transfer": 0.45, "own": 0.15, "network": 0.4}
    np.testing.assert_allclose(trained.imputer.mixture.network_weights, weights["network"], rtol=1e-5)


def test_routing_is_soft(trained, query):
    counts, alignment = calibrated(trained, query, align=False)
    pairs = counts[query.types == "B"][:50] + counts[query.types == "T"][:50]
    X = trained.imputer.features.transform(pairs)
    _, weights, _ = trained.imputer.route(X)
    np.testing.assert_allclose(weights.sum(axis=1), 1, rtol=1e-5)
    assert (weights[:, [0, 3]] > 0).all(axis=1).mean() > 0.5
    assert trained.predict(pairs, alignment).confidence.mean() < trained.predict(counts, alignment).confidence.mean()


def held_out(errors, domains):
    observed = np.random.default_rng(1).normal(size=errors.shape)
    return HeldOut(
        observed + errors, observed, domains, domains, np.zeros_like(domains), np.arange(len(errors)), 0 * domains
    )


def scores_of(cells, n_domains):
    return HeldOutScores.of(cells, Measurement.of(np.exp(cells.observed)), n_domains)


@pytest.mark.parametrize("n", [12, 40, 1000])
def test_intervals_cover_at_any_size(n):
    rng, sds = np.random.default_rng(0), np.array([1.0, 2.0])
    covered = []
    for _ in range(60 if n < 100 else 3):
        domains, new = np.arange(n) % 2, np.arange(2000) % 2
        radii = scores_of(held_out(rng.normal(size=(n, 10)) * sds[domains, None], domains), 2).radii(0.8)
        covered.append((abs(rng.normal(size=(2000, 10))) * sds[new, None] <= radii[new]).mean())
    assert 0.78 <= np.mean(covered) <= (0.88 if n < 20 else 0.83)
    assert n < 100 or (radii[1] / radii[0]).mean() == pytest.approx(2, abs=0.15)


def test_a_level_beyond_the_held_out_cells_is_refused():
    with pytest.raises(ValueError, match=r"at most 0\.92"):
        scores_of(held_out(np.ones((12, 3)), np.zeros(12, int)), 1).radii(0.99)
