"""Genes that no cell of the reference shows, such as keratins in blood. They give away cells of another tissue."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from ...arrays import read_rows, spread_rows
from .._evidence import Evidence
from .._layout import Layout
from .._reference import Reference

_SURVEYED_CELLS = 3000  # of each study
_MAX_DETECTION = 0.003
_MIN_GENES = 100
# Blood cells of other studies stay under half of this level. Few cells leave more genes unseen by chance.
_LIMIT, _DOUBLING_CELLS = 0.05, 700
# Non-coding genes depend on whether introns are counted, and receptor genes on the clone.
_UNRELIABLE = (
    r"^(?:[A-Z]{1,2}\d{5,6}\.\d|RP\d+-|CT[A-D]-|LINC|LOC\d|MIR|Gm\d|IG[HKL][VDJ]|TR[ABGD][VDJ])|-(?:AS|IT|DT|OT)\d*$"
)


@dataclass(frozen=True, eq=False)
class SilentGenes:
    """Genes that a study measured, that every study hardly detects, and that the predictor does not read."""

    LAYOUT: ClassVar[Layout] = {"text": "bytes'", "limit": ""}

    #: The names in UTF-8, one on each line: an array of strings would be ten times as large.
    text: np.ndarray
    #: The level above which a cell may be foreign: sum_silent sqrt(count) / the number of other genes detected.
    limit: float

    @classmethod
    def fit(cls, evidence: Evidence, base: Self | None) -> Self | None:
        """None if the studies have too few such genes, as a panel or a choice of variable genes has."""
        silent, shown = set() if base is None else set(base.names), set(evidence.genes)
        n_cells = 0
        for reference in evidence.references:
            genes = pd.Index(reference.genes, dtype=object)
            if not genes.isin(evidence.genes).all():
                is_shown = _detection(reference) > _MAX_DETECTION
                shown.update(genes[is_shown])
                if len(evidence.imputer.networks) == 1:  # a pilot alone cannot speak for its base's cells
                    silent.update(genes[~is_shown])
                    n_cells += min(reference.counts.shape[0], _SURVEYED_CELLS) * ((~is_shown).sum() >= _MIN_GENES)
        names = pd.Index(sorted(silent - shown), dtype=object)
        names = names[~names.str.contains(_UNRELIABLE + r"|\n")]
        if len(names) < _MIN_GENES:
            return None
        limit = float(_LIMIT * (1 + _DOUBLING_CELLS / max(n_cells, 1))) if base is None else base.limit
        return cls(np.frombuffer("\n".join(names).encode(), np.uint8), limit)

    @cached_property
    def names(self) -> pd.Index:
        """The genes."""
        return pd.Index(self.text.astype(np.uint8).tobytes().decode(errors="replace").split("\n"), dtype=object)


def _detection(reference: Reference) -> np.ndarray:
    counts = read_rows(reference.counts, spread_rows(reference.counts.shape[0], _SURVEYED_CELLS))
    return np.bincount(counts.indices, minlength=counts.shape[1]) / counts.shape[0]
