import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from support.study import (
    AWKWARD_NAMES,
    RARE,
    assert_same_result,
    copy,
    fit,
    prepare,
    raw_data,
    read,
    relabel,
    subset,
    write,
)

import tmtl.sc as ts
from tmtl.data import build_mudata
from tmtl.data.results import load

# HDF5 cannot hold NUL in any string, and blank labels count as missing.
NAMES = st.lists(
    st.text(st.characters(codec="utf-8", exclude_characters="\0"), min_size=1, max_size=12).filter(str.strip),
    min_size=3,
    max_size=3,
    unique=True,
)


def rename_cells(mdata, names):
    modalities = {name: adata.copy() for name, adata in mdata.mod.items()}
    for adata in modalities.values():
        adata.obs_names = list(names)
    renamed = build_mudata(modalities, mdata.obs.set_axis(list(names)))
    renamed.uns.update(mdata.uns)
    return renamed


def fit_with_names(names, **options):
    mdata = raw_data()
    mdata.obs["cell_type"] = mdata.obs["cell_type"].cat.rename_categories(names)
    mdata["prot"].var_names = [*names, *(f"protein number {i}" for i in range(5))]
    return fit(prepare(mdata), n_splits=1, weights=dict.fromkeys(names, 1.0), targets=names, **options)


@pytest.mark.parametrize("suffix", [".h5mu", ".zarr"])
def test_a_result_survives_saving_twice(tmp_path, suffix):
    result = fit_with_names(AWKWARD_NAMES, methods=None)
    saved = read(write(result, tmp_path / f"result{suffix}"))
    assert_same_result(saved, result, "adaptive")
    np.testing.assert_array_equal(*(ts.tl.predict(result, reference).X for reference in (saved, result)))
    assert_same_result(read(write(saved, tmp_path / "again.h5mu")), result, "debiased")


@given(NAMES)
@example(["nan", "01", " 1"])
@settings(max_examples=6)
def test_any_label_text_survives_saving(tmp_path_factory, names):
    result = fit_with_names(names)
    saved = read(write(result, tmp_path_factory.mktemp("labels") / "result.h5mu"))
    assert set(ts.get.scores(saved)["domain"]) == set(names)
    assert_same_result(saved, result)


def test_reading_copies_no_large_array(fitted):
    study, arrays = load(fitted, "tmtl").study, fitted.uns["tmtl"]["arrays"]
    assert np.shares_memory(study.cells.predictions, arrays["predictions"])
    assert np.shares_memory(study.models.coefs, arrays["coefs"])


def test_a_later_format_is_refused_by_name(fitted):
    fitted.uns["tmtl"] = {"format": "tmtl-result", "format_version": 99}
    for reader in (ts.get.scores, ts.pl.transfer_gain, lambda mdata: ts.tl.predict(mdata, mdata)):
        with pytest.raises(ValueError, match=r"format version 99.*Upgrade"):
            reader(fitted)


@pytest.mark.parametrize(
    "damage",
    [
        lambda entry: entry.pop("format_version"),
        lambda entry: entry["arrays"].pop("coefs"),
        lambda entry: entry["names"].update(genes=entry["names"]["genes"][1:]),
        lambda entry: entry.update(info="{"),
    ],
)
def test_a_damaged_result_is_refused(fitted, damage):
    damage(fitted.uns["tmtl"])
    with pytest.raises(ValueError, match="incomplete or was edited"):
        ts.get.scores(fitted)


def test_cells_are_realigned_after_subsetting_and_reordering(fitted):
    cells = np.random.default_rng(0).permutation(fitted.obs_names.to_numpy(object))[:200]
    for part in (fitted[cells], subset(fitted, cells)):
        assert set(part.obs_names) == set(cells)
        for reader in (ts.get.splits, ts.get.predictions):
            pd.testing.assert_frame_equal(reader(part), reader(fitted).loc[part.obs_names], check_index_type=False)
        pd.testing.assert_frame_equal(ts.get.scores(part), ts.get.scores(fitted))


def test_models_keep_their_own_names_after_features_change(fitted, raw):
    changed = copy(fitted)
    for name in ("rna", "prot"):
        changed.mod[name] = changed[name][:, ::-2].copy()
    changed["rna"].var_names = changed["rna"].var_names[::-1]
    assert_same_result(changed, fitted)
    np.testing.assert_array_equal(ts.tl.predict(raw, changed).X, ts.tl.predict(raw, fitted).X)


def test_renamed_cells_are_refused_where_cells_matter(fitted):
    renamed = rename_cells(fitted, fitted.obs_names + "-1")
    with pytest.raises(ValueError, match="No cell of this object"):
        ts.get.splits(renamed)
    pd.testing.assert_frame_equal(ts.get.scores(renamed), ts.get.scores(fitted))


def test_names_that_passed_to_other_cells_of_the_same_type_are_refused(fitted):
    one_type = subset(fitted, (fitted.obs["cell_type"] == RARE).to_numpy())
    with pytest.raises(ValueError, match="belonged to another cell"):
        ts.get.predictions(rename_cells(one_type, np.roll(one_type.obs_names, 1)))


def test_transforming_the_proteins_afterwards_is_no_reason_to_refuse(fitted, shared_fitted):
    fitted["prot"].X = fitted["prot"].X * 2 + 1
    assert_same_result(fitted, shared_fitted)


def test_relabelled_cells_are_refused_until_the_column_is_restored_or_dropped(fitted, shared_fitted):
    relabel(fitted, fitted.obs["cell_type"] == RARE, "CD4 T")
    with pytest.raises(ValueError, match=r"relabelled.*was 'CD8 T'.*now 'CD4 T'"):
        ts.get.coefficients(fitted, "CD4 T")
    del fitted.obs["cell_type"]
    assert_same_result(fitted, shared_fitted)
