"""What a prediction says of itself: the correlation to expect, and intervals."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from support.stained_blood import blood, blood_model
from support.toy import simulate

import tmtl.sc as ts
from tmtl.model import train_model


@pytest.mark.parametrize("types", [["CD4 T", "CD8 T", "B", "Monocyte"], ["CD4 T", "CD8 T"]])
def test_the_expected_correlation_follows_the_query(types):
    cells = blood(seed=1, types=types)
    predicted = ts.tl.predict(cells["rna"], blood_model(), chunk_size=130)
    real = ts.tl.evaluate(predicted, cells["prot"])["pearson"]
    assert abs(predicted.var["expected_pearson"] - real).mean() < 0.1
    assert predicted.var.loc["CD19", "pearson"] > 0.9
    assert (predicted.var.loc["CD19", "expected_pearson"] > 0.8) == ("B" in types)
    whole = ts.tl.predict(cells["rna"], blood_model())
    np.testing.assert_allclose(predicted.var["expected_pearson"], whole.var["expected_pearson"], atol=1e-4)


def test_intervals_widen_on_another_platform_with_a_warning():
    def widths(cells, **options):
        predicted = ts.tl.predict(cells["rna"], blood_model(), **options)
        return np.mean(predicted.layers["upper"] - predicted.X)

    with warnings.catch_warnings(action="error"):
        near = widths(blood(seed=1), interval=0.9)
    with pytest.warns(UserWarning, match="further from the reference than any cells"):
        far = widths(blood(seed=1, platform_sd=1.0), interval=0.9)
    assert near == pytest.approx(blood_model().scores.radii(0.9).mean(), rel=0.1)
    assert far > 1.2 * near


def test_a_protein_measured_in_one_cell_has_an_interval_that_spans_its_values():
    reference = simulate([150, 150]).reference()
    counts = reference.protein_counts.astype(np.float32)
    counts[1:, 2] = np.nan
    model = train_model(replace(reference, protein_counts=counts))
    radii = model.scores.radii(0.8)
    assert np.isfinite(radii).all()
    assert (radii[:, 2] >= model.imputer.max_values[2]).all()
