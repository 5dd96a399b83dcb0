"""The cells that choose a panel, and those that are held out to score it."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from tmtl._text import warn
from tmtl.arrays import Features, Measurement, clr, read_rows, spread_rows
from tmtl.model import Reference, balanced_rows, cluster_cells, encode, rank_in_group

_HELD_OUT_SHARE = 0.25
_MAX_HELD_OUT_CELLS = 6000  # they fix a protein's score to about 0.01
_MAX_CHOOSING_CELLS = 15_000  # bounds time and memory; rare types keep all their cells
_N_SAMPLE_DRAWS = 50


@dataclass(frozen=True, eq=False)
class Cells:
    """Some cells of a reference: their raw counts, and codes of their types and batches."""

    counts: sparse.csr_matrix
    protein_counts: np.ndarray
    types: np.ndarray
    batches: np.ndarray

    def take(self, rows: np.ndarray) -> Self:
        """Some of the cells. Codes keep their meaning."""
        return type(self)(self.counts[rows], self.protein_counts[rows], self.types[rows], self.batches[rows])

    @property
    def groups(self) -> np.ndarray:
        """A code from zero for each type in each batch."""
        return np.unique(self.types * (self.batches.max() + 1) + self.batches, return_inverse=True)[1]

    def protein_values(self, proteins: np.ndarray) -> np.ndarray:
        """What a model is trained to predict: the centred log-ratios of these columns."""
        return clr(self.protein_counts)[:, proteins].astype(np.float32)

    def measurement(self, proteins: np.ndarray) -> Measurement:
        """What these columns are scored against. Unlike a log-ratio, it lends no protein the signal of another."""
        return Measurement.of(self.protein_counts, self.batches).take(columns=proteins)


def read_cells(reference: Reference, rng: np.random.Generator) -> tuple[Cells, Cells]:
    """The cells that choose, in a random order, and those that are held out. Without labels, they are clustered."""
    n_cells = reference.counts.shape[0]
    types = encode(reference.domains, n_cells)[1]
    batches = encode(reference.batches, n_cells)[1]
    names, samples = encode(reference.samples, n_cells)
    if len(names) == 1:
        warn(f"All cells are of the sample {names[0]!r}, so cells were held out in place of samples.")
    choosing, held_out = split_cells(types, samples, rng)
    rows = np.union1d(choosing, held_out)
    cells = Cells(read_rows(reference.counts, rows), reference.protein_counts[rows], types[rows], batches[rows])
    if reference.domains is None:
        cells = replace(cells, types=_clusters(cells, rng))
    return cells.take(rng.permutation(rows.searchsorted(choosing))), cells.take(rows.searchsorted(held_out))


def split_cells(types: np.ndarray, samples: np.ndarray, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The rows that choose, and the rows that are held out: whole samples if there are several."""
    if samples.any():
        is_held_out = _held_out_samples(types, samples, rng)[samples]
    else:
        is_held_out = rank_in_group(types, rng) < np.round(_HELD_OUT_SHARE * np.bincount(types))[types]
    choosing = np.flatnonzero(~is_held_out)
    choosing = choosing[balanced_rows(types[choosing], rng, _MAX_CHOOSING_CELLS)]
    held_out = np.flatnonzero(is_held_out)
    return choosing, held_out[spread_rows(len(held_out), _MAX_HELD_OUT_CELLS)]


def _held_out_samples(types: np.ndarray, samples: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A mask of the samples: of some random draws, the one that comes closest to the same share of every type."""
    sizes = np.zeros((samples.max() + 1, types.max() + 1))
    np.add.at(sizes, (samples, types), 1)
    shares = sizes / sizes.sum(axis=0)
    n_wanted = max(round(_HELD_OUT_SHARE * len(sizes)), 1)
    draws = np.array([rng.permutation(len(sizes)) < n_wanted for _ in range(_N_SAMPLE_DRAWS)])
    misses = ((draws @ shares - _HELD_OUT_SHARE) ** 2).sum(axis=1)
    return draws[misses.argmin()]


def _clusters(cells: Cells, rng: np.random.Generator) -> np.ndarray:
    """From the RNA alone, as a model's are."""
    features = Features.fit(cells.counts)
    scores = features.normalize(cells.counts[:, features.columns])[0] @ features.loadings
    return cluster_cells(scores, cells.batches, rng)
