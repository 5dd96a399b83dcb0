import json
import zipfile
from dataclasses import replace
from io import BytesIO
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from scipy import sparse
from support.toy import GENES, predict

import tmtl.sc as ts
from tmtl.model import _file, read_model

DATA = Path(__file__).parents[1] / "fixtures" / "models"


@pytest.fixture
def saved(trained, tmp_path):
    trained.save(tmp_path / "model.tmtl")
    return tmp_path / "model.tmtl"


def rewrite(path, name, change):
    with zipfile.ZipFile(path) as archive:
        members = {member: archive.read(member) for member in archive.namelist()}
    members[name] = change(members[name])
    with zipfile.ZipFile(path, "w") as archive:
        for member, content in members.items():
            archive.writestr(member, content)


def test_a_saved_model_predicts_the_same(trained, saved, query):
    loaded = read_model(saved)
    before, after = (predict(model, query) for model in (trained, loaded))
    for name in ("values", "domain", "confidence", "novel"):
        np.testing.assert_array_equal(getattr(before, name), getattr(after, name))
    np.testing.assert_array_equal(loaded.scores.radii(0.9), trained.scores.radii(0.9))
    assert loaded.info == trained.info


def test_the_file_holds_no_cell(cells, trained, saved):
    with np.load(saved, allow_pickle=False) as arrays:
        assert all(len(cells.types) not in arrays[name].shape for name in arrays if name != "model.json")
    assert trained.imputer.prototypes.sizes.min() >= 10


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b"cell,CD3\n",
        lambda b: b[: len(b) // 2],
        lambda b: b[:-90_000] + b"\xff" * 9 + b[-89_991:],
    ],
)
def test_a_damaged_file_is_refused(saved, damage):
    saved.write_bytes(damage(saved.read_bytes()))
    with pytest.raises(ValueError, match=r"model\.tmtl is damaged, or is not a tmtl model"):
        read_model(saved)


def test_a_pickle_is_not_loaded(saved):
    np.save(content := BytesIO(), np.array([{}], dtype=object))
    rewrite(saved, "ceiling.npy", lambda _: content.getvalue())
    with pytest.raises(ValueError, match="allow_pickle"):
        read_model(saved)


@pytest.mark.parametrize(
    ("change", "message"),
    [({"format_version": 99}, "version 99.*Upgrade tmtl"), ({"proteins": ["CD0"]}, "differ in size")],
)
def test_a_later_or_inconsistent_file_is_refused(saved, change, message):
    rewrite(saved, "model.json", lambda text: json.dumps(json.loads(text) | change))
    with pytest.raises(ValueError, match=message):
        read_model(saved)


def test_a_failed_save_keeps_the_earlier_file(trained, saved, monkeypatch):
    def fail(*_, **__):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="No space"):
        trained.save(saved)
    assert (saved.read_bytes(), list(saved.parent.iterdir())) == (before, [saved])


def test_a_file_of_format_1_predicts_as_it_did():
    """The model was adapted once, on simulated cells. Neither file may be written again."""
    model = read_model(DATA / "format_1.tmtl")
    with np.load(DATA / "format_1.npz") as expected:
        counts = sparse.csr_matrix(expected["counts"], dtype=np.float32)
        predicted = model.predict(counts, model.fit_alignment(counts, np.ones(counts.shape[1], bool), align=False))
        np.testing.assert_allclose(model.scores.radii(0.9)[predicted.domain], expected["radii"], atol=1e-4)
        for name in ("values", "confidence"):
            np.testing.assert_allclose(getattr(predicted, name), expected[name], atol=1e-4)
        assert list(model.domains[predicted.domain]) == list(expected["domain"])
        np.testing.assert_array_equal(predicted.novel, expected["novel"])
        np.testing.assert_array_equal(model.scores.domain_pearson, expected["domain_pearson"])
    assert (model.info["n_cells"], model.info["base"]["n_cells"]) == (60, 300)


def as_bytes(array):
    np.save(content := BytesIO(), array)
    return content.getvalue()


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        ("mixture/intercepts", lambda array: array * np.nan, "not finite"),
        ("network0/first", lambda array: array[:-1], "differ in size"),
        ("atlas/rates", np.ravel, "differ in size"),
        ("atlas/domains", lambda array: array + 99, "no cell type"),
        ("features/scale", lambda array: -array, "not positive"),
    ],
)
def test_arrays_of_wrong_values_or_shapes_are_refused(saved, member, change, message):
    rewrite(saved, f"{member}.npy", lambda content: as_bytes(change(np.load(BytesIO(content)))))
    with pytest.raises(ValueError, match=f"damaged.*{message}"):
        read_model(saved)


def test_a_file_over_the_limit_is_refused_unread(saved, monkeypatch):
    monkeypatch.setattr(_file, "MAX_MODEL_BYTES", 1000)
    with pytest.raises(ValueError, match="unpacks to more than"):
        read_model(saved)


def test_optional_parts_may_be_absent(trained, saved):
    replace(trained, calls=None).save(saved)
    loaded = read_model(saved)
    assert loaded.calls is None
    np.testing.assert_array_equal(loaded.stains.weights, trained.stains.weights)


def test_a_file_of_format_2_predicts_as_it_did():
    """The model is of two simulated studies, and has every optional part. Neither file may be written again."""
    model = read_model(DATA / "format_2.tmtl")
    with np.load(DATA / "format_2.npz") as expected:
        query = AnnData(expected["counts"], var=pd.DataFrame(index=GENES))
        predicted = ts.tl.predict(query, model, align=False)
        np.testing.assert_allclose(predicted.X, expected["values"], atol=1e-4)
        np.testing.assert_allclose(predicted.layers["positive"], expected["positive"], atol=0.02)
        np.testing.assert_allclose(predicted.layers["signal"], expected["signal"], atol=1e-3)
        assert list(predicted.obs["tmtl_domain"]) == list(expected["domain"])
        np.testing.assert_array_equal(predicted.var["pearson"], expected["pearson"])
        np.testing.assert_allclose(model.scores.radii(0.9), expected["radii"], rtol=1e-5)
        np.testing.assert_array_equal(model.stains.weights, expected["stains"])
        stored = [name.split("/") for name in expected if "/" in name]
        for part, name in stored:
            np.testing.assert_array_equal(getattr(getattr(model, part), name), expected[f"{part}/{name}"])
    assert {part for part, _ in stored} == {"residuals", "samples", "silent_genes"}


def test_a_file_of_format_3_predicts_as_it_did():
    """The model has own genes and was adapted once, on simulated cells. Neither file may be written again."""
    model = read_model(DATA / "format_3.tmtl")
    with np.load(DATA / "format_3.npz") as expected:
        query = AnnData(expected["counts"], var=pd.DataFrame(index=expected["genes"]))
        predicted = ts.tl.predict(query, model, align=False)
        np.testing.assert_allclose(predicted.X, expected["values"], atol=1e-4)
        np.testing.assert_allclose(predicted.layers["positive"], expected["positive"], atol=0.021)
        np.testing.assert_allclose(predicted.obsm["tmtl_probabilities"], expected["probabilities"], atol=1e-4)
        for name in ("samples", "failed"):
            np.testing.assert_array_equal(getattr(model.stains, name), expected[name])
    assert list(model.further_genes) == ["TIGIT"]
    assert model.imputer.keeps_base_types
