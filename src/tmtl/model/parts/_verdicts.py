"""The verdict on each stain: one antibody in one batch."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from ...arrays import measured_mean
from .._evidence import Evidence
from .._layout import Layout

_SOUND_SLOPE, _MIN_WEIGHT = 0.5, 0.05
_CLEAR_SD = 0.25  # on the CLR scale: predictions that vary less are no test of a stain


@dataclass(frozen=True, eq=False)
class StainVerdicts:
    """Each batch's weight for each protein."""

    LAYOUT: ClassVar[Layout] = {"batches": "batches'", "weights": "batches' proteins"}
    #: A stain under these weights has failed, or is weak.
    FAILED: ClassVar[float] = 0.25
    WEAK: ClassVar[float] = 0.5

    batches: np.ndarray
    #: From one for a sound stain to nearly zero, and zero where the batch did not measure the protein.
    weights: np.ndarray

    @classmethod
    def fit(cls, evidence: Evidence, base: Self | None) -> Self:
        """The training's verdicts, after those of the base model."""
        batches, weights = np.array(evidence.batches, dtype=str), evidence.stain_weights
        if base is None:
            return cls(batches, weights)
        earlier = np.pad(base.weights, ((0, 0), (0, weights.shape[1] - base.weights.shape[1])))
        return cls(np.r_[base.batches, np.char.strip(np.char.add("pilot ", batches))], np.r_[earlier, weights])


def weights_by_agreement(own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A study's weight for each protein, from its own model and the other studies' models of the same cells.

    Where the others tell its cells clearly apart, a sound stain follows them with a slope near one, and a failed one
    does not. With the slope b drawn toward one as far as the others hardly vary, the weight is min(1, b / 0.5).
    """
    x, y = (np.nan_to_num(values - measured_mean(values, axis=0)) for values in (others, own))
    slopes = ((x * y).mean(axis=0) + _CLEAR_SD**2 / 4) / ((x * x).mean(axis=0) + _CLEAR_SD**2 / 4)
    return np.maximum(np.minimum(slopes / _SOUND_SLOPE, 1), _MIN_WEIGHT)
