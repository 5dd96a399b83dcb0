"""The page, and users' text in everything that is written."""

import base64
import csv
import io
import re
from dataclasses import replace

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.commands import QUICK, Page, csv_rows, read_result, saved, scores, simulated, tmtl

import tmtl.sc as ts
from tmtl.report import Results, draw_figures, render_page
from tmtl.runs import RunFolder, csv_bytes, file_stems


def test_the_page_is_complete_and_self_contained(reference):
    page = Page(reference)
    sections = [attributes["id"] for tag, attributes in page.tags if tag == "section"]
    assert sections == [
        "findings",
        "plots",
        "methods",
        "cell-types",
        "top-genes",
        "preprocessing",
        "convergence",
        "warnings",
        "provenance",
    ]
    links = [value for _, attributes in page.tags for name, value in attributes.items() if name in ("src", "href")]
    assert all(link.startswith(("#", "data:image/png;base64,")) for link in links)
    assert not re.search(r"<script|<link|url\(|@import", page.source)
    images = [base64.b64decode(link.partition(",")[2]) for link in links if link.startswith("data:")]
    assert images == [(reference / f"{name}_gain.png").read_bytes() for name in ("transfer", "correction")]

    assert f"{scores(reference).groupby('method')['relative_mse'].mean()['debiased']:.3f}" in page.text
    mdata = read_result(reference / "B1.h5mu")
    best = (
        ts.get.protein_scores(mdata).query("domain == 'CD8 T' and method == 'debiased'").nlargest(1, "pearson").iloc[0]
    )
    gene = ts.get.top_genes(mdata, "CD8 T", best["protein"], method="debiased").index[0]
    assert f"{best['protein']} {best['pearson']:.2f} {gene}" in page.text


@pytest.mark.parametrize(
    ("methods", "figures", "sentence"),
    [
        ({"fused": "pooled"}, ["compare_methods"], "cannot say what borrowing gained"),
        ({"fused": "fused", "debiased": "debiased"}, ["correction_gain"], "cannot say what borrowing gained"),
        ({"debiased": "adaptive", "target_only": "ridge"}, ["transfer_gain"], "adaptive was ahead of ridge"),
        ({"debiased": "since_removed", "target_only": "ridge"}, ["transfer_gain"], "since_removed was ahead of ridge"),
    ],
)
def test_any_methods_on_one_split(methods, figures, sentence, reference):
    folder = RunFolder.open(reference)
    batch = folder.batch("B1")
    kept = batch.scores[batch.scores["method"].isin(methods) & (batch.scores["split"] == 0)]
    run = replace(folder.run, options=folder.run.options | {"methods": list(methods.values()), "n_splits": 1})
    results = Results(run, [replace(batch, scores=kept.assign(method=kept["method"].map(methods)))])
    drawn = draw_figures(results, ["png"])
    assert [figure.name for figure in drawn] == figures
    assert sentence in render_page(results, drawn)


@pytest.mark.usefixtures("no_figures")
def test_warnings_and_non_convergence_reach_the_page(counts, out, capfd):
    flags = ["--batch", "B1", "--methods", "fused", "--solver", "paper", "--max-iter", 1, "--lambdas", 0.01]
    assert tmtl("run", counts, "--out", out, *QUICK, *flags) == 0
    assert re.fullmatch(r"tmtl: warning: .*did not converge.*\n", capfd.readouterr().err)
    text = Page(out).text
    assert "Not finished, and missing from these results: B2" in text
    assert "In B1, fused did not converge for" in text
    assert re.search(r"B1: \d+ of \d+ fits did not converge", text)


def test_names_stay_text(tmp_path, capfd):
    cell_types, batches = ["<script>alert(1)</script>", "=1+1", "../x"], ["../x", "@$\\bad{$ 細胞\x1b[2J" + "é" * 300]
    adata = simulated()
    for column, names in (("cell_type", cell_types), ("batch", batches)):
        adata.obs[column] = adata.obs[column].cat.rename_categories(names)
    adata.var_names = [f"<img src=x>{name}" for name in adata.var_names]
    path, out = saved(adata, tmp_path / "<b>.h5ad"), tmp_path / "inner" / "out"
    assert tmtl("run", path, "--out", out, *QUICK, "--methods", "pooled") == 0
    printed = capfd.readouterr()
    assert printed.err == ""
    assert "\x1b" not in printed.out

    assert list(out.parent.iterdir()) == [out]
    assert {frozenset(ts.get.scores(read_result(file))["domain"]) for file in out.glob("*.h5mu")} == {
        frozenset(cell_types)
    }
    page = Page(out)
    assert all(name in page.text for name in [*cell_types, *batches, "<img src=x>GENE", "<b>.h5ad"])
    assert not re.search("<script|<img src=x", page.source)
    for name in ("scores.csv", "summary.csv"):
        rows = csv_rows(out / name)
        assert {row["domain"] for row in rows} == {"<script>alert(1)</script>", "'=1+1", "../x"}
        assert {row["batch"].removeprefix("'") for row in rows} == set(batches)


@given(st.lists(st.text("=+-@'\" \t\r\n,;aé1", min_size=1), min_size=1))
def test_csv_text_is_never_a_formula_and_can_be_restored(names):
    content = csv_bytes(pd.DataFrame({"name": names, "value": -1.5})).decode()
    rows = list(csv.DictReader(io.StringIO(content, newline="")))
    assert not any(row["name"].lstrip().startswith(tuple("=+-@")) for row in rows if row["name"] not in ("+", "-"))
    assert [row["name"].removeprefix("'") for row in rows] == names
    assert {row["value"] for row in rows} == {"-1.5"}


def test_file_names_are_distinct_and_harmless():
    names = ["site1", "b1", "B1", "a/b", "a_b", "a b", "..", "", "-rf", "NUL", "é", "e\u0301", "x" * 300, "x" * 301]
    stems = file_stems(names)
    assert len({stem.lower() for stem in stems.values()}) == len(names)
    assert all(re.fullmatch(r"\w[\w-]{0,59}(\.[0-9a-f]{12})?", stem, re.ASCII) for stem in stems.values())
    assert (stems["site1"], stems["NUL"].partition(".")[0]) == ("site1", "NUL_")
    assert stems["a/b"] == "a_b.c14cddc033f6"  # the folder's format: the start of `printf a/b | sha256sum`
