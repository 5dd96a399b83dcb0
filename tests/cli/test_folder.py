"""Refusals, --overwrite, errors, and folders from other releases."""

import hashlib
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from support.commands import (
    FLAGS,
    QUICK,
    Page,
    assert_same_scores,
    error_line,
    read_result,
    saved,
    scores,
    simulated,
    snapshot,
    tmtl,
)
from support.forms import combined, save_10x_folder

import tmtl.sc as ts
from tmtl.runs import RunFolder, _identity, _study

pytestmark = pytest.mark.usefixtures("no_figures")

RELEASED = Path(__file__).parents[1] / "fixtures" / "run_folder_v1"


@pytest.mark.slow
def test_execution_options_and_a_moved_input_are_the_same_run(counts, finished, tmp_path, jobs_run):
    moved = shutil.copy(counts, tmp_path / "moved.h5ad")
    same = ["--n-jobs", 2, "--progress", "--rng", 0, "--rna-mod", "rna", "--overwrite"]
    before = (finished / "scores.csv").read_bytes()
    assert tmtl("run", moved, "--out", finished, *FLAGS, *same) == 0
    assert (finished / "scores.csv").read_bytes() == before
    assert not jobs_run


def test_a_matrix_folder_of_custom_antibodies_resumes_under_its_older_checksum(tmp_path, out, jobs_run):
    adata = combined(("Gene Expression", "Custom"))
    matrix = save_10x_folder(adata, tmp_path / "matrix")
    (matrix / "notes.txt").write_text("mine")
    adata.obs.to_csv(labels := tmp_path / "labels.csv", index_label="barcode")
    command = ["run", matrix, "--labels", labels, "--out", out, *QUICK, "--batch", "B1"]
    assert tmtl(*command) == 0

    def sha256(content):
        return hashlib.sha256(content).hexdigest()

    listing = "".join(f"{sha256(file.read_bytes())}  {file.name}\n" for file in sorted(matrix.iterdir()))
    older = sha256(f"{sha256(listing.encode())} {sha256(labels.read_bytes())}".encode())
    run = json.loads((out / "tmtl-run.json").read_text())
    assert run["sha256"] != older
    (out / "tmtl-run.json").write_text(json.dumps(run | {"sha256": older}))
    assert (tmtl(*command), jobs_run.count("final")) == (0, 1)


def test_other_options_and_other_data_are_refused(counts, finished, tmp_path, capfd):
    before = snapshot(finished)
    assert tmtl("run", counts, "--out", finished, *FLAGS, "--min-detection", 0.2) == 1
    assert "min_detection = 0.3, not 0.2. Choose another --out, or add --overwrite" in error_line(capfd)
    assert tmtl("run", saved(simulated(rng=1), tmp_path / counts.name), "--out", finished, *FLAGS) == 1
    assert "other data" in error_line(capfd)
    assert snapshot(finished) == before


def test_overwrite_removes_the_old_run_and_nothing_else(counts, finished):
    mine = [finished / "notes.txt", finished / "B3.h5mu", finished / "umap.png"]
    for path in mine:
        path.write_text("mine")
    assert tmtl("run", counts, "--out", finished, *QUICK, "--batch", "B2", "--overwrite") == 0
    assert set(zip(scores(finished)["batch"], scores(finished)["method"], strict=True)) == {("B2", "ridge")}
    assert not any((finished / name).exists() for name in ("B1.h5mu", "transfer_gain.png"))
    assert all(path.read_text() == "mine" for path in mine)
    assert len(list(finished.glob("tmtl-state/*/B*"))) == 1
    # The next task of a job array has the same flags, and must keep the first one's work.
    assert tmtl("run", counts, "--out", finished, *QUICK, "--batch", "B1", "--overwrite") == 0
    assert set(scores(finished)["batch"]) == {"B1", "B2"}


