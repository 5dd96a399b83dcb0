"""Files that R saved, from tests/support/make_r_*.R, against the formulas of their simulated counts."""

import gzip
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.forms import strict
from support.r_bytes import save_rds

import tmtl.sc as ts
from tmtl import _limits
from tmtl.data import labels_as_text
from tmtl.io import _r_parser, _r_sizes, open_backed, open_input

pytestmark = strict

FOLDER = Path(__file__).parents[1] / "fixtures" / "r"
CELLS, NUMBERS = [f"cell{number}" for number in range(1, 13)], np.arange(1, 13)[:, None]
RNA = pd.DataFrame(
    (np.arange(1, 10) * (NUMBERS + 1) + 2 * NUMBERS) % 7, CELLS, ["CD4", *(f"G{number}" for number in range(2, 10))]
)
ADT = pd.DataFrame(10 * np.arange(1, 4) + NUMBERS, CELLS, ["CD4", "CD8a", "PD-1"])


def assert_counts(adata, expected):
    assert (list(adata.obs_names), list(adata.var_names)) == (list(expected.index), list(expected.columns))
    np.testing.assert_array_equal(adata.X.toarray(), expected)


def assert_both(mdata):
    assert_counts(mdata["rna"], RNA)
    assert_counts(mdata["prot"], ADT)


def assert_annotations(obs):
    def values(name):
        return [None if pd.isna(value) else value for value in obs[name]]

    assert values("cell_type") == ["T", "\u03b3\u03b4", None] * 4
    assert values("mito") == [None, *(np.arange(2, 13) / 8)]
    assert values("doublet") == [None, *[False] * 10, True]
    assert values("rank") == list(range(12, 0, -1))
    assert values("cluster") == [None, *map(str, range(2, 13))]
    assert (values("day")[11], values("place")[0]) == ("2020-01-12", "Z\u00fcrich")


def test_a_seurat_object_with_split_layers_and_all_that_an_analysis_leaves():
    assert_both(mdata := ts.read(FOLDER / "analysed.rds"))
    assert_annotations(mdata.obs)
    assert list(mdata.mod) == ["rna", "prot", "HTO"]
    assert_counts(mdata["HTO"], ADT.iloc[:, :2] + 100)
    assert list(mdata.obs["ident"]) == ["first"] * 6 + ["second"] * 6
    np.testing.assert_array_equal(mdata["rna"].obsm["X_umap"], NUMBERS * [0.5, -0.5])


def test_merged_samples_whose_genes_differ():
    expected = RNA.copy()
    expected.iloc[6:, 8] = 0
    assert_counts(ts.read(FOLDER / "merged.rds")["rna"], expected)


@pytest.mark.parametrize("name", ["seurat4.rds", "sce.rds"])
def test_older_seurat_objects_and_single_cell_experiments(name):
    rna, prot = (adata.to_df() for adata in ts.read(FOLDER / name).mod.values())
    sums = [[t.to_numpy().sum(), t[f].sum(), t.iloc[6].sum()] for t, f in ((rna, "CD4"), (prot, "PD-1"))]
    assert sums == [[108077, 542, 244], [84305, 6154, 295]]  # as R gives them


@pytest.mark.parametrize("name", ["read10x.rds", "one_assay.rds"])
def test_the_list_of_read10x_and_the_assay_that_seurat_makes_of_it(name):
    assert_both(ts.read(FOLDER / name))


def test_a_list_is_read_by_its_names_whatever_the_order_and_orientation():
    assert_both(mdata := ts.read(FOLDER / "study.rda"))
    assert_annotations(mdata.obs)


def test_members_choose_what_names_do_not_show():
    with pytest.raises(ValueError, match=r"members=\{'rna': 'x', 'prot': 'y'\}"):
        ts.read(FOLDER / "custom.rds")
    with pytest.raises(ValueError, match="no matrix, data frame or experiment called 'w'"):
        ts.read(FOLDER / "custom.rds", members={"rna": "w"})
    assert_both(mdata := ts.read(FOLDER / "custom.rds", members={"rna": "x", "prot": "y", "obs": "z"}))
    assert_annotations(mdata.obs)
    with pytest.raises(ValueError, match=r"members=\{'rna': 'a'\}"):
        ts.read(FOLDER / "samples.rds")
    assert_counts(ts.read(FOLDER / "samples.rds", members={"rna": "b"})["prot"], ADT[6:])


def test_plain_matrices_and_labels_in_files_of_their_own():
    mdata = ts.read(FOLDER / "rna.rds", FOLDER / "adt.rds", labels=FOLDER / "labels.rds")
    assert_counts(mdata["rna"], RNA)
    assert_counts(mdata["prot"], ADT.mask(ADT == 11))
    assert_annotations(mdata.obs)
    mdata = ts.read(FOLDER / "read10x.rds", labels=FOLDER / "idents.rds")
    assert list(mdata.obs["cell_type"][5:7]) == [
        "first",
        "second",
    ]


@pytest.mark.parametrize(("name", "message"), [("rna.rds", "single table"), ("rna_only.rds", "no assay of antibodies")])
def test_rna_alone_is_a_query_but_no_reference(name, message):
    with open_backed(FOLDER / name) as opened:
        assert_counts(opened.data, RNA)
    assert_counts(ts.read(FOLDER / name)["rna"], RNA)
    with pytest.raises(ValueError, match=message), open_input(FOLDER / name):
        pass


