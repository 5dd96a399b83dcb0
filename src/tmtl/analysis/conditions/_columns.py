"""The columns of `.obs` that a design is made of: levels, numbers, dates and labels."""

import logging
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from tmtl._text import suggest
from tmtl.analysis import labels_of
from tmtl.data import labels_as_text

logger = logging.getLogger(__name__)

_TIMES = ("datetime64", "datetime", "date")
_DURATIONS = ("timedelta64", "timedelta")


def reference_first(levels: list[str], reference: Any, condition: str) -> list[str]:
    """The levels, starting with the one that `reference` means."""
    name = level_named(levels, reference)
    if name is None:
        raise ValueError(f"reference={reference!r} is not a level of {condition!r}. {suggest(str(reference), levels)}")
    if len(levels) < 2:
        raise ValueError(f"{condition!r} has only the level {name!r}, so there is nothing to compare it with.")
    return [name, *(level for level in levels if level != name)]


def level_named(levels: list[str], value: Any) -> str | None:
    """The level with this name, or the one that spells the same number or date, as "0.10" does 0.1."""
    name = labels_as_text(pd.Series([value]))[0]
    if name is None or name in levels:
        return name
    texts = pd.Series([name, *levels], dtype=object)
    numbers = pd.to_numeric(texts, errors="coerce").to_numpy(dtype=np.float64)
    if np.isfinite(numbers[0]):
        is_equal = np.isclose(numbers, numbers[0], rtol=2e-7, atol=0)  # to single precision
    else:
        times = pd.to_datetime(texts, errors="coerce", format="ISO8601", utc=True)
        is_equal = (times == times[0]).to_numpy()
    return levels[is_equal[1:].argmax()] if is_equal[1:].sum() == 1 else None


def covariate(cells: AnnData, key: str) -> sparse.csr_matrix:
    """(cells, columns): the numbers or days of a column, or an indicator of each label. NaN where it has no value."""
    numbers = _as_numbers(cells.obs[key]) if key in cells.obs else None
    if numbers is None:
        return indicators(labels_of(cells, key))
    origin = numbers[np.isfinite(numbers)].min(initial=np.inf)  # far from zero, differences would be lost in rounding
    return sparse.csr_matrix((numbers - np.nan_to_num(origin, posinf=0))[:, None])


def _as_numbers(column: pd.Series) -> np.ndarray | None:
    if pd.api.types.is_numeric_dtype(column):
        return column.to_numpy(dtype=np.float64, na_value=np.nan)
    kind = pd.api.types.infer_dtype(column)
    if kind in ("integer", "floating", "mixed-integer-float"):
        return pd.to_numeric(column).to_numpy(dtype=np.float64, na_value=np.nan)
    if kind in _TIMES:
        logger.info("%r holds dates, so it gets a slope. For a mean for each date, make it categorical.", column.name)
        times = pd.to_datetime(column, utc=True)
        column = times - times.min()
    elif kind not in _DURATIONS:
        return None
    return (pd.to_timedelta(column) / pd.Timedelta(days=1)).to_numpy(dtype=np.float64, na_value=np.nan)


def indicators(labels: pd.Categorical) -> sparse.csr_matrix:
    """A row of zeros with a one for each cell, or with NaN if it has no label."""
    entries = (np.where(labels.isna(), np.nan, 1), (np.arange(len(labels)), np.maximum(labels.codes, 0)))
    return sparse.csr_matrix(entries, shape=(len(labels), max(len(labels.categories), 1)))


def mean_rows(matrix: sparse.csr_matrix, codes: np.ndarray, n_groups: int) -> sparse.csr_matrix:
    """The mean row of each group; code -1 is none. A sample that spans two batches gets its share of each."""
    rows = np.flatnonzero(codes >= 0)
    members = sparse.csr_matrix((np.ones(len(rows)), (codes[rows], rows)), shape=(n_groups, len(codes)))
    sums = sparse.csr_matrix(members @ matrix)
    sums.data /= np.repeat(np.diff(members.indptr), np.diff(sums.indptr))
    return sums
