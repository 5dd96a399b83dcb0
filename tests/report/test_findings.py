"""The report's sentences, and the intervals behind them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tmtl.report._findings import find
from tmtl.report._verdicts import paired_gains, why_no_verdicts

STEADY = np.array([1, 1.1, 0.9, 1])


def table_with(**gains):
    rows = [
        ("B1", domain, 100, method, split, error)
        for domain, values in gains.items()
        for split, gain in enumerate(values)
        for method, error in (("target_only", 0.8 + split / 50), ("debiased", 0.8 + split / 50 - gain))
    ]
    return pd.DataFrame(rows, columns=["batch", "domain", "n_cells", "method", "split", "relative_mse"])


def test_the_interval_allows_for_shared_cells():
    gains = [0.05, 0.02, 0.04, 0.01, 0.03]
    [row] = paired_gains(table_with(NK=gains), "debiased", "target_only").itertuples()
    assert row.gain == pytest.approx(0.03)
    assert row.margin == pytest.approx(stats.t.ppf(0.975, 4) * np.std(gains, ddof=1) * np.sqrt(1 / 5 + 0.25 / 0.75))
    assert stats.ttest_1samp(gains, 0).pvalue < 0.05
    assert row.verdict == "unclear"


def gains_of_donors(n_donors, n_splits, *, tested, trained, unequal, n_sets=1500):
    """Simulated data sets, as cell types, with a true gain of 0 that each donor moves when tested or trained on."""
    rng = np.random.default_rng(0)
    sizes = rng.lognormal(0, unequal, (n_sets, 1, n_donors))
    n_train, n_seen = min(round(n_donors / 2), n_donors - 2), min(round(0.75 * n_donors), n_donors - 1)
    order = rng.random((n_sets, n_splits, n_donors)).argsort(axis=2)
    gains = sum(
        (cells * rng.normal(0, sd, sizes.shape)).sum(axis=2) / cells.sum(axis=2)
        for cells, sd in ((sizes * (order >= n_seen), tested), (sizes * (order < n_train), trained))
    )
    table = table_with(**{str(number): values for number, values in enumerate(gains)})
    effective = sizes.sum(axis=(1, 2)) ** 2 / (sizes**2).sum(axis=(1, 2))
    return table.assign(effective_groups=np.repeat(effective, 2 * n_splits))


@pytest.mark.parametrize("n_splits", [5, 20])
@pytest.mark.parametrize(("tested", "trained", "unequal"), [(1, 0, 0), (1, 0, 1), (1, 1, 0.5), (0, 1, 0.5)])
def test_intervals_hold_for_3_to_12_donors(n_splits, tested, trained, unequal):
    for n_donors in range(3, 13):
        table = gains_of_donors(n_donors, n_splits, tested=tested, trained=trained, unequal=unequal)
        gains = paired_gains(table, "debiased", "target_only", by_group=True)
        assert gains["margin"].notna().all()
        assert (gains["gain"].abs() > gains["margin"]).mean() <= 0.07, n_donors


def test_a_gain_that_every_donor_shows_is_clear():
    table = gains_of_donors(8, 20, tested=0.01, trained=0, unequal=0, n_sets=100)
    table.loc[table["method"] == "debiased", "relative_mse"] -= 0.03
    assert (paired_gains(table, "debiased", "target_only", by_group=True)["verdict"] == "helped").mean() > 0.9


@pytest.mark.parametrize(
    ("table", "split_by", "reason"),
    [
        (table_with(NK=[0.05]), None, "one split"),
        (table_with(NK=0.05 * STEADY).assign(effective_groups=9), "donor", "fewer than 5 splits"),
        (table_with(NK=[0.05] * 8), "donor", "did not record how many groups of donor"),
    ],
)
def test_no_verdict_comes_with_its_reason(table, split_by, reason):
    [finding] = find(table, by_group=split_by is not None)
    assert finding.headline == "No verdict: debiased was ahead of target_only in 1 of 1 cell type, which may be chance."
    assert list(finding.gains["verdict"]) == ["unclear"]
    assert reason in why_no_verdicts(table, split_by)


def test_sentences_tell_clear_differences_from_noise():
    [finding] = find(table_with(NK=0.05 * STEADY, B=-0.02 * STEADY, T=[0.2, -0.1, 0.1, 0], DC=0.0004 * STEADY))
    assert finding.headline == (
        "debiased was clearly better than target_only in 1 of 4 cell types, and clearly worse in 1."
    )
    assert finding.details[1:] == [
        "It was better in NK (+0.050).",
        "It was worse in B (-0.020).",
        "It was not clear in DC (+0.000) and T (+0.050).",
    ]


def test_the_main_comparison_is_with_the_stronger_baseline():
    table = table_with(NK=[0.05, 0.05])
    ridge = table.query("method == 'debiased'").assign(method="ridge", relative_mse=0.5)
    assert [(finding.method, finding.baseline, finding.is_main) for finding in find(pd.concat([table, ridge]))] == [
        ("debiased", "ridge", True),
        ("debiased", "target_only", True),
        ("target_only", "ridge", False),
    ]


@pytest.mark.parametrize(
    ("borrowed", "answer"),
    [
        ((0.02, 0), "helped"),
        ((0, 0), "made no clear difference"),
        ((-0.02, 0), "did harm"),
        ((0.02, -0.02), "had mixed"),
    ],
)
def test_only_the_score_without_sources_decides_on_borrowing(borrowed, answer):
    table = table_with(NK=0.05 * STEADY, B=0.05 * STEADY).replace({"debiased": "adaptive"})
    without = table["relative_mse"] + table["domain"].map(dict(zip(["NK", "B"], borrowed, strict=True)))
    borrowing, comparison = find(
        table.assign(relative_mse_without_sources=without.where(table["method"] == "adaptive"))
    )
    assert borrowing.headline.startswith(f"Borrowing {answer}")
    assert comparison.headline.startswith("adaptive was clearly better than target_only in 2 of 2")


@pytest.mark.parametrize(("n_helped", "gain", "is_credited"), [(1, 0.01, False), (3, 0.01, True), (1, 0.05, True)])
def test_one_marginal_cell_type_in_twelve_does_not_credit_borrowing(n_helped, gain, is_credited):
    noise = 0.003 * np.array([1, -1, 1, -1])
    table = table_with(**{str(number): noise + gain * (number < n_helped) for number in range(12)})
    without = table.query("method == 'target_only'")["relative_mse"].to_numpy()
    [finding] = find(table.query("method == 'debiased'").assign(relative_mse_without_sources=without))
    assert f"in {n_helped} of 12" in finding.headline
    assert finding.headline.startswith("Borrowing helped") == is_credited