@pytest.mark.parametrize("name", ["columns.rds", "columns_ascii.rds", "columns_native.rds"])
def test_columns_have_the_values_that_r_shows_or_are_named(name):
    with pytest.warns(UserWarning, match="'nested', 'pair' of"):
        mdata = ts.read(FOLDER / name)
    assert_counts(mdata["rna"], RNA)
    shown = pd.read_csv(FOLDER / "columns_shown.csv", dtype=str, encoding="utf-8")
    assert list(mdata.obs) == list(shown)
    for column in shown:
        assert list(labels_as_text(mdata.obs[column])) == list(labels_as_text(shown[column])), column


def test_layers_that_are_split_by_a_sample_called_custom():
    assert_both(ts.read(FOLDER / "split_custom.rds"))


def test_seurat_2_gives_the_cells_that_it_kept():
    mdata = ts.read(FOLDER / "seurat2.rds")
    assert_counts(mdata["rna"], RNA[:1:-1])
    assert_counts(mdata["prot"], ADT[:1:-1])
    assert list(mdata.obs["ident"]) == ["T", "B"] * 5
    assert list(mdata.obs["nUMI"]) == list(RNA[:1:-1].sum(axis=1))
    np.testing.assert_array_equal(mdata["rna"].obsm["X_umap"], NUMBERS[:1:-1] * [0.5, -0.5])


def test_an_experiment_whose_assays_are_in_a_reference_class():
    mdata = ts.read(FOLDER / "old_sce.rds")
    assert_counts(mdata["rna"], RNA)
    assert list(mdata.obs["batch"]) == ["a"] * 5 + ["b"] * 7
    np.testing.assert_array_equal(mdata["rna"].obsm["X_umap"], NUMBERS * [0.5, -0.5])


def test_an_experiment_whose_assays_were_given_as_an_environment():
    assert_counts(ts.read(FOLDER / "old_assays.rds")["rna"], RNA)


UMAP = pd.DataFrame(NUMBERS * [0.5, -0.5], CELLS, ["a", "b"])
SECOND = RNA.rename(lambda cell: f"other{cell}")


@pytest.mark.parametrize(
    ("members", "has_proteins", "note"),
    [
        ({"umap": UMAP, "counts": RNA}, False, ""),
        ({"x": RNA, "tsne": UMAP.abs().set_axis(["tSNE_1", "tSNE_2"], axis=1)}, False, ""),
        ({"data": np.log1p(RNA), "counts": RNA, "topics": UMAP.abs() / 7}, False, ""),
        ({"counts": RNA, "adt": ADT, "umap": UMAP}, True, ""),
        ({"cite": {"counts": RNA, "umap": UMAP}}, False, ""),
        ({"adt": {"data": np.log1p(ADT), "counts": ADT}, "rna": {"data": np.log1p(RNA), "counts": RNA}}, True, ""),
        ({"counts": RNA, "y": ADT}, False, "members={'rna': 'counts', 'prot': 'y'}"),
        ({"counts": RNA, "held_out": SECOND}, False, "and not 'held_out'"),
    ],
)
def test_the_member_called_counts(members, has_proteins, note, tmp_path, caplog):
    mdata = ts.read(save_rds(members, tmp_path / "a.rds"))
    assert_counts(mdata["rna"], RNA)
    assert list(mdata.mod) == ["rna", "prot"][: 1 + has_proteins]
    if has_proteins:
        assert_counts(mdata["prot"], ADT)
    assert note in caplog.text if note else not caplog.text


@pytest.mark.parametrize("names", [("a", "b"), ("rna_seq", "cite_seq"), ("rna", "stimulated")])
def test_a_second_sample_is_neither_passed_over_nor_offered_as_the_proteins(names, tmp_path):
    members = dict(zip(names, (RNA, SECOND), strict=True)) | {"umap": UMAP}
    with pytest.raises(ValueError, match=rf"members=\{{'rna': '{names[0]}'\}}"):
        ts.read(save_rds(members, tmp_path / "a.rds"))


def test_the_commands_read_a_batch():
    with open_input(FOLDER / "analysed.rds") as source:
        assert_counts(source.load("batch", "s2")["prot"], ADT[1::2])


def test_a_matrix_on_disk_is_refused_with_the_way_out():
    with pytest.raises(ValueError, match=r"'RNA' is a MatrixDir of BPCells.*as\(counts, 'dgCMatrix'\)"):
        ts.read(FOLDER / "on_disk.rds")


def test_long_vectors_are_read_in_blocks_and_only_if_they_fit(monkeypatch):
    monkeypatch.setattr(_r_parser, "_BLOCK", 25)
    monkeypatch.setattr(_r_sizes, "_UNCHECKED_BYTES", 25)
    assert_both(ts.read(FOLDER / "read10x.rds"))
    monkeypatch.setattr(_limits, "available_memory", lambda: 100)
    with pytest.raises(MemoryError, match="DietSeurat"):
        ts.read(FOLDER / "read10x.rds")


@pytest.mark.parametrize("share", [0.1, 0.5, 0.99])
def test_a_file_that_is_cut_short(share, tmp_path):
    content = gzip.decompress((FOLDER / "merged.rds").read_bytes())
    (tmp_path / "a.rds").write_bytes(content[: int(share * len(content))])
    with pytest.raises(ValueError, match="truncated"):
        ts.read(tmp_path / "a.rds")
