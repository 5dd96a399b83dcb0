"""Files are read as their makers mean them, and a keyword in a user's own name decides nothing."""

import hashlib

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import zarr
from scipy import io, sparse
from support.forms import assert_clean_counts, combined, save, save_10x_h5, strict, tables

import tmtl.sc as ts
from tmtl.data import no_pulling
from tmtl.io import open_backed
from tmtl.io._pipeline_folders import data_in
from tmtl.io._typed_columns import typed_column

pytestmark = strict

H5 = "_feature_bc_matrix.h5"


def folder_of(names, root):
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    return root


@pytest.mark.parametrize(
    "names",
    [
        [f"raw_milk/outs/filtered{H5}", f"raw_milk/outs/raw{H5}"],
        [f"raw/filtered{H5}", f"raw/raw{H5}", "raw/raw_probe_bc_matrix.h5"],
        [f"per_sample_outs/raw/count/sample_filtered{H5}", f"multi/count/raw{H5}"],
        [f"per_sample_outs/s1/sample_filtered{H5}", f"per_sample_outs/s1/sample_raw{H5}", f"filtered{H5}", f"raw{H5}"],
        [f"per_sample_outs/count/sample_filtered{H5}", f"filtered{H5}"],
        ["raw_milk/Gene/filtered/matrix.mtx", "raw_milk/Gene/raw/matrix.mtx"],
        ["raw.1/DGE_filtered/count_matrix.mtx", "raw.1/DGE_unfiltered/count_matrix.mtx"],
        ["geo/GSM1_raw_milk_filtered_matrix.mtx.gz", "geo/GSM1_raw_milk_raw_matrix.mtx.gz"],
    ],
)
def test_the_filtered_matrix_of_one_sample_is_chosen(names, tmp_path):
    assert data_in(folder_of(names, tmp_path)) == tmp_path / names[0]


@pytest.mark.parametrize("sample", ["raw_milk", "raw", "milk.unfiltered", "read_count", "my_probe_bc_matrix"])
@pytest.mark.parametrize("layout", [f"per_sample_outs/{{}}/count/sample_filtered{H5}", "{}/matrix.mtx"])
def test_no_sample_is_passed_over_for_its_name(sample, layout, tmp_path):
    with pytest.raises(ValueError, match="several matrices"):
        data_in(folder_of([layout.format(sample), layout.format("blood")], tmp_path))


def test_nor_is_a_sample_that_has_only_a_raw_matrix(tmp_path):
    with pytest.raises(ValueError, match="several matrices"):
        data_in(folder_of([f"a/raw{H5}", f"b/filtered{H5}"], tmp_path))


def test_flagged_hashtags_are_a_modality_of_their_own(tmp_path):
    with h5py.File(path := save_10x_h5(combined(), tmp_path / "a.h5"), "a") as file:
        file["matrix/features/hashtag"] = np.array([""] * 60 + ["False"] * 6 + ["True"] * 2, dtype="S")
    proteins = list(tables()[1])
    with open_backed(path) as opened:
        for mdata in (ts.read(path), ts.from_anndata(opened.data)):
            assert list(mdata["prot"].var_names) == proteins[:6]
            assert list(mdata["multiplexing_capture"].var_names) == proteins[6:]


def test_parses_targeted_genes(tmp_path):
    io.mmwrite(tmp_path / "count_matrix.mtx", sparse.coo_matrix(np.arange(6).reshape(3, 2)))
    (tmp_path / "target_genes.csv").write_text("gene_id,gene_name,genome\nENSG01,CD4,hg38\nENSG02,LYZ,hg38\n")
    (tmp_path / "cell_metadata.csv").write_text("bc_wells,sample\n01_01,a\n01_02,a\n02_01,b\n")
    assert ts.read(tmp_path)["rna"].to_df().to_dict("list") == {"CD4": [0, 2, 4], "LYZ": [1, 3, 5]}
    (tmp_path / "target_genes.csv").write_text("gene_id,genome\nENSG01,hg38\nENSG02,hg38\n")
    assert list(ts.read(tmp_path)["rna"].var_names) == ["ENSG01", "ENSG02"]


