"""From stored arrays to table columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd


def long_table(axes: Sequence[pd.DataFrame | pd.Index], **values: np.ndarray) -> pd.DataFrame:
    """One row for each combination of the `axes`, and one column for each array with those axes.

    An axis is a named index, or a table if it takes several columns to name an entry.
    """
    positions = np.indices([len(axis) for axis in axes]).reshape(len(axes), -1)
    names = [pd.DataFrame(axis).iloc[rows].reset_index(drop=True) for axis, rows in zip(axes, positions, strict=True)]
    return pd.concat(names, axis=1).assign(**{name: array.flatten() for name, array in values.items()})


def mean_over_splits(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean without NaN. Unlike `numpy.nanmean`, it is silent where every value is NaN."""
    return np.ma.masked_invalid(values).mean(axis=axis).filled(np.nan).astype(values.dtype)
