"""The solver in containers and in threads."""

import importlib.util
import threading

import numpy as np
from numba.core import caching
from threadpoolctl import threadpool_info, threadpool_limits

from tmtl.solver import single_thread


def test_the_kernels_run_where_numba_cannot_write_a_cache(monkeypatch):
    def refuse(_):
        raise PermissionError("read-only")

    monkeypatch.setattr(caching._CacheLocator, "ensure_cache_path", refuse)
    spec = importlib.util.find_spec("tmtl.solver._kernels")
    kernels = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(kernels)
    out = np.empty(2)
    kernels._gather(np.array([5.0, 6.0, 7.0]), np.array([2, 0]), out)
    assert out.tolist() == [7, 5]
    assert kernels._gather.stats.cache_path is None


def test_the_blas_limit_holds_until_the_last_thread_leaves():
    def limits():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def stay():
        with single_thread():
            turn.wait(10)
            turn.wait(10)

    with single_thread():  # loads every BLAS
        turn, thread = threading.Barrier(2), threading.Thread(target=stay)
    with threadpool_limits(2, "blas"):
        before = limits()  # a BLAS that was built without threads, as cvxpy's solvers bring, stays at one
        with single_thread():
            thread.start()
            turn.wait(10)
        while_inside = limits()
        turn.wait(10)
        thread.join()
        assert (while_inside, limits()) == ({1}, before)
        assert 2 in before
