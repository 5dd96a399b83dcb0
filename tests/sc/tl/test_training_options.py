"""Every option of `train` is used or refused, alike for one study and for several."""

from contextlib import ExitStack

import pytest
from support.forms import as_mudata, save, tables

import tmtl.sc as ts
from tmtl.cli._study_list import open_studies, read_study_list
from tmtl.sc.tl import _training
from tmtl.sc.tl._training_options import ReferenceOptions, with_own_options


@pytest.fixture(scope="module")
def halves():
    rna, prot, obs = tables()
    return [as_mudata(rna[start::2], prot[start::2], obs[start::2]) for start in (0, 1)]


def references(studies, **shared):
    return _training.read_studies(with_own_options(studies, ReferenceOptions(**shared)))[0]


@pytest.mark.parametrize("key", ["domain_key", "batch_key", "sample_key"])
def test_a_misspelt_shared_key_is_refused_beside_a_studys_own(key, halves):
    with pytest.raises(KeyError, match="No study has the column 'misspelt'"):
        ts.tl.train({"a": {"data": halves[0], key: "batch"}, "b": halves[1]}, **{key: "misspelt"})


def test_a_study_that_lacks_a_shared_key_is_named(halves, caplog):
    lacking = as_mudata(obs=tables()[2][["cell_type"]])
    found = references({"a": halves[0], "b": lacking}, batch_key="batch")
    assert (set(found["a"].batches), found["b"].batches) == ({"B1", "B2"}, None)
    assert "'b' have no column 'batch'" in caplog.text


def test_a_studys_own_cell_types_must_be_its_own(halves):
    other = as_mudata(obs=tables()[2].assign(cell_type="NK"))
    with pytest.raises(KeyError, match="In the study 'a': cell_types: there is no 'NK'"):
        references({"a": {"data": halves[0], "cell_types": {"NK": "ILC"}}, "b": other})


def test_one_name_is_not_split_into_letters(halves):
    first, second, *others = tables()[1]
    found = references({"a": {"data": halves[0], "exclude_proteins": second}}, exclude_proteins=first)
    assert list(found["a"].proteins) == list(ts.get.antibodies(others)["antigen"])


def test_none_matches_nothing_in_another_study_or_in_a_query(halves):
    found = references({"a": halves[0], "b": halves[1]}, antibodies={"CD4": None})
    names = [found[study].proteins[0] for study in "ab"]
    assert names == ["CD4 (unmatched in a)", "CD4 (unmatched in b)"]
    assert ts.get.antibodies(["CD4", *names])["antigen"].is_unique


def test_the_antibodies_of_one_study_name_its_proteins(halves):
    names = list(tables()[1])
    model = ts.tl.train(halves[0], antibodies={names[1]: "PD-1", names[2]: "CD4", names[3]: None}, progress=False)
    assert list(model.proteins) == ["CD4", "PD-1", "CD4-1", f"{names[3]} (unmatched)", *names[4:]]
    assert list(ts.get.antibodies(model.proteins[:3])["antigen"]) == ["CD4", "CD279", "CD4"]


def test_the_commands_flags_serve_a_list_of_studies(halves, tmp_path):
    save(halves[0], tmp_path / "a.h5mu")
    labels = halves[0].obs[[]].assign(mine="caf\u00e9")
    labels.to_csv(tmp_path / "labels.csv", index_label="barcode", encoding="mac_roman")
    (tmp_path / "s.toml").write_text('[[studies]]\ninput = "a.h5mu"\nlabels = "labels.csv"\nexclude_proteins = "CD4"')
    with ExitStack() as stack:
        study = open_studies(read_study_list(tmp_path / "s.toml"), stack, {"encoding": "mac_roman"})[0]["a"]
    assert set(study["data"].obs["mine"]) == {"caf\u00e9"}
    assert study["exclude_proteins"] == ["CD4"]
