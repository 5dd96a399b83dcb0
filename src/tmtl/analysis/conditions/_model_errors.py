"""What a prediction records of its model's errors between samples."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from anndata import AnnData

from tmtl._text import sample, warn
from tmtl.analysis import JOIN_ADVICE, labels_of
from tmtl.data import as_dense

from ._estimates import Estimates

_OF_SAMPLES = ("sample_pearson", "sample_error", "sample_leak", "sample_df")
#: The correlation between held-out cells counts as much as that between so many samples.
_PRIOR_SAMPLES = 10
#: The one-sided 5% point of the normal distribution.
_MIN_EVIDENCE = 1.645
#: That of 20 samples against 20. Errors have not been shown to average out any further.
_MIN_LEVERAGE = 0.1
#: Without held-out samples, a sample is taken to vary at least as much as a mean of so many of its cells.
_FALLBACK_CELLS = 10


@dataclass(frozen=True, eq=False)
class ModelErrors:
    """(types or groups, 1, proteins) arrays, which broadcast over the levels. See `SampleErrors`."""

    cell_pearson: np.ndarray
    pearson: np.ndarray
    error: np.ndarray
    leak: np.ndarray
    df: np.ndarray

    @classmethod
    def read(cls, predicted: AnnData) -> Self:
        """Those of the model's types."""
        unknown = np.full(predicted.varm["pearson"].shape, np.nan)
        arrays = (as_dense(predicted.varm.get(name, unknown)) for name in ("pearson", *_OF_SAMPLES))
        return cls(*(array.T[:, None].astype(np.float64) for array in arrays))

    def of_groups(self, shares: np.ndarray) -> Self:
        """Those of groups with these (groups, types) shares."""
        return type(self)(*(mixed(array[:, 0], shares)[:, None] for array in vars(self).values()))

    @property
    def has_samples(self) -> np.ndarray:
        """Where the errors come from held-out samples, and not from held-out cells."""
        return ~np.isnan(self.df)

    def reliability(self) -> tuple[np.ndarray, np.ndarray]:
        """The correlation between samples, drawn towards that between cells, and whether it is clearly positive."""
        weights = np.array([np.nan_to_num(self.df), _PRIOR_SAMPLES * ~np.isnan(self.cell_pearson)])
        fisher = np.arctanh(np.nan_to_num([self.pearson, self.cell_pearson]).clip(-0.999, 0.999))
        n = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
        r = np.tanh((weights * fisher).sum(axis=0) / n)
        return r, r * np.sqrt(n / (1 - r**2)) > _MIN_EVIDENCE

    def variance(self, estimates: Estimates, cell_variance: np.ndarray) -> np.ndarray:
        """What the model adds to an effect's variance: its error as far as that averages out, and all of its leak.

        Without held-out samples, whatever held-out cells leave unexplained of the samples' spread is taken for leak.
        """
        of_samples = np.maximum(estimates.leverage, _MIN_LEVERAGE) * self.error + self.leak
        spread = np.maximum(estimates.residual_variance, cell_variance[:, None] / _FALLBACK_CELLS)
        of_cells = (1 + estimates.leverage) * spread * (1 - self.cell_pearson.clip(0, 1) ** 2)
        return np.where(self.has_samples, of_samples, of_cells)


def mixed(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """The means of (types, proteins) values over each group's types. NaN unless most of its cells have a value."""
    known = shares @ ~np.isnan(values)
    return shares @ np.nan_to_num(values) / np.where(known >= 0.5, known, np.nan)


def model_types(predicted: AnnData) -> pd.Categorical:
    """Each cell's type, among those that the arrays of `.varm` have columns for."""
    if "tmtl_domain" not in predicted.obs:
        raise ValueError(
            "This is not a trained model's prediction: .obs has no 'tmtl_domain'. Pass what ts.tl.predict returns for "
            "a model, with the columns that it wrote."
        )
    domains = predicted.uns.get("tmtl", {}).get("domains")
    if domains is None or "pearson" not in predicted.varm:
        raise ValueError(f"The prediction has lost the model's errors, in .varm and .uns['tmtl']. {JOIN_ADVICE}")
    labels = labels_of(predicted, "tmtl_domain")
    types = pd.Index(domains, dtype=object)
    positions = types.get_indexer(labels.categories)
    if (positions < 0).any():
        warn(
            f".obs['tmtl_domain'] holds {sample(labels.categories[positions < 0])}, for which the prediction has no "
            "errors. Predict all samples with one model, and put labels of your own in another column."
        )
    return pd.Categorical.from_codes(np.append(positions, -1)[labels.codes], types)
