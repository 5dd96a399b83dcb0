"""Real Dask clusters on loopback, with workers in processes of their own."""

import socket
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.commands import (
    FLAGS,
    PATIENCE_SECONDS,
    assert_same_scores,
    error_line,
    exit_status,
    read_result,
    scores,
    start,
    tmtl,
    wait_until,
)
from support.workers import CountedData, gated_job, serve, use_cluster

import tmtl.sc as ts
from tmtl.runs._checkpoints import Checkpoints
from tmtl.study._parallel import run_jobs

dask = pytest.importorskip("dask")
distributed = pytest.importorskip("distributed")
pytestmark = [pytest.mark.usefixtures("no_figures"), pytest.mark.slow]


class Cluster:
    def __init__(self, local, client):
        self.address, self.scheduler, self.client, self.workers = local.scheduler_address, local.scheduler, client, []

    def add_worker(self):
        self.workers.append(start(serve, self.address))
        return self.workers[-1]

    def stored_parts(self):
        stored = [parts for name, parts in self.scheduler.task_metadata.copy().items() if name.startswith("tmtl")]
        return [part for parts in stored if parts for part in list(parts.values())]

    def holds_data(self):
        plugins = [*self.scheduler.worker_plugins, *self.scheduler.plugins]
        return bool(self.stored_parts()) or any(name.startswith("tmtl") for name in plugins)


@pytest.fixture
def cluster():
    options = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard": False}, "dashboard_address": "127.0.0.1:0"}
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "4s"}),  # Dask calls a killed worker for this long
        distributed.LocalCluster(n_workers=0, **options) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        cluster = Cluster(local, client)
        yield cluster
        for worker in cluster.workers:
            worker.kill()


def test_the_only_worker_is_killed_mid_run(cluster, counts, reference, out, monkeypatch):
    first, save = cluster.add_worker(), Checkpoints.__setitem__

    def save_and_kill(self, job, arrays):
        save(self, job, arrays)
        if len(cluster.workers) == 1:
            first.kill()
            cluster.add_worker()
            cluster.add_worker()

    monkeypatch.setattr(Checkpoints, "__setitem__", save_and_kill)
    assert tmtl("run", counts, "--out", out, *FLAGS, "--scheduler", cluster.address) == 0
    assert exit_status(first) == -9
    assert_same_scores(out, reference)
    assert not cluster.holds_data()

    mdata = read_result(out / "B1.h5mu")
    ts.tl.tmtl(mdata, n_splits=1, methods="debiased", client=cluster.client, progress=False)
    expected = scores(reference).query("batch == 'B1' and split == 0 and method == 'debiased'")["relative_mse"]
    np.testing.assert_allclose(ts.get.scores(mdata)["relative_mse"], expected, atol=1e-5)


def test_late_workers_get_work_and_each_gets_the_data_once(cluster, tmp_path):
    def has_started(worker):
        return (tmp_path / f"started-{worker.pid}").exists()

    first = cluster.add_worker()
    with ThreadPoolExecutor(1) as thread:
        results = thread.submit(dict, run_jobs(gated_job, range(8), (CountedData(tmp_path),), client=cluster.client))
        try:
            wait_until(lambda: has_started(first))
            late = cluster.add_worker()
            wait_until(lambda: has_started(late))
            first.kill()
        finally:
            (tmp_path / "gate").touch()
        assert results.result(PATIENCE_SECONDS) == dict.fromkeys(range(8), late.pid)
    assert [(tmp_path / f"received-{worker.pid}").read_text() for worker in (first, late)] == ["x", "x"]


def test_large_data_travels_in_parts(cluster, monkeypatch):
    monkeypatch.setattr("tmtl.study._cluster._PART_BYTES", 50_000)
    data = np.asfortranarray(np.random.default_rng(0).normal(size=(300, 100)))
    with ThreadPoolExecutor(1) as thread:
        results = thread.submit(dict, run_jobs(np.multiply, [1, 2], (data,), client=cluster.client))
        wait_until(lambda: cluster.scheduler.tasks or results.done())
        sizes = [len(part) for part in cluster.stored_parts()]
        cluster.add_worker()
        np.testing.assert_array_equal(results.result(PATIENCE_SECONDS)[2], 2 * data)
    assert max(sizes) <= 50_000 < data.nbytes < sum(sizes)
    assert not cluster.holds_data()


def test_losing_the_last_worker_is_told_once_and_the_next_one_finishes(cluster, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("tmtl.study._cluster._WORKER_CHECK_SECONDS", 0.05)
    first = cluster.add_worker()
    cluster.client.wait_for_workers(1, PATIENCE_SECONDS)
    with ThreadPoolExecutor(1) as thread:
        results = thread.submit(dict, run_jobs(gated_job, [0], (CountedData(tmp_path),), client=cluster.client))
        try:
            wait_until((tmp_path / f"started-{first.pid}").exists)
            first.kill()
            wait_until(lambda: any(record.name.startswith("tmtl") for record in caplog.records))
        finally:
            (tmp_path / "gate").touch()
            second = cluster.add_worker()
        assert results.result(PATIENCE_SECONDS) == {0: second.pid}
    [message] = [record.message for record in caplog.records if record.name.startswith("tmtl")]
    assert "lost its last worker" in message


def test_a_killed_client_leaves_no_data_on_the_cluster(cluster, tmp_path):
    user = start(use_cluster, cluster.address, tmp_path)
    wait_until(lambda: cluster.scheduler.tasks)
    assert cluster.holds_data()
    user.kill()
    wait_until(lambda: not cluster.holds_data())


def test_a_lost_scheduler_is_one_clear_error(cluster, tmp_path):
    with ThreadPoolExecutor(1) as thread:
        results = thread.submit(list, run_jobs(gated_job, [0], (CountedData(tmp_path),), client=cluster.client))
        wait_until(lambda: cluster.scheduler.tasks)
        cluster.client.sync(cluster.scheduler.close)
        with pytest.raises(ConnectionError, match="scheduler was lost"):
            results.result(PATIENCE_SECONDS)


def test_an_unreachable_scheduler(counts, out, capfd):
    with socket.socket() as unused, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        unused.bind(("127.0.0.1", 0))  # ours, and not listening
        assert tmtl("run", counts, "--out", out, "--scheduler", f"tcp://127.0.0.1:{unused.getsockname()[1]}") == 1
    assert "Cannot reach a Dask scheduler" in error_line(capfd)
    assert not out.exists()


def test_dask_is_not_installed(counts, out, monkeypatch, capfd):
    monkeypatch.setitem(sys.modules, "distributed", None)
    assert tmtl("run", counts, "--out", out, "--scheduler", "never used") == 1
    assert "pip install 'tmtl[dask]'" in error_line(capfd)
