import numpy as np
import pandas as pd
import pytest

import tmtl.sc as ts

PANEL = pd.DataFrame(
    {
        "score": [0.1, 0.2, 0.3],
        "score_se": 0.01,
        "score_overall": [0.4, 0.5, 0.6],
        "interpolated": [False, True, False],
        "kept": [True, True, False],
    }
)


def test_it_draws_each_score_against_the_size_and_marks_what_was_fitted_and_kept():
    ax = ts.pl.gene_panel(PANEL.assign(score_targets=[0.0, 0.1, 0.5]))
    lines = dict(zip((text.get_text() for text in ax.get_legend().get_texts()), ax.lines, strict=True))
    np.testing.assert_allclose(lines["Within cell types"].get_xydata(), [[1, 0.1], [2, 0.2], [3, 0.3]])
    np.testing.assert_allclose(lines["Over all cells"].get_ydata(), [0.4, 0.5, 0.6])
    np.testing.assert_allclose(lines["Within the targets"].get_ydata(), [0.0, 0.1, 0.5])
    assert lines["Within cell types"].get_markevery() == [True, False, True]
    assert list(lines["End of the kept genes"].get_xdata()) == [2, 2]
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == pytest.approx((0.08, 0.32))


def test_noise_is_not_magnified_into_a_curve():
    bottom, top = ts.pl.gene_panel(PANEL.assign(score=[0.001, 0.002, 0.003], score_overall=0.002)).get_ylim()
    assert bottom <= 0
    assert top >= 0.3


@pytest.mark.parametrize(
    ("table", "message"), [(PANEL.head(0), "no rows"), (PANEL[["score"]], "lacks the columns"), (["CD4"], "not list")]
)
def test_other_tables_are_refused(table, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ts.pl.gene_panel(table)
