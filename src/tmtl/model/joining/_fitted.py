"""One of several studies, with its own model on a scale that does not depend on its panel."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...arrays import SMALL_PANEL, FitPool, Measurement, measured_mean, rows_of_groups
from .._reference import MAX_CELLS, Reference, TrainingCells
from ..training import ReferenceFit, SampledReference


@dataclass(frozen=True, eq=False)
class FittedReference:
    """A study with its own model, which does not depend on the other studies."""

    study: SampledReference
    fit: ReferenceFit

    @classmethod
    def of(cls, reference: Reference, seed: int, pool: FitPool, n_wanted: int = MAX_CELLS) -> Self:
        """Fit it to about `n_wanted` cells at most."""
        study = SampledReference.read(reference, None, seed, pool, n_wanted).with_usable_types()
        cells = replace(study.cells, Y=over_background(study.cells))
        fit = ReferenceFit.fit(cells, study.context, holds_out_batches=_has_samples_to_compare(cells))
        return cls(replace(study, cells=cells), fit)


def _has_samples_to_compare(cells: TrainingCells) -> bool:
    """Whether some batch has several samples. Only their errors need fits that hold batches out."""
    pairs = np.unique(cells.batches * (cells.samples.max() + 2) + cells.samples + 1)
    return len(pairs) > len(np.unique(cells.batches))


def over_background(cells: TrainingCells) -> np.ndarray:
    """The CLR log(1 + count / divisor), with a divisor that follows the cell's background and not its whole panel.

    The CLR divides by the panel's geometric mean, so on a small panel an antibody that binds nothing mirrors those that
    do. Here the log divisor keeps its mean in each batch, and varies as the cell's dimmer antibodies do.
    """
    if cells.Y.shape[1] <= SMALL_PANEL:
        return cells.Y
    counts = cells.protein_counts
    background = Measurement.of(counts, cells.batches).background
    log_divisors = measured_mean(np.where(np.isnan(counts), np.float32(np.nan), background), axis=1)
    for rows in filter(len, rows_of_groups(cells.batches)):
        usual = measured_mean(np.log1p(counts[rows]).ravel(), axis=0)
        log_divisors[rows] += usual - log_divisors[rows].mean()
    return np.log1p(counts / np.exp(log_divisors)[:, None], dtype=np.float32)
