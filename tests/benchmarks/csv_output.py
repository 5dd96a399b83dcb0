"""CPU seconds of `tmtl predict` with human_immune, into an .h5ad file and into a CSV table.

    python tests/benchmarks/csv_output.py [--cells N]

The query has about 1,000 simulated counts a cell, in the model's genes. Each time is the best of three, in one process
and on one thread. Python's start is left out, since it would flatter the ratio.
"""

import argparse
import contextlib
import io
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy import sparse
from streaming import write_repeated
from threadpoolctl import threadpool_limits

import tmtl.sc as ts
from tmtl.cli import main as tmtl

POOL_CELLS, REPEATS, LIMIT = 2000, 3, 2


def write_query(path, n_cells):
    genes = list(ts.load_model("human_immune").genes)
    rng = np.random.default_rng(0)
    profiles = rng.dirichlet(np.full(len(genes), 0.3), 10)
    counts = rng.multinomial(1000, profiles[rng.integers(len(profiles), size=POOL_CELLS)])
    write_repeated(path, n_cells, sparse.csr_matrix(counts.astype(np.float32)), genes)


def seconds(query, out, flags):
    out.unlink(missing_ok=True)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()) as errors:
        start = time.process_time()
        if tmtl(["predict", str(query), "--out", str(out), *flags]):
            sys.exit(errors.getvalue())
        return time.process_time() - start


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--cells", type=int, default=50_000)
    n_cells = parser.parse_args().cells
    ratios = []
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        write_query(query := Path(folder, "query.h5ad"), n_cells)
        print("\n| Options | `.h5ad` | CSV | Ratio |\n|---|---|---|---|")
        for flags in ([], ["--interval", "0.9"]):
            outs = [Path(folder, name) for name in ("out.h5ad", "out.csv")]
            h5ad, csv = np.min([[seconds(query, out, flags) for out in outs] for _ in range(REPEATS)], axis=0)
            ratios.append(csv / h5ad)
            print(f"| {' '.join(flags) or 'None'} | {h5ad:.1f} s | {csv:.1f} s | {ratios[-1]:.2f} |", flush=True)
    return f"A ratio is above {LIMIT}." if max(ratios) > LIMIT else 0


if __name__ == "__main__":
    sys.exit(main())
