"""Spread the splits of `tmtl run` over SLURM jobs, with dask-jobqueue.

Usage: python dask_on_slurm.py INPUT --out OUT --config options.toml
"""

import subprocess
import sys

from dask_jobqueue import SLURMCluster

N_JOBS = 20


def main():
    # One core a job, since a split is one thread's work. Add queue=, account= and interface= as your site needs.
    with SLURMCluster(
        cores=1,
        processes=1,
        memory="8GB",
        walltime="02:00:00",
        # A worker leaves before its walltime, so that its death is not held against the split that it was fitting.
        worker_extra_args=["--lifetime", "110m", "--lifetime-stagger", "4m"],
        scheduler_options={"dashboard_address": None},
    ) as cluster:
        # Unlike scale(), this submits a new job for each that ends. The run starts with the first to leave the queue.
        cluster.adapt(minimum_jobs=N_JOBS, maximum_jobs=N_JOBS)
        command = [sys.executable, "-m", "tmtl", "run", *sys.argv[1:], "--scheduler", cluster.scheduler_address]
        return subprocess.run(command, check=False).returncode


if __name__ == "__main__":
    sys.exit(main())
