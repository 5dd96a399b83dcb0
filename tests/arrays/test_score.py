"""The score and the rule for failed stains, against plain loops and on stains whose nature is known."""

import numpy as np
import pytest

from tmtl.arrays import Measurement, judge_stains, stain_signal

N_CELLS = 1200


def stained(n_antibodies=8, seed=0):
    """Counts with a level of background for each cell, that level, and each antigen's own log level."""
    rng = np.random.default_rng(seed)
    level = rng.normal(0, 0.5, (N_CELLS, 1))
    antigens = 2.5 * (rng.random((N_CELLS, n_antibodies)) < 0.3)
    return rng.poisson(np.exp(2 + level + antigens)).astype(np.float32), level, antigens


def background_by_loops(counts):
    logs = np.log1p(counts)
    logs -= np.nanquantile(logs, 0.25, axis=0, method="lower")
    background = np.zeros(logs.shape)
    for (cell, antibody), _ in np.ndenumerate(logs):
        others = np.sort(np.delete(logs[cell], antibody))
        background[cell, antibody] = others[: np.isfinite(logs[cell]).sum() // 2].mean()
    return background


@pytest.mark.parametrize("n_antibodies", [5, 8])
def test_the_score_is_a_partial_correlation(n_antibodies):
    counts, level, antigens = (values[:200] for values in stained(n_antibodies))
    counts[::7, 2] = np.nan
    batches, types = np.arange(200) % 2, np.arange(200) % 3
    counts[batches == 1] *= 3
    predicted = antigens + level + np.random.default_rng(1).normal(size=counts.shape)
    background = np.empty(counts.shape)
    for batch in (0, 1):
        background[batches == batch] = background_by_loops(counts[batches == batch])

    measurement = Measurement.of(counts, batches)
    for groups, scores in [
        (batches, measurement.score(predicted)),
        (3 * batches + types, measurement.score(predicted, types)),
    ]:
        for antibody, score in enumerate(scores):
            known = np.isfinite(counts[:, antibody])
            design = np.c_[np.eye(6)[groups], background[:, antibody]][known]
            both = np.c_[predicted[:, antibody], np.log1p(counts[:, antibody])][known]
            residuals = both - design @ np.linalg.lstsq(design, both, rcond=None)[0]
            assert score == pytest.approx(np.corrcoef(residuals.T)[0, 1], abs=1e-5)


def test_predicting_the_background_earns_little_and_the_antigen_nearly_all():
    counts, level, antigens = stained(30)
    antigens[:, 0] = 0
    counts[:, 0] = np.random.default_rng(1).poisson(np.exp(2 + level[:, 0]))
    measurement = Measurement.of(counts)
    assert np.corrcoef(level[:, 0], np.log1p(counts[:, 0]))[0, 1] > 0.75
    assert measurement.score(np.tile(level, 30)).max() < 0.3
    assert measurement.score(antigens)[1:].min() > 0.93
    assert not measurement.score(np.full(counts.shape, 0.1, np.float32)).any()


def test_a_panel_of_three_has_no_background_and_few_cells_no_score():
    counts, _, antigens = stained(3)
    expected = [np.corrcoef(antigens[:, k], np.log1p(counts[:, k]))[0, 1] for k in range(3)]
    np.testing.assert_allclose(Measurement.of(counts).score(antigens), expected, atol=1e-6)
    assert np.isnan(Measurement.of(counts[:9]).score(antigens[:9])).all()


def test_poisson_counts_are_all_noise_at_any_rate():
    for rate in (0.1, 1, 3, 30, 300):
        total, noise = Measurement.of(np.random.default_rng(0).poisson(rate, (20_000, 1))).variances()
        assert noise == pytest.approx(total, rel=0.12)
        assert stain_signal(total, noise) < 0.05


@pytest.mark.parametrize("background", ["as bright as the antigen", "overdispersed", "a few stray counts"])
def test_a_stain_fails_in_the_sample_that_has_only_background(background):
    counts, rng = stained()[0], np.random.default_rng(1)
    counts[:400, 3] = {
        "as bright as the antigen": rng.poisson(80, 400),
        "overdispersed": rng.negative_binomial(1, 0.25, 400),
        "a few stray counts": 3 * (np.arange(400) == 0),
    }[background]
    is_judged, failed = judge_stains(counts, np.arange(N_CELLS) // 400)
    assert is_judged.all()
    assert np.argwhere(failed).tolist() == [[0, 3]]


def test_a_shallow_sample_has_not_failed_and_a_tiny_or_unstained_one_is_not_judged():
    counts = stained()[0]
    samples = np.repeat([0, 1, 3, 4], [400, 390, 390, 20])
    counts[samples == 0] = np.random.default_rng(1).binomial(counts[samples == 0].astype(int), 0.05)
    counts[samples == 1, 0] = np.nan
    is_judged, failed = judge_stains(counts, samples)
    assert not failed.any()
    assert is_judged.sum(axis=1).tolist() == [8, 7, 0, 8, 0]
