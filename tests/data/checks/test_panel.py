"""A reference's antibodies: controls, spellings, and the cells that did not measure them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from mudata import MuData

from tmtl.data import PrepareOptions, checks

N_CELLS = 200
SECOND = np.arange(N_CELLS) >= 120

pytestmark = pytest.mark.filterwarnings("error::UserWarning:.*test_panel")


def counts_of(*names, mean=30):
    values = np.random.default_rng(0).poisson(mean, (N_CELLS, len(names))).astype(np.float32)
    return pd.DataFrame(values, [f"cell{number}" for number in range(N_CELLS)], names)


def panel_of(counts, *, exclude=(), batches=None, antibodies=None, **obs):
    with warnings.catch_warnings(action="ignore"):
        mdata = MuData({"prot": AnnData(counts.fillna(1), obs=pd.DataFrame(obs, counts.index))})
    prot = checks.find_input("prot", mdata["prot"], counts.index, PrepareOptions())
    prot.selected = checks.not_excluded(prot.features, exclude)
    batches = None if batches is None else pd.Series(batches, counts.index, name="run")
    groupings = checks.cell_groupings(mdata, counts.index, skipped=["cell_type"])
    panel = checks.measured_panel(counts.to_numpy(copy=True), prot, batches, groupings, antibodies)
    return pd.DataFrame(panel.counts, counts.index, panel.names), panel.control_counts


@pytest.mark.parametrize("fill", [0, np.nan])
@pytest.mark.parametrize(("other", "antibodies"), [("PD-1_TotalSeqB", None), ("my marker", {"my marker": "PD1"})])
def test_two_spellings_in_different_cells_are_one_protein(fill, other, antibodies, caplog):
    clean = counts_of("CD279", "CD4")
    counts = clean.assign(**{other: clean["CD279"].where(SECOND, fill), "CD279": clean["CD279"].where(~SECOND, fill)})
    pd.testing.assert_frame_equal(panel_of(counts, antibodies=antibodies)[0], clean)
    assert f"'CD279' and '{other}'" in caplog.text


def test_two_clones_and_two_antigens_stay_two_proteins():
    counts = counts_of("CD3-1", "CD3-2", "CD4_SK3", "CD4_RPA-T4", "CD14.1", "CD141")
    counts.loc[SECOND, ["CD4_SK3", "CD14.1"]] = counts.loc[~SECOND, ["CD4_RPA-T4", "CD141"]] = np.nan
    pd.testing.assert_frame_equal(panel_of(counts)[0], counts)


@pytest.mark.parametrize("labels", [np.where(SECOND, "b", "a"), SECOND.astype(int), np.where(SECOND, None, "a")])
def test_zeros_that_fill_a_group_of_any_column_are_unmeasured(labels):
    counts = counts_of("CD3", "CD4", mean=1)
    counts.loc[SECOND, "CD4"] = 0
    with pytest.warns(UserWarning, match="taken to be unmeasured: 'CD4' in site"):
        found, _ = panel_of(counts, site=labels)
    pd.testing.assert_frame_equal(found, counts.assign(CD4=counts["CD4"].mask(SECOND)))


def test_zeros_that_a_low_background_explains_are_values():
    counts, clusters = counts_of("CD3", "CD19", mean=2), np.arange(N_CELLS) // 50
    counts.loc[clusters > 0, "CD19"] = 0
    counts.iloc[[60, 70, 110], 1] = 1  # so that the last cluster has no count, and two others next to none
    pd.testing.assert_frame_equal(panel_of(counts, leiden=clusters, cell_type=clusters == 3)[0], counts)
    with pytest.warns(UserWarning, match="'CD19' in run"):
        assert panel_of(counts, batches=clusters)[0]["CD19"].isna().sum() == 50


def test_a_block_of_zeros_is_named_even_without_a_column():
    counts = counts_of("CD3", "CD4")
    counts.loc[SECOND, "CD4"] = 0
    with pytest.warns(UserWarning, match="'CD4' are zero in many cells.*may be unmeasured"):
        panel_of(counts)


def test_a_protein_of_a_few_cells_is_left_out():
    counts = counts_of("CD3", "CD4", "CD8")
    counts.iloc[5:, 1] = counts.iloc[20:, 2] = np.nan
    with pytest.warns(UserWarning, match="fewer than 20 cells are left out: 'CD4'"):
        assert list(panel_of(counts)[0]) == ["CD3", "CD8"]


def test_controls_are_kept_aside_even_if_excluded_and_the_others_are_named():
    counts = counts_of("CD3", "IgG1_control", "IgD", "Mouse_IgG2a", "Hashtag_1", "unmapped")
    with pytest.warns(UserWarning, match="read totals: 'Mouse_IgG2a', 'Hashtag_1', 'unmapped'. They"):
        found, controls = panel_of(counts, exclude=["IgG1_control"])
    assert list(found) == list(counts.columns.drop("IgG1_control"))
    np.testing.assert_array_equal(controls, counts[["IgG1_control", "Mouse_IgG2a"]])
