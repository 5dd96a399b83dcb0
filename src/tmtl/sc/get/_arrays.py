"""From stored arrays to table columns."""

from collections.abc import Sequence

import numpy as np
import pandas as pd


def long_table(axes: dict[str, Sequence | pd.Index], **values: np.ndarray) -> pd.DataFrame:
    """One row for each combination of the `axes`, and one column for each array with those axes."""
    table = pd.MultiIndex.from_product(list(axes.values()), names=list(axes)).to_frame(index=False)
    return table.assign(**{name: array.flatten() for name, array in values.items()})


def mean_over_splits(values: np.ndarray, axis: int) -> np.ndarray:
    """The mean without NaN. Unlike `numpy.nanmean`, it is silent where every value is NaN."""
    return np.ma.masked_invalid(values).mean(axis=axis).filled(np.nan).astype(values.dtype)
