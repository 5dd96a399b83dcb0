"""Several processes, signals, and the batch scripts."""

import os
import runpy
import signal
import subprocess
import sys
import sysconfig
from contextlib import suppress
from pathlib import Path
from unittest.mock import MagicMock

import pandas as pd
import pytest
from support.commands import (
    FLAGS,
    METHODS,
    N_SPLITS,
    PATIENCE_SECONDS,
    QUICK,
    assert_same_scores,
    exit_status,
    run_and_exit,
    run_until_signal,
    scores,
    start,
    tmtl,
    wait_until,
)

from tmtl.cli._config import read_config
from tmtl.runs import Settings
from tmtl.study._parallel import run_jobs

pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.slow]

SCRIPTS = Path(__file__).parents[2] / "tutorials" / "batch"
JOBS = ["final", *(f"split-{split:04}" for split in range(N_SPLITS))]


def test_two_jobs_give_the_same_scores(counts, reference, out):
    assert tmtl("run", counts, "--out", out, *FLAGS, "--n-jobs", 2) == 0
    assert_same_scores(out, reference)


def test_a_killed_worker_process_is_one_clear_error():
    with pytest.raises(ChildProcessError, match="Lower n_jobs"):
        list(run_jobs(os._exit, [1, 1], n_jobs=2))


def test_processes_share_a_folder(counts, reference, out):
    selections = (["--batch", "B2"], ["--batch", "B1"], [])
    processes = [start(run_and_exit, "run", counts, "--out", out, *FLAGS, *batch) for batch in selections]
    assert [exit_status(process) for process in processes] == [0, 0, 0]
    assert_same_scores(out, reference)


@pytest.mark.parametrize(
    ("module", "function", "ending", "left"),
    [
        ("tmtl.runs._folder", "publish", "tmtl-run.json", JOBS * 2),
        ("tmtl.study._run", "run_job", "split-0002", JOBS[3:] + JOBS),
        ("tmtl.runs._locks", "publish", "B2/split-0001.npz", JOBS[2:]),
        ("tmtl.runs._folder", "publish", "B1.h5mu", JOBS),
        ("tmtl.runs._locks", "publish", "B2/batch.json", []),
        ("tmtl.runs._locks", "publish", "scores.csv", []),
    ],
)
def test_a_killed_run_resumes_without_redoing_splits(module, function, ending, left, counts, reference, out, jobs_run):
    command = ["run", counts, "--out", out, *FLAGS]
    assert exit_status(start(run_until_signal, signal.SIGKILL, module, function, ending, *command)) == -signal.SIGKILL
    assert tmtl(*command) == 0
    assert jobs_run == left
    assert_same_scores(out, reference)
    assert not list(out.rglob("*.partial"))


def test_a_damaged_split_alone_is_redone_after_sigterm(counts, reference, out, jobs_run, capfd):
    command = ["run", counts, "--out", out, *FLAGS]
    stopped = start(run_until_signal, signal.SIGTERM, "tmtl.study._run", "run_job", "split-0003", *command)
    assert exit_status(stopped) == 143
    [path] = out.rglob("split-0001.npz")
    path.write_bytes(path.read_bytes()[:-100])
    assert tmtl(*command) == 0
    assert jobs_run == ["split-0001", "split-0003", *JOBS]
    assert "split-0001 is damaged" in capfd.readouterr().err
    assert_same_scores(out, reference)


def test_ctrl_c_is_one_line_from_all_processes(counts, out):
    entry = "import signal, tmtl.cli; signal.signal(2, signal.default_int_handler); exit(tmtl.cli.main())"
    command = [sys.executable, "-c", entry, "run", counts, "--out", out, *QUICK, "--n-splits", "5000", "--n-jobs", "2"]
    process = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    try:
        wait_until(lambda: any(out.rglob("split-*.npz")) or process.poll() is not None)
        os.killpg(process.pid, signal.SIGINT)  # as a terminal does
        [line] = process.communicate(timeout=PATIENCE_SECONDS)[1].splitlines()
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
    assert "Interrupted" in line
    assert process.returncode == 130


@pytest.fixture
def script(counts, tmp_path):
    """Run a tutorial script, with a folder whose name needs quoting."""
    options = tmp_path / "my options.toml"
    options.write_text(f'batch_key = "batch"\nmin_cells = 30\nn_splits = {N_SPLITS}\nmethods = {METHODS}')
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])

    def run(name, *sites, **variables):
        command = ["bash", SCRIPTS / name, counts, tmp_path / "my run", options, *sites]
        environment = os.environ | {"PATH": path, "SLURM_CPUS_PER_TASK": "1"} | variables
        return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=PATIENCE_SECONDS)

    return run


def test_the_slurm_script_and_the_shell_loop(script, reference, tmp_path):
    assert script("slurm_array.sh", "B1", "B2", SLURM_ARRAY_TASK_ID="2").returncode == 2
    assert script("slurm_array.sh", "B1", "B2", SLURM_ARRAY_TASK_ID="1").returncode == 0
    assert set(scores(tmp_path / "my run")["batch"]) == {"B2"}

    loop = script("run_sites.sh", "no such site", "B1")
    assert loop.returncode == 1
    assert "'no such site' is not a batch" in loop.stderr
    assert_same_scores(tmp_path / "my run", reference)


@pytest.mark.parametrize(("status", "n_calls", "overall"), [(137, 3, 1), (139, 3, 1), (130, 1, 130), (143, 1, 143)])
def test_the_shell_loop_stops_only_when_told_to(status, n_calls, overall, script, tmp_path):
    (stand_in := tmp_path / "tmtl").write_text(f'#!/bin/sh\necho "$*"\ncase "$*" in *=B1) exit {status};; esac\n')
    stand_in.chmod(0o755)
    loop = script("run_sites.sh", "B1", "B2", PATH=f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    assert (len(loop.stdout.splitlines()), loop.returncode) == (n_calls, overall)
    assert ("want of memory" in loop.stderr) == (status == 137)


def test_the_jobqueue_example_replaces_its_jobs_before_their_walltime(monkeypatch):
    monkeypatch.setitem(sys.modules, "dask_jobqueue", jobqueue := MagicMock())
    monkeypatch.setattr(subprocess, "run", run := MagicMock())
    runpy.run_path(SCRIPTS / "dask_on_slurm.py")["main"]()
    options, cluster = jobqueue.SLURMCluster.call_args.kwargs, jobqueue.SLURMCluster().__enter__()
    lifetime, stagger = map(pd.Timedelta, options["worker_extra_args"][1::2])
    assert lifetime + stagger < pd.Timedelta(options["walltime"])
    assert cluster.adapt.call_args.kwargs["minimum_jobs"] > 0
    assert run.call_args.args[0][-2:] == ["--scheduler", cluster.scheduler_address]


def test_the_tutorials_options_are_valid():
    assert Settings.from_options(read_config(SCRIPTS / "options.toml")).batch_key == "batch"
