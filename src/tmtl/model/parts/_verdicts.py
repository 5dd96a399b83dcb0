"""The verdicts on a model's stains: which failed, and what weight each batch's stain had in training."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from ...arrays import judge_stains, measured_mean
from .._evidence import Evidence
from .._layout import Layout
from .._reference import Reference, encode

_SOUND_SLOPE, _MIN_WEIGHT = 0.5, 0.05
_CLEAR_SD = 0.25  # on the CLR scale: predictions that vary less are no test of a stain


@dataclass(frozen=True, eq=False)
class StainVerdicts:
    """Each batch's weight for each protein, and the samples in which its stain failed, by the rule of `evaluate`."""

    LAYOUT: ClassVar[Layout] = {
        "batches": "batches'",
        "weights": "batches' proteins",
        "samples": "? samples'",
        "failed": "? samples' proteins",
    }
    #: A stain under this weight is weak.
    WEAK: ClassVar[float] = 0.5
    #: In a file that lacks `failed`, a stain under this weight counts as failed.
    FAILED: ClassVar[float] = 0.25

    batches: np.ndarray
    #: From one for a sound stain to nearly zero, and zero where the batch did not measure the protein.
    weights: np.ndarray
    #: Each study's samples, or its batches if it has none, and the (samples, proteins) mask of failed stains.
    samples: np.ndarray | None = None
    failed: np.ndarray | None = None

    @classmethod
    def fit(cls, evidence: Evidence, base: Self | None) -> Self:
        """The training's verdicts, after those of the base model."""
        batches = np.array(evidence.batches, dtype=str)
        studies = zip(evidence.studies, evidence.references, strict=True)
        judged = [_failed_stains(name, reference, evidence.proteins) for name, reference in studies]
        samples, failed = (np.concatenate(parts) for parts in zip(*judged, strict=True))
        if base is None:
            return cls(batches, evidence.stain_weights, samples, failed)
        new_proteins = ((0, 0), (0, len(evidence.proteins) - base.weights.shape[1]))
        base_samples, base_failed = base.failures()
        return cls(
            np.r_[base.batches, _within("pilot", batches)],
            np.r_[np.pad(base.weights, new_proteins), evidence.stain_weights],
            np.r_[base_samples, _within("pilot", samples)],
            np.r_[np.pad(base_failed, new_proteins), failed],
        )

    def failures(self) -> tuple[np.ndarray, np.ndarray]:
        """`samples` and `failed`, or what stands in for them in a file without."""
        if self.samples is None or self.failed is None:
            return self.batches, (self.weights > 0) & (self.weights < self.FAILED)
        return self.samples, self.failed

    def failed_samples(self, first: int = 0) -> list[list[str]]:
        """For each protein, the samples in which its stain failed, from the sample at `first` on."""
        samples, failed = self.failures()
        return [samples[first:][column].tolist() for column in failed[first:].T]

    def weak_batches(self) -> list[list[str]]:
        """For each protein, the other batches in which its stain had little weight."""
        is_weak = (self.weights > 0) & (self.weights < self.WEAK)
        return [
            [batch for batch in self.batches[column].tolist() if batch not in failed]
            for column, failed in zip(is_weak.T, self.failed_samples(), strict=True)
        ]


def _failed_stains(study: str, reference: Reference, proteins: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """One study's rows of `samples` and `failed`. All its cells are judged, also those that are not trained on."""
    labels = reference.batches if reference.samples is None else reference.samples
    if labels is None and not study:  # there is no sample to name
        return np.array([], dtype=str), np.zeros((0, len(proteins)), bool)
    names, codes = encode(labels, len(reference.protein_counts))
    own = judge_stains(_with_controls(reference), codes)[1][:, : len(reference.proteins)]
    failed = np.zeros((len(own), len(proteins)), bool)
    failed[:, proteins.get_indexer(reference.proteins)] = own
    return _within(study, np.array(names or [""], dtype=str)), failed


def _with_controls(reference: Reference) -> np.ndarray:
    """The panel as `evaluate` reads it. Controls that are among the proteins are known by their total counts."""
    counts = reference.protein_counts
    if (controls := reference.control_counts) is None:
        return counts
    is_protein = np.isin(np.nansum(controls, axis=0, dtype=np.float64), np.nansum(counts, axis=0, dtype=np.float64))
    return np.hstack([counts, controls[:, ~is_protein]])


def _within(study: str, names: np.ndarray) -> np.ndarray:
    return np.array([f"{study} {name}".strip() for name in names], dtype=str)


def weights_by_agreement(own: np.ndarray, others: np.ndarray) -> np.ndarray:
    """A study's weight for each protein, from its own model and the other studies' models of the same cells.

    Where the others tell its cells clearly apart, a sound stain follows them with a slope near one, and a failed one
    does not. With the slope b drawn toward one as far as the others hardly vary, the weight is min(1, b / 0.5).
    """
    x, y = (np.nan_to_num(values - measured_mean(values, axis=0)) for values in (others, own))
    slopes = ((x * y).mean(axis=0) + _CLEAR_SD**2 / 4) / ((x * x).mean(axis=0) + _CLEAR_SD**2 / 4)
    return np.maximum(np.minimum(slopes / _SOUND_SLOPE, 1), _MIN_WEIGHT)
