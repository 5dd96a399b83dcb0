"""`ts.tl.train` on a mapping of studies, `tmtl train --studies`, and the ready model."""

import anndata
import mudata
import numpy as np
import pytest
from support.commands import tmtl
from support.imputation import measured
from support.study import write

import tmtl.sc as ts
from tmtl.model import READY_MODELS

ANTIGENS = ["CD3", "CD4", "CD8", "CD14", "CD19", "CD279", "CD56"]


def study(mdata, proteins, **obs):
    prot = mdata["prot"].copy()
    prot.var_names = proteins
    result = mudata.MuData(
        {"rna": anndata.AnnData(mdata["rna"].X.copy(), mdata.obs[[]], mdata["rna"].var[[]]), "prot": prot}
    )
    for name, values in obs.items():
        result.obs[name] = np.asarray(values)
    return result


@pytest.fixture(scope="module")
def studies(batches):
    first, second = batches.values()
    spellings = ["CD3_TotalSeqB", "CD4.1", "CD8a", "AB_CD14", "CD19-1", "PD-1", "Hashtag_1", "CD45RA"]
    return {
        "a": study(
            first, [*ANTIGENS, "IgG1_control"], cell_type=first.obs["cell_type"], run=np.arange(first.n_obs) % 2
        ),
        "b": study(second, spellings, label=second.obs["cell_type"].astype(str).str.replace(" ", ".")),
    }


@pytest.fixture(scope="module")
def joint(studies):
    given = {"a": studies["a"], "b": {"data": studies["b"], "domain_key": "label"}}
    return ts.tl.train(given, batch_key="run", progress=False)


def test_proteins_are_named_by_antigen_without_controls_and_hashtags(joint, batches, expected):
    assert list(joint.proteins) == [*ANTIGENS, "CD45RA"]
    assert joint.info["studies"]["b"]["antigens"]["PD-1"] == "CD279"
    assert joint.info["cell_types"]["b"]["CD4.T"] == ["CD4 T"]
    predicted = ts.tl.predict(batches["B2"]["rna"], joint).to_df()
    truth = measured(batches["B2"])
    ours, alone = (table.set_axis(truth.columns, axis=1).corrwith(truth)[:6] for table in (predicted, expected.to_df()))
    assert ours.mean() > alone.mean()


def test_the_scores_count_each_proteins_stains(joint):
    assert list(joint.stains.batches) == ["a 0", "a 1", "b"]
    scores = ts.get.protein_scores(joint).drop_duplicates("protein").set_index("protein")
    assert scores.loc[["CD3", "CD56", "CD45RA"], "n_stains"].tolist() == [3, 2, 1]
    assert scores.loc["CD45RA", "failed_stains"] == ""


def test_the_command_gives_the_same_model(studies, joint, batches, tmp_path):
    for name, mdata in studies.items():
        write(mdata, tmp_path / f"{name}.h5mu")
    (tmp_path / "list.toml").write_text('studies = ["a.h5mu", { input = "b.h5mu", domain-key = "label" }]')
    assert tmtl("train", "--studies", tmp_path / "list.toml", "--batch-key", "run", "--out", tmp_path / "m.tmtl") == 0
    ours, theirs = (ts.tl.predict(batches["B2"]["rna"], model).X for model in (tmp_path / "m.tmtl", joint))
    np.testing.assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('input = "a.h5mu"', "must hold a list"),
        ('studies = ["x/a.h5mu", "y/a.h5mu"]', "two studies called 'a'"),
        ('[[studies]]\ninput = "a.h5mu"\nbatchkey = "run"', "Did you mean 'batch_key'"),
        ('[[studies]]\ninput = "a.h5mu"\nexclude_proteins = 3', "must be a list"),
        ('studies = ["absent.h5mu", "b.h5mu"]', "absent.h5mu"),
    ],
)
def test_a_bad_list_is_refused(text, message, tmp_path, capsys):
    (tmp_path / "list.toml").write_text(text)
    assert tmtl("train", "--studies", tmp_path / "list.toml", "--out", tmp_path / "m.tmtl") == 1
    assert message in capsys.readouterr().err
    assert not (tmp_path / "m.tmtl").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"batch_key": "site"}, "No study has the column 'site'"),
        ({"exclude_proteins": ["CD999"]}, "there is no 'CD999'"),
        ({"cell_types": {"CD4_T": "T"}}, "there is no 'CD4_T'"),
        ({"layer": "absent"}, "In the study 'a'"),
        ({"base": "human_immune"}, "adapts a model to one study"),
    ],
)
def test_options_that_apply_to_no_study_are_refused(studies, options, message):
    with pytest.raises((KeyError, ValueError), match=message):
        ts.tl.train(studies, progress=False, **options)


def test_a_mapping_of_one_study_keeps_its_names(studies):
    model = ts.tl.train({"b": studies["b"]}, "label", cell_types={"CD4.T": "T", "CD8.T": "T"}, progress=False)
    assert list(model.proteins) == list(studies["b"]["prot"].var_names)
    assert list(model.domains) == ["Monocyte", "T"]


def test_the_ready_model_is_small_and_its_card_describes_it():
    model, path = ts.load_model("human_immune"), READY_MODELS["human_immune"]
    card = path.with_suffix(".md").read_text(encoding="utf-8")
    assert path.stat().st_size <= 10e6
    assert len(model.proteins) >= 200
    assert all(f"| {name} |" in card for name in (*model.proteins, *model.info["studies"]))
    assert model.imputer.prototypes.sizes.min() >= 10


def test_the_ready_model_predicts_a_study_that_it_has_not_seen(real_data_dir):
    blood = ts.read(real_data_dir / "formats" / "1K_pbmc_citeseq.h5")  # none of its studies
    predicted = ts.tl.predict(blood)
    scores = ts.tl.evaluate(predicted, blood)
    assert scores.loc[["CD3", "CD4", "CD14", "CD19"], "pearson"].min() > 0.7
