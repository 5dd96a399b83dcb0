"""Each step of the alignment, on simulated platforms whose capture rates are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import sparse
from support.toy import calibrated, predict, relative_mse, simulate

from tmtl.model import train_model, train_on_studies
from tmtl.model.alignment._alignment import pilot_shift, scores_and_depth
from tmtl.model.alignment._composition import Composition


def composition(model, toy):
    counts, imputer = calibrated(model, toy, align=False)[0], model.imputer
    scores = scores_and_depth(counts, imputer.features, None)[0]
    return Composition.fit(counts, scores, np.ones(counts.shape[1], bool), imputer.prototypes)


@pytest.fixture(scope="module")
def remote():
    return simulate([200] * 4, seed=2, platform_sd=2.0)


@pytest.fixture(scope="module")
def without_monocytes(cells):
    return train_model(cells[cells.types != "Mono"].reference())


def test_the_mix_of_types_and_the_spread_of_the_capture_rates_are_found(trained):
    found = composition(trained, simulate([400, 0, 100, 500], platform_sd=0.7))
    by_type = np.bincount(trained.imputer.prototypes.domains, found.proportions)
    np.testing.assert_allclose(by_type, [0.4, 0, 0.1, 0.5], atol=0.06)
    assert found.spread == pytest.approx(0.7, abs=0.15)


def test_a_foreign_majority_is_not_taken_for_a_platform(without_monocytes):
    mostly_foreign = simulate([60, 800, 60, 60], seed=3)
    found, is_foreign = composition(without_monocytes, mostly_foreign), mostly_foreign.types == "Mono"
    assert found.cell_weights[is_foreign].sum() < 0.05
    assert found.spread < 0.15
    assert calibrated(without_monocytes, mostly_foreign)[1].fit < 0.5
    predicted = predict(without_monocytes, mostly_foreign)
    assert predicted.novel[~is_foreign].mean() < 0.08 < 0.95 < predicted.novel[is_foreign].mean()
    alone = predict(without_monocytes, mostly_foreign[~is_foreign])
    np.testing.assert_allclose(predicted.values[~is_foreign], alone.values, atol=0.02)


@pytest.mark.parametrize("align", [True, False])
def test_the_distance_grows_with_the_platform_and_with_missing_genes(trained, cells, align):
    def distance(toy, **options):
        return calibrated(trained, toy, align=align, **options)[1].distance

    assert distance(cells) < 0.05
    assert distance(simulate([100] * 4, seed=2, platform_sd=0.5)) == pytest.approx(0.5, abs=0.2)
    assert distance(cells, missing=range(0, 150, 2)) == pytest.approx(0.5, abs=0.15)


def test_one_type_alone_is_predicted_as_among_others(trained, query):
    is_t = query.types == "T"
    np.testing.assert_allclose(predict(trained, query[is_t]).values, predict(trained, query).values[is_t], atol=0.02)
    assert not calibrated(trained, query[is_t])[1].is_too_uniform


def test_one_type_of_a_remote_platform_is_not_shifted(trained, remote):
    alone, together = (calibrated(trained, toy)[1] for toy in (remote[remote.types == "T"], remote))
    assert (alone.is_too_uniform, together.is_too_uniform) == (True, False)
    assert not alone.shift.any()
    assert alone.smoother is None


def test_a_few_cells_are_hardly_aligned(trained, remote):
    np.testing.assert_allclose(
        predict(trained, remote[:2]).values, predict(trained, remote[:2], align=False).values, atol=0.05
    )


def test_the_shift_restores_the_features(trained, query):
    counts, features = calibrated(trained, query)[0], trained.imputer.features
    captured = sparse.csr_matrix(
        counts.multiply(np.random.default_rng(0).lognormal(0, 1.2, counts.shape[1])), dtype="f4"
    )
    alignment = trained.fit_alignment(captured, np.ones(counts.shape[1], bool), align=True)

    def errors(**changes):
        return (replace(alignment, **changes).features(captured, features)[2] - features.transform(counts))[:, :-2]

    assert (errors().mean(axis=0) ** 2).sum() < 0.2 * (errors(shift=0 * alignment.shift).mean(axis=0) ** 2).sum()


def test_the_gain_gives_a_remote_platform_the_references_spread(trained, cells, remote):
    features = trained.imputer.features
    usual = features.transform(calibrated(trained, cells)[0])[:, features.components].var(axis=0).sum()
    counts, alignment = calibrated(trained, remote)
    with_gain, without = (
        abs(a.features(counts, features)[2][:, features.components].var(axis=0).sum() / usual - 1)
        for a in (alignment, replace(alignment, gain=1.0))
    )
    assert with_gain < 0.5 * without


def test_a_remote_platform_is_predicted_better_aligned(trained, remote):
    aligned, unaligned = (relative_mse(predict(trained, remote, align=align).values, remote) for align in (True, False))
    assert aligned < 0.95 * unaligned


def test_smoothing_removes_noise_and_only_on_a_remote_platform(trained, query, remote):
    assert calibrated(trained, query)[1].smoother is None
    counts, alignment = calibrated(trained, remote)
    plain = trained.predict(counts, replace(alignment, smoother=None)).values
    noisy = plain + np.random.default_rng(0).normal(0, 0.5, plain.shape)
    smoothed = alignment.smoother(alignment.features(counts, trained.imputer.features)[1], noisy)
    assert ((smoothed - plain) ** 2).mean() < 0.3 * ((noisy - plain) ** 2).mean()
    assert trained.predict(counts, alignment).values.var(axis=0).sum() < plain.var(axis=0).sum()


def test_a_model_of_several_studies_is_only_shifted(remote):
    references = {f"study {seed}": simulate([60] * 4, seed=seed).reference() for seed in (1, 2)}
    alignment = calibrated(train_on_studies(references), remote)[1]
    assert alignment.shift.any()
    assert alignment.gain == 1
    assert alignment.smoother is None


def summed(toy, n_barcodes, n_cells):
    rows = np.random.default_rng(0).choice(len(toy.types), (n_barcodes, n_cells))
    return replace(toy, counts=sparse.csr_matrix(toy.counts.toarray()[rows].sum(axis=1)))


def test_sums_of_cells_are_told_from_cells(trained, query, remote):
    for n_barcodes, n_cells in ((12, 300), (300, 8)):
        assert calibrated(trained, summed(query, n_barcodes, n_cells))[1].mixed_share > 0.8
    for cells in (query, query[:10], query[query.types == "T"], remote):
        assert calibrated(trained, cells)[1].mixed_share < 0.3


def test_a_deeper_query_is_moved_to_the_references_depth(trained):
    counts, alignment = calibrated(trained, simulate([100] * 4, seed=2, depth=6000))
    depths = alignment.features(counts, trained.imputer.features)[2][:, trained.imputer.features.depth]
    assert abs(depths.mean(axis=0)).max() < 0.7
    assert depths[:, 0].std() > 0.5  # deep and shallow cells are still told apart


def test_a_pilots_shift_is_found_whatever_its_mix_of_types(trained):
    counts, imputer = calibrated(trained, simulate([300, 20, 0, 80], seed=4))[0], trained.imputer
    X = imputer.features.transform(counts) + 1
    shift = pilot_shift(counts, X, np.ones(counts.shape[1], bool), imputer.features, imputer.prototypes)
    assert abs(shift + 1).mean() < 0.1


def test_an_adapted_model_shifts_the_pilots_platform_and_not_the_bases(trained, query):
    adapted = train_model(simulate([60] * 4, seed=5, platform_sd=1.0).reference(), base=trained)
    size = np.linalg.norm(adapted.imputer.default_shift)
    of_pilot = calibrated(adapted, simulate([100] * 4, seed=6, platform_sd=1.0))[1].shift
    assert np.linalg.norm(of_pilot - adapted.imputer.default_shift) < 0.25 * size
    assert np.linalg.norm(calibrated(adapted, query)[1].shift) < 0.25 * size


def test_foreign_cells_alone_are_far_and_fit_badly(without_monocytes, query):
    alignment = calibrated(without_monocytes, query[query.types == "Mono"])[1]
    assert alignment.fit < 0.1 < alignment.distance
    assert alignment.strength == 0


def test_a_cluster_without_markers_is_flagged_though_no_cell_of_it_stands_out(trained, query):
    counts = calibrated(trained, query)[0].toarray()
    counts[:200] *= ~trained.genes.isin([f"gene{j}" for j in range(48)])
    counts = sparse.csr_matrix(counts)
    alignment = trained.fit_alignment(counts, np.ones(counts.shape[1], bool), align=True)
    alignment = replace(alignment, novelty=replace(alignment.novelty, limits=np.inf))
    novel = trained.predict(counts, alignment).novel
    assert novel[200:].mean() < 0.02 < 0.95 < novel[:200].mean()
