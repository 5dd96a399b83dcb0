"""The reference's cells as other platforms might have measured them, so that the network relies on none."""

import numpy as np

from ...arrays import Features, FitPool, blocks, with_values
from .._reference import TrainingCells

# These were set on the four tasks of docs/accuracy.md.
_MAX_GENE_FACTOR_SD = 1.4
_N_PLATFORMS = 256
_POOL_CELLS = 16_000
_MAX_COPIES = 8
_BLOCK_CELLS = 1024


def on_other_platforms(
    cells: TrainingCells,
    features: Features,
    offsets: np.ndarray,
    rng: np.random.Generator,
    present: np.ndarray,
    workers: FitPool,
    n_copies: int | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Copies of the cells' features with each gene's counts multiplied by exp(N(0, s^2)), and each copy's row.

    `offsets` is what was subtracted from each batch's features.
    """
    n_copies = n_copies or int(np.clip(round(_POOL_CELLS / len(cells)), 1, _MAX_COPIES))
    rows = np.tile(np.arange(len(cells)), n_copies)
    measured = features.measured_genes(present)
    sds = rng.uniform(0, _MAX_GENE_FACTOR_SD, (_N_PLATFORMS, 1)).astype(np.float32)
    factors = np.exp(sds * rng.standard_normal((_N_PLATFORMS, cells.counts.shape[1]), dtype=np.float32))
    pool = np.empty((len(rows), features.size), np.float32)

    def fill(span: slice, platforms: np.ndarray) -> None:
        counts = cells.counts[rows[span]]
        entries = np.repeat(platforms * factors.shape[1], np.diff(counts.indptr)) + counts.indices
        scaled = counts.data * factors.take(entries)  # several times faster than indexing by row and column
        X = features.transform(with_values(counts, scaled), measured)
        np.subtract(X, offsets[cells.batches[rows[span]]] if len(offsets) > 1 else offsets, out=pool[span])

    spans = blocks(len(rows), _BLOCK_CELLS)
    for job in [workers.submit(fill, span, rng.integers(_N_PLATFORMS, size=len(rows[span]))) for span in spans]:
        job.result()
    pool[:, features.depth] = cells.X[rows, features.depth]
    return pool, rows
