"""Simulated CITE-seq cells whose truth the tests know: types with markers, and programs that drive the proteins."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from tmtl.model import Reference

N_GENES, N_PROTEINS, N_PROGRAMS = 150, 8, 4
TYPES = ("B", "Mono", "NK", "T")
GENES = [f"gene{j}" for j in range(N_GENES)]
PROTEINS = [f"CD{k}" for k in range(N_PROTEINS)]

_rng = np.random.default_rng(0)
_LOG_RATES = np.tile(_rng.normal(0, 1, N_GENES), (len(TYPES), 1))
_LOG_RATES[:, :48] = -4
for _t in range(len(TYPES)):
    _LOG_RATES[_t, 12 * _t : 12 * (_t + 1)] = 1
_PROGRAMS = _rng.normal(0, 0.35, (N_PROGRAMS, N_GENES))
_LEVELS = _rng.normal(4, 0.8, (len(TYPES), N_PROTEINS))
_EFFECTS = _rng.normal(0, 0.25, (N_PROGRAMS, N_PROTEINS))


@dataclass(frozen=True)
class Toy:
    counts: sparse.csr_matrix
    proteins: np.ndarray
    types: np.ndarray
    batches: np.ndarray | None = None

    def __getitem__(self, rows):
        batches = None if self.batches is None else self.batches[rows]
        return Toy(self.counts[rows], self.proteins[rows], self.types[rows], batches)

    @property
    def clr(self):
        return np.log1p(self.proteins / np.exp(np.log1p(self.proteins).mean(axis=1, keepdims=True)))

    def reference(self, **changes):
        return replace(
            Reference(self.counts, GENES, None, self.proteins, PROTEINS, self.types, self.batches), **changes
        )


def simulate(sizes, seed=0, *, platform_sd=0.0, depth=600, protein_shift=0.0):
    """`sizes` gives each type's number of cells. `platform_sd` is the SD of the genes' log capture rates."""
    rng = np.random.default_rng(seed)
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    activity = rng.normal(size=(len(codes), N_PROGRAMS))
    rates = np.exp(
        _LOG_RATES[codes] + activity @ _PROGRAMS + platform_sd * np.random.default_rng(9).normal(size=N_GENES)
    )
    counts = rng.poisson(rates / rates.sum(axis=1, keepdims=True) * rng.lognormal(np.log(depth), 0.2, (len(codes), 1)))
    logs = _LEVELS[codes] + activity @ _EFFECTS + protein_shift + rng.normal(0, 0.15, (len(codes), N_PROTEINS))
    proteins = rng.poisson(np.exp(logs)).astype(np.float32)
    return Toy(sparse.csr_matrix(counts, dtype=np.float32), proteins, np.array(TYPES)[codes])


def in_batches(**batches):
    parts = list(batches.values())
    return Toy(
        sparse.vstack([part.counts for part in parts], format="csr"),
        np.concatenate([part.proteins for part in parts]),
        np.concatenate([part.types for part in parts]),
        np.repeat(list(batches), [len(part.types) for part in parts]),
    )


def calibrated(model, toy, *, align=True, missing=()):
    """The counts in the model's order of genes, and their alignment."""
    present = ~model.genes.isin([GENES[j] for j in missing])
    counts = sparse.csr_matrix(toy.counts[:, [GENES.index(gene) for gene in model.genes]].toarray() * present)
    return counts, model.fit_alignment(counts, present, align=align)


def predict(model, toy, *, align=True, missing=(), labelled=False):
    domains = model.domains.get_indexer(toy.types) if labelled else None
    return model.predict(*calibrated(model, toy, align=align, missing=missing), domains=domains)


def relative_mse(values, toy):
    """Against each type's own mean, so that knowing the type earns nothing."""
    null = sum(((y - y.mean(axis=0)) ** 2).sum() for y in (toy.clr[toy.types == t] for t in set(toy.types)))
    return ((values - toy.clr) ** 2).sum() / null