def test_cosmx_names_a_cell_by_its_field_and_its_number(tmp_path):
    (tmp_path / "exprMat.csv").write_text("fov,cell_ID,CD4,LYZ\n1,0,90,90\n1,1,1,2\n1,2,3,4\n2,0,80,80\n2,1,5,6\n")
    (tmp_path / "metadata.csv").write_text("fov,cell_ID,Area\n2,1,30\n1,2,20\n1,1,10\n")
    mdata = ts.read(tmp_path / "exprMat.csv", labels=tmp_path / "metadata.csv")
    assert mdata["rna"].to_df().T.to_dict("list") == {"1_1": [1, 2], "2_1": [3, 4], "1_2": [5, 6]}
    assert list(mdata.obs["Area"]) == [10, 20, 30]
    assert list(ts.read(tmp_path / "exprMat.csv").obs["fov"]) == ["1", "1", "2"]


def test_cosmx_columns_may_stand_anywhere_and_be_spelled_otherwise(tmp_path):
    (tmp_path / "a.csv").write_text("CD4,LYZ,Cell Id,FOV\n1,2,1.0,1.0\n3,4,2e+00,1.0\n5,6,1.0,2.0\n7,8,2.0,2.0\n")
    assert ts.read(tmp_path / "a.csv")["rna"].to_df()["CD4"].to_dict() == {"1_1": 1, "2_1": 3, "1_2": 5, "2_2": 7}
    (tmp_path / "a.csv").write_text("fov,cell_ID,CD4,LYZ\n1,1,1,2\nNA,2,3,4\n")
    with pytest.raises(ValueError, match="'2', 'NA' for a cell's number and its field"):
        ts.read(tmp_path / "a.csv")


def test_one_of_several_tables_of_spatialdata_must_be_named(tmp_path):
    group = zarr.open_group(tmp_path / "slide.zarr", mode="w", zarr_format=2).create_group("tables")
    for name in ("cells", "nuclei"):
        anndata.io.write_elem(group, name, combined())
    with pytest.raises(ValueError, match="'tables/cells', 'tables/nuclei'"):
        ts.read(tmp_path / "slide.zarr")
    assert_clean_counts(ts.read(tmp_path / "slide.zarr/tables/cells"))


def typed(name, *texts):
    return pd.Series(typed_column(pd.Series(texts, name=name, dtype=object)))


@pytest.mark.parametrize("gap", ["n/a", "N.A.", "#DIV/0!", "#NAME?", "#WERT!", "Err:502", "NULL", "unknown", "-", "."])
def test_a_gap_among_numbers(gap):
    np.testing.assert_array_equal(typed("age", "20.5", gap, "31"), [20.5, np.nan, 31])


def test_a_word_that_may_be_a_label_stays_one():
    assert list(typed("cell_type", "T", "unknown", "#1", "n/a").dropna()) == ["T", "unknown", "#1"]
    assert list(typed("treatment", "none", "1", "10")) == ["none", "1", "10"]
    with pytest.warns(UserWarning, match="'age' stays text.*'>89'"):
        assert typed("age", *map(str, range(20, 30)), ">89").iloc[-1] == ">89"


@pytest.mark.parametrize("name", ["platelets", "parasitemia", "dwell", "incidents", "donor_age", "Sample weight (mg)"])
def test_a_measurement_whose_name_holds_a_keyword_is_numbers(name):
    assert list(typed(name, "1", "2")) == [1, 2]


@pytest.mark.parametrize("name", ["plate", "SampleID", "orig.ident", "celltype.l2", "RNA_snn_res.0.8", "country_site"])
def test_the_numbers_of_groups_are_names(name):
    assert list(typed(name, "1", "2")) == ["1", "2"]


def test_a_manifest_with_a_file_for_each_sample(tmp_path):
    text = 'title = "t"\ncitation = "c"\nverified = true\nlayout.ignored = ["cell_type"]\nkeys.batch = "who"\n'
    with no_pulling():
        parts = {"a": combined()[:3].copy(), "b": combined()[2:4, ::-1].copy()}
    for who, part in parts.items():
        checksum = hashlib.sha256(save(part, tmp_path / f"{who}.h5ad").read_bytes()).hexdigest()
        text += f'[[samples]]\nfile = "{who}.h5ad"\nsha256 = "{checksum}"\nobs = {{ who = "{who}" }}\n'
    (tmp_path / "study.toml").write_text(text)
    mdata = ts.read(tmp_path / "study.toml")
    assert list(mdata.obs["batch"]) == ["a", "a", "a", "b", "b"]
    assert "cell_type" not in mdata.obs
    for name, counts in zip(("rna", "prot"), tables(), strict=False):
        np.testing.assert_array_equal(mdata[name].to_df()[counts.columns], counts.iloc[[0, 1, 2, 2, 3]])
