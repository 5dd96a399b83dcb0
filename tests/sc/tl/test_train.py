"""`ts.tl.train` and `ts.load_model`."""

import hashlib

import numpy as np
import pytest
from support.imputation import PROTEINS, TYPES, assert_same, combined, correlation, ensembl, ridge_correlation
from support.stained_blood import blood
from support.study import copy, subset

import tmtl.sc as ts
from tmtl.sc.tl import _load_model

pytestmark = pytest.mark.filterwarnings("error::UserWarning:.*test_train")


def train(reference, *arguments, **options):
    return ts.tl.train(reference, *arguments, progress=False, **options)


def test_one_anndata_gives_the_same_model_and_is_not_changed(batches, query, expected):
    reference = combined(batches["B1"])
    before = reference.copy()
    assert_same(ts.tl.predict(query, train(reference)), expected)
    assert (reference.X != before.X).sum() == 0
    assert reference.obs.equals(before.obs)
    assert reference.var.equals(before.var)
    assert not reference.uns


def test_without_labels_it_clusters_and_says_so(batches, query):
    reference = copy(batches["B1"])
    del reference.obs["cell_type"]
    with pytest.raises(KeyError, match="cell_type"):
        train(reference, "cell_type")
    with pytest.warns(UserWarning, match=r"no labels.*clustered into \d+ groups"):
        model = train(reference)
    assert correlation(ts.tl.predict(query, model), batches["B2"]) > ridge_correlation(batches) - 0.1


def test_small_types_are_named_and_a_gene_panel_is_all_that_a_query_needs(batches, query):
    reference, panel = copy(batches["B1"]), query.var_names[::2]
    reference.obs["cell_type"] = ["DC"] * 3 + list(reference.obs["cell_type"][3:])
    with pytest.warns(UserWarning, match="too small.*'DC' by"):
        model = train(reference, genes=panel, exclude_proteins=["ADT8"])
    assert (sorted(model.domains), list(model.proteins)) == (TYPES, PROTEINS[:-1])
    assert_same(ts.tl.predict(query[:, panel], model), ts.tl.predict(query, model))


@pytest.fixture
def pilot(batches):
    return subset(batches["B2"], slice(0, 120))


def test_a_pilots_genes_and_proteins_are_matched_to_the_bases(pilot, model, model_file, query):
    expected = ts.tl.predict(query, train(pilot, base=model))
    pilot["rna"].var = pilot["rna"].var[[]].set_axis(ensembl(".2"))
    pilot.mod["rna"] = pilot["rna"][:, ::-1].copy()
    pilot["prot"].var_names = pilot["prot"].var_names.str.lower() + "_TotalSeqB"
    adapted = train(pilot, base=model_file)
    assert list(adapted.proteins) == PROTEINS
    assert_same(ts.tl.predict(query, adapted), expected)


def test_a_pilot_that_is_named_another_way_is_not_adapted_to_in_silence(pilot, model):
    pilot["prot"].var_names = "other " + pilot["prot"].var_names
    with pytest.warns(UserWarning, match="shares no protein"):
        assert len(train(pilot, base=model).proteins) == 16
    pilot["rna"].var = pilot["rna"].var[[]].set_axis(pilot["rna"].var_names.str.capitalize())
    with pytest.raises(ValueError, match=r"pilot lacks.*letter case"):
        train(pilot, base=model)


def test_wrong_kinds_of_argument_are_named(batches, tmp_path):
    with pytest.raises(TypeError, match="`base` must be a model"):
        train(batches["B1"], base=batches["B2"])
    with pytest.raises(TypeError, match=r"ts\.read"):
        train("reference.h5mu")
    with pytest.raises(FileNotFoundError, match="liu2021_pbmc"):
        ts.load_model(tmp_path / "liu2021")


@pytest.fixture
def manifest(batches, tmp_path, monkeypatch):
    (data := tmp_path / "data").mkdir()
    monkeypatch.setenv("TMTL_DATA_DIR", str(data))
    monkeypatch.setenv("TMTL_CACHE_DIR", str(tmp_path / "cache"))
    adata = combined(subset(batches["B1"], slice(0, 240)))
    adata.obs = adata.obs[["cell_type"]].set_axis(["kind"], axis=1).assign(lot=np.tile(["x", "y"], 120))
    adata.var_names = [*adata.var_names[:-1], "IgG1Kiso"]
    adata.write_h5ad(data / "toy.h5ad")
    checksum = hashlib.sha256((data / "toy.h5ad").read_bytes()).hexdigest()
    (path := tmp_path / "toy.toml").write_text(
        f'title = "Toy"\ncitation = "Simulated."\nverified = true\nfile = "toy.h5ad"\nsha256 = "{checksum}"\n'
        '[keys]\ncell_type = "kind"\nbatch = "lot"\n'
    )
    return path


def test_a_data_set_is_trained_once_and_again_if_its_cache_is_damaged_or_outdated(manifest, tmp_path, monkeypatch):
    model = ts.load_model(manifest, progress=False)
    assert (sorted(model.domains), list(model.proteins)) == (TYPES, PROTEINS[:-1])
    assert sorted(model.info["batches"]) == ["x", "y"]
    assert [path.name for path in (tmp_path / "data").iterdir()] == ["toy.h5ad"]
    (cached,) = (tmp_path / "cache").rglob("*.tmtl")

    calls = []
    monkeypatch.setattr(_load_model, "train_on_one", lambda *_, **__: calls.append(1) or model)
    assert list(ts.load_model(manifest).genes) == list(model.genes)
    assert not calls
    cached.write_bytes(cached.read_bytes()[:-100])
    for _ in range(2):
        ts.load_model(manifest)
    assert len(calls) == 1
    monkeypatch.setattr("tmtl.sc._model._defaults.__version__", "99")
    ts.load_model(manifest)
    assert len(calls) == 2


def test_a_cache_that_cannot_be_written_still_gives_the_model(manifest, model, tmp_path, monkeypatch):
    (tmp_path / "cache").write_text("a file")
    monkeypatch.setattr(_load_model, "train_on_one", lambda *_, **__: model)
    with pytest.warns(UserWarning, match="TMTL_CACHE_DIR"):
        assert ts.load_model(manifest) is model


def test_an_adapted_model_credits_the_cells_and_the_studies_of_its_base(batches, pilot, query):
    base = train(batches["B1"], source={"data_set": "first", "citation": "A simulated study"})
    about = ts.tl.predict(query, train(pilot, base=base)).uns["tmtl"]["model"]
    assert (about["name"], about["n_cells"]) == ("first (adapted)", batches["B1"].n_obs + pilot.n_obs)
    assert (list(about["studies"]), list(about["citations"])) == (["first"], ["A simulated study"])


def test_a_pilot_is_not_told_of_its_bases_failed_stains(caplog):
    cells = blood(1200)
    cells["rna"].obs["donor"] = np.repeat(["first", "second"], 600)
    cells["prot"].X[:600, cells["prot"].var_names.get_loc("CD19")] = np.random.default_rng(0).poisson(4.5, 600)
    base = train(cells, sample_key="donor", exclude_proteins="IgG1 isotype")
    assert "'CD19' in 'first'" in caplog.text
    caplog.clear()
    train(blood(300, seed=2), base=base, exclude_proteins="IgG1 isotype")
    assert "'first'" not in caplog.text