def test_an_overwrite_that_fails_keeps_the_old_run(counts, finished):
    before = snapshot(finished)
    assert tmtl("run", counts, "--out", finished, *QUICK, "--min-cells", 10_000, "--overwrite") == 1
    assert before.items() <= snapshot(finished).items()
    assert tmtl("report", finished) == 0


def test_a_run_in_progress_is_not_overwritten(counts, finished, capfd):
    with RunFolder.open(finished).study_lock("B1"):
        assert tmtl("run", counts, "--out", finished, *QUICK, "--overwrite") == 1
    assert "Another process is working" in error_line(capfd)


def test_a_run_that_achieved_nothing_gives_way(counts, out, capfd):
    assert tmtl("run", counts, "--out", out, *QUICK, "--min-cells", 10_000) == 1
    capfd.readouterr()
    assert tmtl("report", out) == 1
    assert "No batch" in error_line(capfd)
    assert "B2 failed" in Page(out).text
    assert tmtl("run", counts, "--out", out, *QUICK) == 0
    assert "failed" not in Page(out).text


@pytest.mark.parametrize("name", ["scores.csv", "B1.h5mu"])
def test_files_of_the_user_are_never_replaced(name, counts, tmp_path, capfd):
    (tmp_path / name).write_text("mine")
    assert tmtl("run", counts, "--out", tmp_path, *QUICK, "--overwrite") == 1
    assert f"{name} is not from a run of tmtl" in error_line(capfd)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_a_deleted_result_is_made_again(counts, finished, jobs_run):
    (finished / "B2.h5mu").unlink()
    assert tmtl("run", counts, "--out", finished, *FLAGS) == 0
    assert jobs_run.count("final") == 1
    assert len(ts.get.scores(read_result(finished / "B2.h5mu"))) == len(scores(finished)) / 2


@pytest.mark.parametrize("kind", ["truncated", "foreign", "absent"])
def test_a_bad_input_never_damages_a_result(kind, counts, finished, tmp_path, capfd):
    path, before = tmp_path / "bad.h5ad", snapshot(finished)
    if kind != "absent":
        path.write_bytes(counts.read_bytes()[:20_000] if kind == "truncated" else b"%PDF-1.7")
    assert tmtl("run", path, "--out", finished, *FLAGS, "--overwrite") == 1
    assert "bad.h5ad" in error_line(capfd)
    assert snapshot(finished) == before


def test_a_folder_that_cannot_be_made(counts, capfd):
    for out in (counts, counts / "below"):
        assert tmtl("run", counts, "--out", out, *QUICK) == 1
        assert counts.name in error_line(capfd)


def test_a_read_only_folder(counts, out, capfd):
    out.mkdir(mode=0o555)
    # Root can write anywhere, so its child gives up that right.
    restrict = ["setpriv", "--bounding-set=-dac_override", "--inh-caps=-dac_override"] if os.geteuid() == 0 else []
    if restrict and not (shutil.which("setpriv") and subprocess.run([*restrict, "true"]).returncode == 0):
        pytest.skip("as root, this needs a working setpriv")
    command = [*restrict, sys.executable, "-m", "tmtl", "run", counts, "--out", out, *QUICK]
    assert subprocess.run(command).returncode == 1
    line = error_line(capfd)
    assert "Permission denied" in line
    assert str(out) in line


def test_running_out_of_memory(counts, out, monkeypatch, capfd):
    monkeypatch.setattr(_study, "fit_and_store", lambda *_, **__: np.empty(2**59))
    assert tmtl("run", counts, "--out", out, *QUICK, "--batch", "B1") == 1
    assert "Out of memory" in error_line(capfd)


@pytest.fixture(scope="module")
def compiled(counts, tmp_path_factory):
    """Fill numba's cache for a new interpreter, or the first file that it fails to write may be one of numba's."""
    command = ["run", counts, "--out", tmp_path_factory.mktemp("compiled"), *QUICK, "--batch", "B1"]
    subprocess.run([sys.executable, "-m", "tmtl", *command], check=True, capture_output=True)


