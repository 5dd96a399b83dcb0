"""``tmtl evaluate``, ``tmtl differential`` and ``--report``, on simulated donors."""

import anndata
import numpy as np
import pandas as pd
import pytest
from support.commands import Page, error_line, snapshot, tmtl
from support.conditions import CHANGED, cohort

import tmtl.sc as ts

MARKUP, FORMULA = "<script>$\\x$</script>", "=P03"
DESIGN = ["--condition", "condition", "--reference", "control", "--sample-key", "donor"]


def awkward(mdata):
    """With a marker of each type, whose stain has two modes, and with names that must stay text."""
    prot, types = mdata["prot"], mdata.obs["cell_type"]
    prot.X[:, -3:] *= 1 + 50 * np.eye(3, dtype=np.float32)[types.cat.codes]
    prot.var_names = prot.var_names.str.replace("P03", FORMULA).str.replace("P23", MARKUP)
    adata = anndata.concat({"GEX": mdata["rna"], "ADT": prot}, axis=1, label="feature_types")
    adata.obs = mdata.obs.assign(cell_type=types.cat.rename_categories({"NK": MARKUP}))
    return adata


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cohort")
    reference = awkward(cohort(16, n_cells=90, seed=99))
    ts.tl.train(reference, batch_key="batch", sample_key="donor", progress=False).save(folder / "model.tmtl")
    awkward(cohort(20, n_cells=60, effects=["shared"], size=3))[:, 3:].copy().write_h5ad(folder / "a&b.h5ad")
    arguments = ["--model", folder / "model.tmtl", "--out", folder / "predicted.h5ad"]
    assert tmtl("predict", folder / "a&b.h5ad", *arguments, "--report", folder / "report.html") == 0
    return folder


def require_self_contained_text(page):
    assert not {tag for tag, _ in page.tags} & {"script", "link", "iframe"}
    links = [attributes[name] for _, attributes in page.tags for name in ("src", "href") if name in attributes]
    assert all(link.startswith(("#", "data:image/png")) for link in links)
    assert any(link.startswith("data:") for link in links)
    assert MARKUP in page.text
    assert "a&b.h5ad" in page.text


def listed(page, heading, next_heading):
    return page.text.partition(heading)[2].partition(next_heading)[0].split()


def test_the_report_of_a_prediction(files):
    page, predicted = Page(files), anndata.read_h5ad(files / "predicted.h5ad")
    require_self_contained_text(page)
    assert "Missing genes (3) G000 G001 G002" in page.text
    assert f"{predicted.obs['tmtl_novel'].sum()} cell" in page.text
    for name, n_cells in predicted.obs["tmtl_domain"][~predicted.obs["tmtl_novel"]].value_counts().items():
        assert f"{name} {n_cells} {n_cells / 1200:.1%}" in page.text
    expected = predicted.var["expected_pearson"]
    assert {*listed(page, "Trust (", "Use with care")} & {*expected.index} == {*expected.index[expected >= 0.7]}
    assert {*listed(page, "Do not trust (", "Each protein")} & {*expected.index} == {*expected.index[expected < 0.4]}
    assert "Levels of 24 surface proteins were predicted from the RNA counts of 1,200 cells" in page.text


def test_the_report_has_the_warnings_also_beside_a_csv_file(files, tmp_path):
    arguments = ["--model", files / "model.tmtl", "--out", tmp_path / "out.csv", "--report", tmp_path / "report.html"]
    assert tmtl("predict", files / "a&b.h5ad", *arguments, "--domain-key", "donor") == 0
    assert "knows none of the labels in 'donor'" in Page(tmp_path).text


def test_evaluate_writes_what_the_function_gives(files, tmp_path):
    arguments = ["--model", files / "model.tmtl", "--out", tmp_path / "s.csv", "--report", tmp_path / "report.html"]
    assert tmtl("evaluate", files / "a&b.h5ad", *arguments, "--groupby", "cell_type") == 0
    inputs = (anndata.read_h5ad(files / name) for name in ("predicted.h5ad", "a&b.h5ad"))
    expected, written = ts.tl.evaluate(*inputs, groupby="cell_type"), pd.read_csv(tmp_path / "s.csv")
    assert written["protein"].tolist() == [f"'{name}" if name == FORMULA else name for name in expected.index]
    numbers = expected.select_dtypes("number")
    np.testing.assert_allclose(written[numbers.columns], numbers, atol=1e-4)
    require_self_contained_text(page := Page(tmp_path))
    well_predicted = {*listed(page, "Well predicted (", "Partly predicted (")} & {*expected.index}
    assert well_predicted == {*expected.index[expected["verdict"] == "well predicted"]} != {*expected.index}


def test_evaluate_prints_the_scores_without_a_file(files, capsys):
    assert tmtl("evaluate", files / "a&b.h5ad", "--model", files / "model.tmtl") == 0
    assert any(line.startswith("P00") and "well predicted" in line for line in capsys.readouterr().out.splitlines())


def test_differential_writes_what_the_function_gives(files, tmp_path):
    for _ in range(2):  # its own table may be replaced
        options = ["--covariates", "batch", "--groupby", "cell_type", "--out", tmp_path / "table.csv"]
        assert tmtl("differential", files / "predicted.h5ad", *DESIGN, *options) == 0
    options = {"reference": "control", "sample_key": "donor", "groupby": "cell_type", "covariates": ["batch"]}
    expected = ts.tl.differential(anndata.read_h5ad(files / "predicted.h5ad"), "condition", **options)
    written = pd.read_csv(tmp_path / "table.csv")
    np.testing.assert_allclose(written[["effect", "qvalue"]], expected[["effect", "qvalue"]], rtol=1e-6)
    assert {*written["protein"][written["qvalue"] < 0.05]} >= {*CHANGED, f"'{FORMULA}"} - {"P03"}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["differential", "a&b.h5ad", *DESIGN, "--layer", "adt", "--out", "table.csv"], "is not a layer"),
        (["differential", "model.tmtl", *DESIGN, "--out", "table.csv"], "is not a prediction"),
        (["differential", "predicted.h5ad", *DESIGN, "--out", "predicted.h5ad"], "must name a .csv file"),
        (["differential", "predicted.h5ad", *DESIGN, "--reference", "HC", "--out", "t.csv"], "--reference HC is not"),
        (["evaluate", "a&b.h5ad", "--model", "model.tmtl", "--report", "a&b.h5ad"], "must name an .html"),
        (["evaluate", "a&b.h5ad", "--model", "model.tmtl", "--out", "s.csv", "--report", "no/page.html"], "no/page"),
        (["evaluate", "a&b.h5ad", "--model", "model.tmtl", "--report", "other.html", "--groupby", "x"], "no column"),
    ],
)
def test_a_refused_command_changes_no_file(files, monkeypatch, capsys, arguments, message):
    monkeypatch.chdir(files)
    before = snapshot(files)
    assert tmtl(*arguments) == 1
    assert message in error_line(capsys)
    assert snapshot(files) == before
