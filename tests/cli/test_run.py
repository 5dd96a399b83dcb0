"""What `tmtl run` and `tmtl demo` take, print and write."""

import gzip
import hashlib
import json
import re
import subprocess
import sys
import threading
from functools import partial
from http.server import HTTPServer, SimpleHTTPRequestHandler

import numpy as np
import pandas as pd
import pytest
from support.commands import FLAGS, METHODS, N_SPLITS, QUICK, Page, read_result, saved, scores, simulated, tmtl

import tmtl.sc as ts
from tmtl import __version__
from tmtl.data import no_pulling
from tmtl.io import load_manifest


def test_help_loads_no_scientific_library():
    command = [sys.executable, "-X", "importtime", "-m", "tmtl", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert all(name in result.stdout for name in ("demo", "run", "report"))
    assert "argparse" in result.stderr
    assert not re.search("numpy|pandas", result.stderr)


def test_demo_needs_no_arguments(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    assert tmtl("demo", "--n-splits", 1) == 0
    printed, folder = capfd.readouterr(), tmp_path / "tmtl-demo"
    assert printed.err == ""
    means = scores(folder).groupby("method")["relative_mse"].mean()
    assert means["debiased"] < means["target_only"] < 1
    assert "Simulated" in Page(folder).text
    assert (folder / "adaptive_gain.png").read_bytes().startswith(b"\x89PNG")
    assert float(re.search(r"Median correlation of \d+ proteins: (\d\.\d\d)", printed.out)[1]) > 0.6
    assert int(re.search(r"gate ADT\d+[+-].*: expect (\d+)% purity", printed.out)[1]) > 70
    assert float(re.search(r"A panel of 5 genes .* scores (\d\.\d\d)", printed.out)[1]) > 0.3
    page = (folder / "prediction.html").read_text(encoding="utf-8")
    assert "well predicted" in page
    assert tmtl("demo", "--n-splits", 1) == 0


def test_demo_keeps_a_page_that_is_not_its_own(tmp_path, capfd):
    (tmp_path / "prediction.html").write_text("mine")
    assert tmtl("demo", "--out", tmp_path, "--overwrite") == 1
    assert "not from tmtl demo" in capfd.readouterr().err
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("prediction.html", "mine")]


def test_scores_are_those_of_the_python_api(counts, reference):
    with no_pulling():
        mdata = ts.read(counts)
        mdata = mdata[mdata.obs["batch"] == "B2"].copy()
    ts.pp.prepare(mdata, min_cells=30)
    ts.tl.tmtl(mdata, n_splits=N_SPLITS, methods=METHODS, progress=False)
    expected, found = ts.get.scores({"B2": mdata}), scores(reference).query("batch == 'B2'")
    assert list(found.columns) == list(expected.columns)
    np.testing.assert_allclose(found["relative_mse"], expected["relative_mse"], atol=1e-6)


def test_a_saved_batch_serves_get_pl_and_predict(counts, reference):
    mdata = read_result(reference / "B1.h5mu")
    expected = scores(reference).query("batch == 'B1'")["relative_mse"]
    np.testing.assert_allclose(ts.get.scores(mdata)["relative_mse"], expected)
    assert len(ts.pl.transfer_gain(mdata).collections[0].get_offsets()) == 3
    predicted = ts.tl.predict(ts.read(counts), mdata, domain_key="cell_type", method="debiased")
    assert predicted.n_obs == 480
    assert np.isfinite(predicted.X).all()


def test_the_folder_holds_results_and_provenance(counts, reference):
    assert {path.name for path in reference.iterdir()} == {
        *("B1.h5mu", "B2.h5mu", "scores.csv", "summary.csv", "report.html", "tmtl-run.json", "tmtl-state"),
        *(f"{name}_gain.{suffix}" for name in ("transfer", "correction") for suffix in ("png", "pdf")),
    }
    assert not list(reference.rglob("*.npz"))
    run = json.loads((reference / "tmtl-run.json").read_text())
    assert run["sha256"] == hashlib.sha256(counts.read_bytes()).hexdigest()
    assert (run["versions"]["tmtl"], run["versions"]["numpy"]) == (__version__, np.__version__)
    assert (run["options"]["rng"], run["options"]["min_cells"], run["options"]["min_detection"]) == (0, 30, 0.3)


@pytest.mark.usefixtures("no_figures")
def test_the_summary_is_printed(counts, finished, capfd):
    assert tmtl("run", counts, "--out", finished, *FLAGS) == 0
    printed = capfd.readouterr()
    errors = scores(finished).query("batch == 'B2' and domain == 'CD8 T' and method == 'fused'")["relative_mse"]
    assert re.search(rf"B2 +CD8 T +\d+ +{errors.mean():.3f} \({errors.std():.3f}\)", printed.out)
    assert printed.err == ""


@pytest.mark.usefixtures("no_figures")
def test_two_files_with_labels_and_donors_held_out(tmp_path, out):
    adata = simulated()
    adata.obs.rename(columns={"cell_type": "type"}).to_csv(tmp_path / "labels.csv", index_label="barcode")
    donors, adata.obs = adata.obs["donor"], adata.obs[[]]
    files = [saved(adata[:, adata.var["feature_types"] == k].copy(), tmp_path / f"{k}.h5ad") for k in ("GEX", "ADT")]
    options = ["--labels", tmp_path / "labels.csv", "--domain-key", "type", "--split-by", "donor"]
    assert tmtl("run", *files, "--out", out, *options, "--methods", "ridge", "--n-splits", 1) == 0
    assert set(scores(out)["batch"]) == {"all"}
    roles = ts.get.splits(read_result(out / "all.h5mu")).iloc[:, 0]
    assert roles.groupby(donors, observed=True).nunique().eq(1).all()


@pytest.mark.usefixtures("no_figures")
def test_a_failing_batch_does_not_stop_the_others(tmp_path, out, capfd):
    adata = simulated()
    adata.obs.loc[adata.obs["batch"] == "B1", "cell_type"] = "CD4 T"
    assert tmtl("run", saved(adata, tmp_path / "in.h5ad"), "--out", out, *QUICK) == 1
    assert re.fullmatch(r"tmtl: error: Batch 'B1' failed: Transfer needs at least 2 .*\n", capfd.readouterr().err)
    assert set(scores(out)["batch"]) == {"B2"}
    assert "B1 failed: Transfer needs at least 2" in Page(out).text


@pytest.mark.usefixtures("no_figures")
def test_a_batch_models_the_targets_that_it_has(tmp_path, out):
    adata = simulated()
    adata.obs.loc[(adata.obs["batch"] == "B1") & (adata.obs["cell_type"] == "CD8 T"), "cell_type"] = "CD4 T"
    assert tmtl("run", saved(adata, tmp_path / "in.h5ad"), "--out", out, *QUICK, "--targets", "CD8 T,Monocyte") == 0
    modelled = scores(out).groupby("batch")["domain"].agg(set).to_dict()
    assert modelled == {"B1": {"Monocyte"}, "B2": {"CD8 T", "Monocyte"}}
    assert "B1: These targets are absent or too small, and are not modelled: 'CD8 T'" in Page(out).text


@pytest.fixture
def bmmc_manifest(tmp_path, monkeypatch):
    """The shipped manifest, pointing at a simulated file of its layout on a loopback server."""
    adata = simulated(n_cells=1000, n_cell_types=4)
    names = {"CD4 T": "CD4+ T naive", "CD8 T": "CD8+ T naive", "B": "T reg", "Monocyte": "CD14+ Mono"}
    obs = adata.obs
    sites = obs["batch"].cat.rename_categories({"B1": "site1", "B2": "site2"})
    columns = {"cell_type": obs["cell_type"].cat.rename_categories(names), "Site": sites}
    adata.obs = pd.DataFrame(columns | {"batch": obs["donor"], "DonorID": obs["donor"].cat.codes})
    adata.layers["counts"], adata.X = adata.X, np.log1p(adata.X)
    packed = gzip.compress(saved(adata, tmp_path / "plain.h5ad").read_bytes())
    (tmp_path / "served").write_bytes(packed)

    class Handler(SimpleHTTPRequestHandler):
        def log_message(self, *_):
            pass

    server = HTTPServer(("127.0.0.1", 0), partial(Handler, directory=tmp_path))
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    text = load_manifest("neurips2021_bmmc").path.read_text()
    text = re.sub("(?m)^url = .*", f'url = "http://127.0.0.1:{server.server_port}/served"', text)
    text = re.sub("(?m)^sha256 = .*", f'sha256 = "{hashlib.sha256(packed).hexdigest()}"', text)
    assert "https:" not in text
    (tmp_path / "bmmc.toml").write_text(text)
    monkeypatch.setenv("TMTL_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.delenv("TMTL_DATA_DIR", raising=False)
    yield tmp_path / "bmmc.toml"
    server.shutdown()
    server.server_close()


@pytest.mark.usefixtures("no_figures")
def test_the_papers_study_is_printed_beside_the_published_one(bmmc_manifest, out, capfd):
    assert tmtl("run", bmmc_manifest, "--batch-key", "Site", "--out", out, "--n-splits", 1, "--min-cells", 50) == 0
    printed, table = capfd.readouterr().out, scores(out)
    assert set(table["domain"]) == {"CD4+ T naive", "CD8+ T naive", "T reg"}
    assert set(table["method"]) == {*METHODS, "pooled", "taskwise_fused", "taskwise_debiased"}
    penalties = table.query("method == 'target_only'")["penalty"].to_numpy()
    assert np.isclose(penalties[:, None], np.logspace(-6, 0, 15)).any(axis=1).all()
    assert re.search(r"site1 +\d+ \[6,447\] +3 \[12\] +\d+ \[1,554\] +\d+ \[77\]", printed)
    ours = table.query("batch == 'site1' and domain == 'T reg'").set_index("method")["relative_mse"]
    assert re.search(
        rf"site1 +T reg +\d+ \[131\] +{ours['fused']:.3f} \[0.87\] +{ours['debiased']:.3f} \[0.83\]", printed
    )
    assert f"{ours['debiased']:.3f} [0.83]" in Page(out).text
    summary = pd.read_csv(out / "summary.csv").set_index(["batch", "domain", "method"])
    assert summary.loc[("site2", "T reg", "target_only"), "published_mean"] == 0.94


def test_a_download_with_the_wrong_checksum_is_refused(bmmc_manifest, out, capfd):
    (bmmc_manifest.parent / "served").write_bytes(b"something else")
    assert tmtl("run", bmmc_manifest, "--batch-key", "Site", "--out", out) == 1
    assert re.fullmatch(r"tmtl: error: .*wrong checksum.*\n", capfd.readouterr().err)
    assert not out.exists()
