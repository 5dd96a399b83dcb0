"""The errors between held-out samples, on predictions whose relation to the measurements is known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tmtl.model import HeldOut
from tmtl.model.parts._samples import SampleErrors

N_SAMPLES, N_CELLS = 400, 12
FOLLOWED, SHRUNK, LEAKING, NOISE = range(4)


def evidence(*, samples_per_batch=200, n_domains=1):
    """Proteins that are predicted exactly, at half their size, with a change of RNA alone, and with cells' noise."""
    rng = np.random.default_rng(0)
    samples = np.repeat(np.arange(N_SAMPLES), N_CELLS)
    batches = samples // samples_per_batch
    real, rna_only = rng.normal(size=(2, N_SAMPLES))[:, samples]
    predicted = np.column_stack([real, real / 2, real + rna_only, real + rng.normal(0, 3, len(samples))])
    observed = np.tile(real + 7 * batches, (4, 1)).T + rng.normal(0, 0.1, predicted.shape)
    zeros = np.zeros(len(samples), np.intp)
    return SimpleNamespace(
        of_samples=HeldOut(predicted, observed, zeros, zeros, batches, np.arange(len(samples)), zeros),
        cells=SimpleNamespace(samples=samples, n_domains=n_domains),
        proteins=range(4),
        stain_weights=np.ones((batches.max() + 1, 4)),
    )


def test_the_error_is_the_residual_of_sample_means_on_the_measurement_and_the_batch():
    given = evidence()
    found, held_out = SampleErrors.fit(given, None), given.of_samples
    for protein in range(4):
        cells = {"x": held_out.predicted[:, protein], "y": held_out.observed[:, protein], "batch": held_out.batches}
        means = pd.DataFrame(cells).groupby(given.cells.samples).mean()
        full, null = (smf.ols(formula, means).fit() for formula in ("x ~ y + C(batch)", "x ~ C(batch)"))
        assert found.df[0, protein] == null.df_resid
        assert found.error[0, protein] == pytest.approx(full.ssr / (null.df_resid - 2), rel=1e-3)
        assert found.pearson[0, protein] ** 2 == pytest.approx(1 - full.ssr / null.ssr, rel=1e-4)


def test_only_a_change_of_rna_that_the_protein_does_not_follow_is_leak():
    found = SampleErrors.fit(evidence(), None)
    assert found.leak[0, LEAKING] == pytest.approx(1, abs=0.35)
    assert found.leak[0, [FOLLOWED, SHRUNK]].max() < 0.01
    assert found.leak[0, NOISE] < found.error[0, NOISE] / 3


def test_an_unmeasured_protein_and_a_failed_stain_count_only_where_they_are_sound():
    given = evidence()
    in_first = given.of_samples.batches == 0
    given.of_samples.observed[in_first, FOLLOWED] = np.nan
    given.of_samples.observed[in_first, SHRUNK] = given.of_samples.observed[in_first, SHRUNK][::-1]
    given.of_samples.observed[:, NOISE] = np.nan
    given.stain_weights[0, SHRUNK] = 0
    found = SampleErrors.fit(given, None)
    np.testing.assert_array_equal(found.df[0], [199, 199, 398, np.nan])
    assert found.pearson[0, [FOLLOWED, SHRUNK]].min() > 0.99


def test_nothing_is_learned_without_several_samples_in_a_batch():
    assert SampleErrors.fit(evidence(samples_per_batch=1), None) is None
    unsampled = evidence()
    unsampled.cells.samples[:] = -1
    assert SampleErrors.fit(unsampled, None) is None


def test_an_adapted_model_keeps_the_errors_of_its_base():
    base, pilot = SampleErrors.fit(evidence(), None), evidence(n_domains=2)
    pilot.of_samples = None
    found = SampleErrors.fit(pilot, base)
    np.testing.assert_array_equal(found.error, [base.error[0], [np.nan] * 4])
