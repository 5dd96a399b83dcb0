"""How well differences between samples are predicted. It is learned without knowing their conditions."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from .._evidence import Evidence, HeldOut
from .._layout import Layout

_MIN_CELLS = 10  # of one type in one sample
_MIN_DF = 3


@dataclass(frozen=True, eq=False)
class SampleErrors:
    """By type and protein, how held-out samples' mean predictions x differ from their mean measurements y.

    Samples are compared within batches. All is NaN where there were too few.
    """

    LAYOUT: ClassVar[Layout] = dict.fromkeys(["pearson", "error", "leak", "df"], "domains proteins ~")

    #: cor(x, y).
    pearson: np.ndarray
    #: var(x | y) = var(x) (1 - cor^2): how much predictions differ between samples whose protein is the same. What the
    #: model misses of a real difference is not in it, since that makes no false discovery.
    error: np.ndarray
    #: cov(x, x - y) without the noise of sampling cells, or zero: the part of the error that moves with the prediction.
    #: All samples that are predicted high share it, so more samples do not average it out.
    leak: np.ndarray
    #: The number of samples, less the number of batches.
    df: np.ndarray

    @classmethod
    def fit(cls, evidence: Evidence, base: Self | None) -> Self | None:
        """From the held-out samples, or else as the base model has it. None if neither says anything."""
        arrays = np.full((len(cls.LAYOUT), evidence.cells.n_domains, len(evidence.proteins)), np.nan, np.float32)
        if base is not None:
            arrays[:, : base.df.shape[0], : base.df.shape[1]] = [getattr(base, name) for name in cls.LAYOUT]
        if (held_out := evidence.of_samples) is not None:
            samples = evidence.cells.samples[held_out.rows]
            for domain in np.unique(held_out.domains[samples >= 0]):
                rows = np.flatnonzero((held_out.domains == domain) & (samples >= 0))
                found = _of_one_type(held_out, rows, samples, evidence.stain_weights)
                arrays[:, domain] = np.where(np.isnan(found), arrays[:, domain], found)
        return None if np.isnan(arrays).all() else cls(*arrays)

    def as_varm(self) -> dict[str, np.ndarray]:
        """(proteins, types) arrays, for a prediction to carry."""
        return {f"sample_{name}": getattr(self, name).T.copy() for name in self.LAYOUT}


def _of_one_type(held_out: HeldOut, rows: np.ndarray, samples: np.ndarray, stain_weights: np.ndarray) -> np.ndarray:
    """The four arrays of `SampleErrors`, stacked."""
    between, noise = np.zeros((2, 3, held_out.predicted.shape[1]))
    df = np.zeros(held_out.predicted.shape[1])
    for batch in np.unique(held_out.batches[rows]):
        found = list(_sample_means(held_out, rows[held_out.batches[rows] == batch], samples))
        if len(found) < 2:
            continue
        means, covariances = (np.stack(arrays, axis=1) for arrays in zip(*found, strict=True))
        products, n = _centred_products(means)
        # A failed stain says nothing of the model.
        weights, batch_df = stain_weights[batch], np.maximum(n - 1, 0)
        between += weights * products
        noise += weights * batch_df * np.nansum(covariances, axis=1) / np.maximum(n, 1)
        df += weights * batch_df

    df = np.where(df >= _MIN_DF, df, np.nan)
    xx, xy, yy = between / df
    real_xx, real_xy, _ = (between - noise) / df
    r = (xy / np.sqrt(xx * yy + 1e-24)).clip(-1, 1)
    error = xx * (1 - r.clip(0) ** 2) * df / (df - 2)  # few samples can make a variance look small
    return np.array([r, error, np.maximum(real_xx - real_xy, 0), df])


def _sample_means(held_out: HeldOut, rows: np.ndarray, samples: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """For each sample: its means of x and y, and their variances and covariance from sampling cells."""
    codes, sizes = np.unique(samples[rows], return_counts=True)
    for code in codes[sizes >= _MIN_CELLS]:
        cells = rows[samples[rows] == code]
        values = np.array([held_out.predicted[cells], held_out.observed[cells]], np.float64)
        values[:, np.isnan(values).any(axis=0)] = np.nan
        products, n = _centred_products(values)
        n = np.where(n >= _MIN_CELLS, n, np.nan)
        yield np.nansum(values, axis=1) / n, products / (n * (n - 1))


def _centred_products(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of x and y in (2, rows, proteins), with NaN in the same places: the sums xx, xy and yy, and the rows counted."""
    n = np.count_nonzero(~np.isnan(values[0]), axis=0)
    x, y = np.nan_to_num(values - np.nansum(values, axis=1, keepdims=True) / np.maximum(n, 1))
    return np.array([np.einsum("ik,ik->k", *pair) for pair in ((x, x), (x, y), (y, y))]), n
