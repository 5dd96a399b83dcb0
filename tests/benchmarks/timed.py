"""One measurement for speed.py, with whichever version of tmtl is on the path: ``timed.py paths|split FILE``."""

import sys
import time
from functools import partial

import numpy as np

import tmtl
from tmtl.study import StudyData, StudyOptions
from tmtl.study._jobs import run_job, split_job


def cpu_seconds(call, repeats):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        call()
        times.append(time.process_time() - start)
    return min(times)


def main(task, file):
    arrays = np.load(file)
    for taskwise in (False, True):  # loads the kernels
        tmtl.fit_fused([np.eye(5)], [np.eye(5)], 1e-3, taskwise=taskwise)
    if task == "split":
        data = StudyData(arrays["X"], arrays["Y"], arrays["domains"])
        print(cpu_seconds(partial(run_job, split_job(0), data, StudyOptions()), 1))
        return
    X, Y, ends = arrays["path_X"], arrays["path_Y"], np.cumsum(arrays["sizes"])[:-1]
    for Xs, Ys in [(np.split(X, ends), np.split(Y, ends)), ([X], [Y])]:
        print(cpu_seconds(partial(tmtl.fused_path, Xs, Ys, arrays["lams"]), 2))


if __name__ == "__main__":
    main(*sys.argv[1:])
