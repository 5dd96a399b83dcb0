"""Learning what a query's own antibodies add to its predictions, batch by batch."""

import logging
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from tmtl._text import sample, warn
from tmtl.arrays import spread_rows
from tmtl.model import AntibodyUpdate, Prediction
from tmtl.predict.query import Antibodies, Query

from ._align import AlignedModel

logger = logging.getLogger(__name__)

_MIN_CELLS, _MAX_CELLS = 100, 3000  # of a batch
_ALL_CELLS = 20_000  # shared among the batches
_FAILED_WEIGHT = 0.25


@dataclass(frozen=True, eq=False)
class MeasuredProteins:
    """An update for each large batch, and one for all the small ones. It holds no cells."""

    updates: list[AntibodyUpdate]
    #: Each batch's position in `updates`.
    groups: np.ndarray

    @classmethod
    def fit(
        cls, query: Query, antibodies: Antibodies, aligned: AlignedModel, domains: np.ndarray, batches: np.ndarray
    ) -> Self:
        """Compare the antibodies with their predictions in a sample of each batch."""
        model, sizes = aligned.model, np.bincount(batches)
        assert model.residuals is not None
        groups = np.unique(np.where(sizes >= _MIN_CELLS, np.arange(len(sizes)), -1), return_inverse=True)[1]
        n_cells = int(np.clip(_ALL_CELLS // (groups.max() + 1), _MIN_CELLS, _MAX_CELLS))
        members = pd.Series(batches).groupby(groups[batches]).indices.values()
        rows = np.sort(np.concatenate([own[spread_rows(len(own), n_cells)] for own in members]))
        counts, found = antibodies.read(rows), aligned.predict(query.read(rows), domains[rows], batches[rows])
        counts[found.novel] = np.nan  # droplets and foreign cells would set the scale for the others
        updates = [
            model.residuals.update(
                antibodies.proteins, counts[own], found.values[own], found.domain[own], len(model.domains)
            )
            for own in pd.Series(rows).groupby(groups[batches[rows]]).indices.values()
        ]
        result = cls(updates, groups)
        failed = antibodies.names[result.weights < _FAILED_WEIGHT]
        if len(failed) == len(antibodies.names):
            warn(
                f"None of the query's antibodies ({sample(failed)}) follows its prediction, so they add little. "
                "The stains may have failed, the cells be too few or too alike, or the barcodes be mismatched."
            )
        elif len(failed):
            logger.info("Stains that do not follow their predictions are hardly used: %s.", sample(failed, 20))
        return result

    @property
    def weights(self) -> np.ndarray:
        """Each antibody's weight in the batch that trusts it most."""
        return np.max([update.weights for update in self.updates], axis=0)

    def updated(self, found: Prediction, counts: np.ndarray, batches: np.ndarray) -> np.ndarray:
        """The predictions of a block of cells, given their antibody counts."""
        values, groups = found.values.copy(), self.groups[batches]
        for group in np.unique(groups):
            rows = np.flatnonzero(groups == group)
            values[rows] += self.updates[group](counts[rows], values[rows], found.domain[rows])
        return values
