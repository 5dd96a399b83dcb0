"""Spread the splits of `tmtl run` over SLURM jobs, with dask-jobqueue.

Usage: python dask_on_slurm.py INPUT --out OUT --config options.toml
"""

import subprocess
import sys

from dask_jobqueue import SLURMCluster

N_JOBS = 5


def main():
    # One thread a process, since a split is one thread's work. Add queue=, account= and interface= as your site needs.
    with SLURMCluster(
        cores=4, processes=4, memory="16GB", walltime="02:00:00", scheduler_options={"dashboard_address": None}
    ) as cluster:
        cluster.scale(jobs=N_JOBS)  # the run starts with the first job, and the others join as they leave the queue
        command = [sys.executable, "-m", "tmtl", "run", *sys.argv[1:], "--scheduler", cluster.scheduler_address]
        return subprocess.run(command, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
