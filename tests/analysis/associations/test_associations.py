"""`tl.associations`, its plot, its command and its part of the report."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from support.commands import Page, error_line, read_result, saved, simulated
from support.commands import tmtl as command

import tmtl.sc as ts
from tmtl.data import prepared_data
from tmtl.report import Results, render_page
from tmtl.runs import RunFolder

FIXTURES = Path(__file__).parents[2] / "fixtures"
EFFECT = 0.8


def planted(flavor="paper", n_batches=1):
    """Prepared simulated cells, whose first protein follows the first gene and whose others are noise."""
    mdata = ts.datasets.simulated(n_cells=900, n_genes=40, n_proteins=5, n_cell_types=3, n_batches=n_batches)
    ts.pp.prepare(mdata, flavor=flavor, min_protein_correlation=0)
    values = np.random.default_rng(0).normal(size=mdata["prot"].shape).astype(np.float32)
    values[:, 0] += EFFECT * prepared_data(mdata).X[:, 0]
    mdata["prot"].X = values
    return mdata


def hits(table):
    return set(table.query("qvalue <= 0.05")[["gene", "protein"]].itertuples(index=False, name=None))


def true_pair(mdata):
    prepared = prepared_data(mdata)
    return prepared.genes[0], prepared.proteins[0]


@pytest.fixture(scope="module")
def mdata():
    return planted()


@pytest.fixture(scope="module")
def table(mdata):
    return ts.tl.associations(mdata)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("flavor", ["paper", "full"])
def test_the_planted_gene_is_found_on_the_scale_of_the_coefficients(flavor):
    mdata = planted(flavor)
    prepared = prepared_data(mdata)
    table = ts.tl.associations(mdata, "cell_type", targets="CD4 T")
    assert not mdata.uns
    assert list(table) == [
        *("domain", "gene", "protein", "effect", "lower", "upper", "pvalue", "qvalue", "gene_qvalue", "testable")
    ]
    assert list(table["gene"].unique()) == list(prepared.genes)
    assert hits(table) == {true_pair(mdata)}
    assert set(table.query("gene_qvalue <= 0.05")["gene"]) == {prepared.genes[0]}

    ts.tl.tmtl(mdata, targets="CD4 T", methods="target_only", n_splits=1, progress=False)
    row = table.iloc[0]
    assert row["lower"] < EFFECT < row["upper"] < 1.3 * EFFECT
    fitted = ts.get.coefficients(mdata, "CD4 T", method="target_only").loc[true_pair(mdata)]
    assert row["effect"] == pytest.approx(fitted, rel=0.35)


def test_the_full_flavor_does_not_take_depth_for_genes_also_after_some_were_dropped():
    mdata = planted("full")
    mdata["rna"].var.loc[prepared_data(mdata).genes[3:], "tmtl_selected"] = False
    prepared = prepared_data(mdata)
    mdata["prot"].X[:, 1] += 10 * prepared.X[:, prepared.features.get_loc("(log genes detected)")]
    table = ts.tl.associations(mdata)
    assert hits(table) == {true_pair(mdata)}
    assert (table["upper"] - table["lower"]).groupby(table["protein"]).mean().pipe(lambda w: w.max() / w.min()) < 1.3


def test_a_targets_rows_do_not_depend_on_the_other_targets(mdata, table):
    alone = ts.tl.associations(mdata, targets=["CD8 T"])
    pd.testing.assert_frame_equal(alone, table.query("domain == 'CD8 T'").reset_index(drop=True))


def test_one_cell_type_needs_no_sources(mdata):
    assert hits(ts.tl.associations(mdata[mdata.obs["cell_type"] == "CD4 T"].copy())) == {true_pair(mdata)}


@pytest.mark.parametrize(("option", "column"), [("sample_key", "donor"), ("batch_key", "donor")])
def test_offsets_are_not_taken_for_effects(mdata, option, column):
    shifted = mdata.copy()
    offsets = 3.0 * (pd.factorize(shifted.obs[column])[0] % 2)
    shifted["rna"].obsm["X_tmtl"][:, 1] += offsets
    shifted["prot"].X[:, 1] += offsets
    prepared = prepared_data(shifted)
    assert (prepared.genes[1], prepared.proteins[1]) in hits(ts.tl.associations(shifted))
    assert hits(ts.tl.associations(shifted, **{option: column})) == {true_pair(mdata)}


@pytest.mark.filterwarnings("error:The cells come from")
def test_batches_that_were_not_named_are_pointed_out_and_their_panels_may_differ():
    mdata = planted(n_batches=2)
    with pytest.warns(UserWarning, match="2 batches.*batch_key='batch'"):
        ts.tl.associations(mdata, targets="CD4 T")
    ts.tl.associations(mdata, targets="CD4 T", sample_key="donor")  # each donor is in one batch

    mdata["prot"].X[(mdata.obs["batch"] == "B1").to_numpy(), 0] = np.nan
    mdata["prot"].X[(mdata.obs["cell_type"] == "CD4 T").to_numpy(), 1] = np.nan
    table = ts.tl.associations(mdata, targets="CD4 T", batch_key="batch")
    assert hits(table) == {true_pair(mdata)}
    assert list(table["testable"]) == list(table["protein"] != mdata["prot"].var_names[1])


def test_small_types_and_types_without_a_test_are_named(mdata):
    mdata = mdata.copy()
    mdata.obs["fine"] = np.where(np.arange(mdata.n_obs) < 5, "rare", "common")
    mdata.obs["cell"] = mdata.obs_names
    with pytest.warns(UserWarning, match="Skipped 1 cell types of under 20 cells: 'rare'"):
        assert set(ts.tl.associations(mdata, "fine")["domain"]) == {"common"}
    with pytest.raises(ValueError, match="'rare' is too small: it has 5 cells"):
        ts.tl.associations(mdata, "fine", targets="rare")
    with pytest.warns(UserWarning, match="Nothing could be tested in 'CD4 T'"):
        assert ts.tl.associations(mdata, targets="CD4 T", sample_key="cell")["qvalue"].isna().all()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"targets": "CD8"}, ValueError, "Did you mean 'CD8 T'"),
        ({"targets": []}, ValueError, "targets is empty"),
        ({"sample_key": "cell_type"}, ValueError, "holds the cell types"),
        ({"sample_key": "donors"}, KeyError, "Did you mean 'donor'"),
    ],
)
def test_bad_options_are_named(mdata, options, error, message):
    with pytest.raises(error, match=message):
        ts.tl.associations(mdata, **options)


def test_the_plot_draws_each_proteins_hits_with_their_intervals():
    table = pd.DataFrame(
        {
            "gene": ["weak", "$down", "up", "miss", "miss", "rare"],
            "protein": ["A", "A", "A", "A", "B", "C"],
            "effect": [0.1, -0.4, 0.3, 0.9, 0.2, np.nan],
            "pvalue": [1e-4, 1e-9, 1e-6, 0.2, 0.3, np.nan],
            "qvalue": [0.01, 1e-7, 0.002, 0.6, 0.7, np.nan],
        }
    )
    table = table.assign(domain=7, lower=table["effect"] - 0.1, upper=table["effect"] + 0.2)

    def labels(ax):
        return [label.get_text() for label in ax.get_yticklabels()]

    ax = ts.pl.associations(table, "7", n_genes=2)
    assert labels(ax) == ["A", "up", "$down"]
    assert labels(ax.child_axes[0]) == ["q-value", "0.002", "1e-07"]
    lines, dots = ax.collections
    np.testing.assert_allclose(dots.get_offsets(), [[0.3, 1], [-0.4, 2]])
    np.testing.assert_allclose(np.array(lines.get_segments())[:, :, 0], [[0.2, 0.5], [-0.5, -0.2]])
    assert labels(ts.pl.associations(table, proteins=["C", "B"])) == ["C", "not testable", "B", "no hit"]
    assert "No gene" in ts.pl.associations(table, fdr=1e-9).texts[0].get_text()


def test_the_plot_asks_for_one_cell_type(table):
    with pytest.raises(ValueError, match="several cell types"):
        ts.pl.associations(table)
    with pytest.raises(KeyError, match="Did you mean 'CD8 T'"):
        ts.pl.associations(table, "CD8")


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    return saved(simulated(n_cells=900, n_batches=1), tmp_path_factory.mktemp("input") / "counts.h5ad")


@pytest.fixture(scope="module")
def run(counts, tmp_path_factory):
    folder = tmp_path_factory.mktemp("run")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("tmtl.runs._records.draw_figures", lambda *_: [])
        assert command("run", counts, "--out", folder, "--n-splits", 2, "--methods", "fused,pooled") == 0
    return folder


def test_the_command_writes_the_same_table_from_counts_and_from_prepared_data(counts, run, tmp_path, capfd):
    expected = ts.tl.associations(read_result(run / "all.h5mu"), sample_key="donor", targets="Monocyte")
    for source in (counts, run / "all.h5mu"):
        flags = ["--sample-key", "donor", "--targets", "Monocyte", "--out", tmp_path / "table.csv"]
        assert command("associations", source, *flags) == 0
        pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "table.csv"), expected, rtol=1e-4)
        assert f"Monocyte: {len(hits(expected))} of" in capfd.readouterr().out

    assert command("associations", run / "all.h5mu", "--flavor", "full", "--out", tmp_path / "other.csv") == 1
    assert "already prepared, so --flavor" in error_line(capfd)
    assert not (tmp_path / "other.csv").exists()


def test_the_report_shows_each_types_strongest_hits(run):
    text = Page(run).text
    assert "only with others of the same donor" in text
    for domain, rows in ts.tl.associations(read_result(run / "all.h5mu"), sample_key="donor").groupby("domain"):
        assert f"{domain} {rows['testable'].sum()} {len(hits(rows))} " in text
        best = rows.loc[rows["pvalue"].idxmin()]
        assert f"{best['protein']} {best['gene']} {best['effect']:+.3f}".replace(" -0", " \N{MINUS SIGN}0") in text


def test_the_report_says_when_fused_is_pooled(run):
    folder = RunFolder.open(run)
    batch = folder.batch("all")
    contrasts = ts.get.sources(read_result(run / "all.h5mu")).groupby("domain")["contrast_norm"].max()
    assert (contrasts == 0).all()
    assert "fused has collapsed to pooled in 3 of 3 cell types" in Page(run).text

    def page(**changes):
        return render_page(Results(folder.run, [replace(batch, **changes)]), [])

    assert "in 3 of 3 cell types: in at least" in page(share_pooled={})  # from the scores alone
    apart = batch.scores.assign(relative_mse=batch.scores["relative_mse"] + 0.01 * (batch.scores["method"] == "pooled"))
    assert "collapsed" not in page(share_pooled={}, scores=apart)


def test_the_report_does_not_say_so_when_the_sources_have_contrasts(counts, tmp_path, monkeypatch):
    monkeypatch.setattr("tmtl.runs._records.draw_figures", lambda *_: [])
    flags = ["--n-splits", 1, "--methods", "fused", "--lambdas", "1e-4"]
    assert command("run", counts, "--out", tmp_path, *flags) == 0
    assert "collapsed" not in Page(tmp_path).text


def test_a_run_folder_without_associations_still_gets_its_report(tmp_path, monkeypatch):
    monkeypatch.setattr("tmtl.runs._records.draw_figures", lambda *_: [])
    folder = shutil.copytree(FIXTURES / "run_folder_v1", tmp_path / "run")
    assert command("report", folder) == 0
    assert "Top genes" in Page(folder).text
    assert "Associations" not in Page(folder).text


def test_a_stored_run_folder_of_version_2_shows_its_associations(tmp_path, monkeypatch, capfd):
    monkeypatch.setattr("tmtl.runs._records.draw_figures", lambda *_: [])
    folder = shutil.copytree(FIXTURES / "run_folder_v2", tmp_path / "run")
    assert command("report", folder) == 0
    records = [json.loads(path.read_text()) for path in folder.rglob("batch.json")]
    n_hits = sum(sum(record["association_counts"]["n_hits"]) for record in records)
    best = pd.concat(pd.DataFrame(record["associations"]) for record in records).sort_values("pvalue").iloc[0]
    assert f": {n_hits}. The strongest is {best['gene']} with {best['protein']} in" in capfd.readouterr().out
    assert f"{best['protein']} {best['gene']}" in Page(folder).text
    assert "collapsed to pooled" in Page(folder).text