@pytest.mark.parametrize(("limit", "file"), [(4_000, ".npz"), (100_000, "B1.h5mu")])
@pytest.mark.usefixtures("compiled")
def test_a_disk_that_fills_up(limit, file, counts, finished, capfd):
    """A limit on the size of files stands in for the disk. Only a whole interpreter shows a crash at exit."""
    before = snapshot(finished)
    entry = f"import resource as r, tmtl.cli; r.setrlimit(r.RLIMIT_FSIZE, ({limit},) * 2); exit(tmtl.cli.main())"
    command = ["run", counts, "--out", finished, *QUICK, "--batch", "B1", "--overwrite"]
    assert subprocess.run([sys.executable, "-B", "-c", entry, *command]).returncode == 1
    assert f"{file}. Free some space" in error_line(capfd)
    assert before.items() <= snapshot(finished).items()
    assert not list(finished.rglob("*.partial"))


@pytest.mark.parametrize("name", ["tmtl-run.json", "batch.json"])
def test_a_later_format_is_refused_by_name(name, counts, finished, capfd):
    path = min(finished.rglob(name))
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    before = snapshot(finished)
    for command in (["report", finished], ["run", counts, "--out", finished, *QUICK, "--overwrite"]):
        assert tmtl(*command) == 1
        assert "format tmtl-run version 99" in error_line(capfd)
    assert snapshot(finished) == before


@pytest.mark.parametrize("change", [lambda text: text[:50], lambda text: text.replace('"id": "', '"id": "../')])
def test_a_damaged_run_file_is_named(change, finished, capfd):
    path = finished / "tmtl-run.json"
    path.write_text(change(path.read_text()))
    assert tmtl("report", finished) == 1
    assert "tmtl-run.json is damaged" in error_line(capfd)


@pytest.mark.parametrize("is_later_release", [False, True])
def test_a_folder_of_format_1_opens_and_resumes(is_later_release, out, monkeypatch, jobs_run):
    """tmtl 0.1.0 wrote the fixture with these flags, and was killed in B2's second split. Never write it again."""
    if is_later_release:
        monkeypatch.setattr(_study, "__version__", "99")
        monkeypatch.setattr(_identity, "__version__", "99")
    shutil.copytree(RELEASED, out)
    assert tmtl("report", out) == 0
    assert "B2 has not finished. Saved splits: 1 of 2" in Page(out).text
    earlier = scores(out)["relative_mse"]
    np.testing.assert_allclose(ts.get.scores(read_result(out / "B1.h5mu"))["relative_mse"], earlier)

    inputs = [out / "rna.csv", out / "proteins.csv", "--labels", out / "labels.csv"]
    assert tmtl("run", *inputs, "--out", out, *QUICK) == 0
    assert jobs_run == (["split-0001"] if _study.__version__ == "0.1.0" else ["final", "split-0000", "split-0001"])
    assert list(scores(out)["batch"]) == ["B1"] * len(earlier) + ["B2"] * len(earlier)
    np.testing.assert_array_equal(scores(out)["relative_mse"][: len(earlier)], earlier)


def test_a_joint_folder_of_format_1_opens_and_resumes(out, tmp_path, jobs_run):
    """The fixture was interrupted in its second split, on the inputs of the other one. Never write it again."""
    shutil.copytree(RELEASED.with_name("run_folder_v1_joint"), out)
    assert tmtl("report", out) == 1
    assert "B1 has not finished. Saved splits: 1 of 2" in Page(out).text
    is_same_release = RunFolder.open(out).run.versions["tmtl"] == _study.__version__

    command = ["run", RELEASED / "rna.csv", RELEASED / "proteins.csv", "--labels", RELEASED / "labels.csv", *QUICK]
    assert tmtl(*command, "--joint", "--out", out) == 0
    assert jobs_run == (["split-0001"] if is_same_release else ["final", "split-0000", "split-0001"])
    assert tmtl(*command, "--joint", "--out", tmp_path / "anew") == 0
    assert_same_scores(out, tmp_path / "anew")
