"""What a training has seen, from which a model's scores and optional parts are learned."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import pandas as pd

from ..arrays import Measurement
from ._imputer import Imputer
from ._reference import Reference, TrainingCells


@dataclass(frozen=True, eq=False)
class HeldOut:
    """Predictions of cells that their fit did not see, beside the measured values. NaN is what cannot be scored."""

    predicted: np.ndarray
    observed: np.ndarray
    #: Each cell's true and likeliest type, its batch, and its row among the training cells.
    domains: np.ndarray
    routed: np.ndarray
    batches: np.ndarray
    rows: np.ndarray
    #: `Alignment.distance` of the query that the cell was in, and zero for single held-out cells.
    distances: np.ndarray

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """All the cells of `parts`."""
        return cls(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(cls)))


@dataclass(frozen=True, eq=False)
class Evidence:
    """The final fit, its cells and its held-out predictions. Columns follow `proteins`; a base model's come first."""

    #: One for each study, with all its genes and cells.
    references: Sequence[Reference]
    genes: pd.Index
    proteins: pd.Index
    batches: Sequence[str]
    #: Their `Y` still has the batches' offsets.
    cells: TrainingCells
    imputer: Imputer
    #: Some cells of every type and batch, without the batches' offsets.
    of_cells: HeldOut
    #: Whole studies if there are several, or else batches, or else samples, each predicted as a query by a fit of the
    #: others. The measured values keep their batches' offsets. None if there are no such groups.
    of_groups: HeldOut | None
    #: (batches, proteins): from one for a sound stain to nearly zero for a failed one, and zero if it was not measured.
    stain_weights: np.ndarray
    #: Held-out batches or samples of the studies that have samples, predicted with the rest of their study.
    of_samples: HeldOut | None
    #: The names of the `references`. A single one has none.
    studies: Sequence[str] = ("",)

    def measurement_of(self, held_out: HeldOut) -> Measurement:
        """The antibody counts of held-out cells, with NaN for what cannot be scored."""
        panel = Measurement.of(self.cells.protein_counts[held_out.rows], held_out.batches)
        return replace(panel, counts=np.where(np.isnan(held_out.observed), np.float32(np.nan), panel.counts))
