"""R's vectors and data frames as pandas has them, with the values that R shows."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tmtl._text import sample, warn
from tmtl.data import DEFAULT_DOMAIN_KEY
from tmtl.io._files import InputError, reading
from tmtl.io._r_spelling import spelled_times
from tmtl.io._r_values import NUMBERS, RValue, load_r

_DAY_SECONDS = 24 * 3600


def as_table(frame: RValue) -> pd.DataFrame:
    """A data frame, with a RangeIndex if its rows have no names. Columns that cannot be read are named in a warning."""
    table, unread = readable_columns(frame)
    warn_of_unread(unread, frame.path)
    return table


def readable_columns(frame: RValue) -> tuple[pd.DataFrame, list[str]]:
    """A data frame's columns that have one plain value a row, and the names of the others."""
    index = _row_names(frame)
    columns = {name: as_column(value) for name, value in frame.entries().items()}
    lengths = {name: len(values) for name, values in columns.items() if values is not None}
    fitting = {name: columns[name] for name, length in lengths.items() if length == len(index)}
    if lengths and not fitting:
        raise ValueError(f"a data frame declares {len(index)} rows, and has {max(lengths.values())}")
    return pd.DataFrame(fitting, index=index), [name for name in columns if name not in fitting]


def warn_of_unread(columns: Sequence[str], path: Path) -> None:
    """Say which columns were left out."""
    if columns:
        warn(
            f"The columns {sample(columns, len(columns))} of {path} are left out, since they do not hold one plain "
            "value a row. If you need them, convert them in R with as.character() or as.numeric().",
            kind="columns",
        )


def _row_names(frame: RValue) -> pd.Index:
    names = frame["row.names"] or frame["rownames"]
    if frame["nrows"] and not names:
        return pd.RangeIndex(frame.sizes.admit(frame["nrows"].numbers()[0]))
    if np.isnan(numbers := names.numbers()).any():  # R writes 1:n as NA, -n
        return pd.RangeIndex(frame.sizes.admit(abs(numbers[1])))
    return pd.Index(names.texts(), dtype=object)


@np.errstate(invalid="ignore")  # R's NA is a signalling NaN
def as_column(vector: RValue) -> Any:
    """A vector or a factor as an array for pandas, or None for anything else."""
    classes = vector.classes
    if classes == ["Rle"]:
        return _expanded_runs(vector)
    if "POSIXlt" in classes:
        return _clock_times(vector)
    if (vector["dim"].numbers()[1:] > 1).any():
        return None
    if vector.type == "STR":
        return _as_labels(vector.optional_texts())
    if vector.type not in NUMBERS:
        return None
    values = vector.numbers()
    if "factor" in classes:
        return _factor(values, vector["levels"])
    if "integer64" in classes:  # bit64 keeps its integers in the bits of doubles
        integers = values.view(np.int64)
        return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)
    if "Date" in classes:
        return _times(np.floor(values) * float(_DAY_SECONDS), "UTC")
    if "POSIXct" in classes:
        return _times(values, next(iter(vector["tzone"].texts()), ""))
    return pd.array(values, dtype="boolean") if vector.type == "LGL" and values.dtype != bool else values


def _as_labels(texts: Sequence[str | None]) -> pd.Categorical:
    return pd.Categorical(np.array(texts, dtype=object))


def _expanded_runs(runs: RValue) -> Any:
    """Bioconductor's run-length encoding."""
    values = as_column(runs["values"])
    lengths = [runs.sizes.admit(length, 8) for length in runs["lengths"].numbers().tolist()]
    if values is not None and len(lengths) != len(values):
        raise ValueError(f"it declares the lengths of {len(lengths)} runs, and has {len(values)}")
    return None if values is None else values.repeat(lengths)


def _factor(numbers: np.ndarray, levels: RValue) -> pd.Categorical | None:
    if (names := as_column(levels)) is None:
        return None
    codes, distinct = pd.factorize(pd.Series(names).astype(object))  # a level may be NA
    positions = np.nan_to_num(numbers).astype(int)
    if ((positions < 0) | (positions > len(codes))).any():
        return None
    return pd.Categorical.from_codes(np.append(-1, codes)[positions], distinct)


def _times(seconds: np.ndarray, zone: str) -> pd.Categorical | None:
    try:
        return _as_labels(spelled_times(seconds, zone))
    except (OSError, OverflowError, ValueError):  # beyond the years 1 to 9999
        return None


def _clock_times(fields: RValue) -> pd.Categorical | None:
    """What `strptime` gives: a list of the calendar's and the clock's readings."""
    second, minute, hour, day, month, year = (
        fields.entry(name).numbers().astype(float) for name in ("sec", "min", "hour", "mday", "mon", "year")
    )
    months = 12 * (year - 70) + month  # R counts years from 1900
    first_days = np.nan_to_num(months).astype("datetime64[M]").astype("datetime64[D]").astype(float)
    days = np.where(np.isnan(months), np.nan, first_days + day - 1)
    return _times(days * _DAY_SECONDS + 3600 * hour + 60 * minute + second, "UTC")


def read_r_labels(path: Path) -> pd.DataFrame:
    """A file's one data frame, or its vector of labels that is named by cell."""
    objects = list(load_r(path).values())
    with reading(path):
        if len(objects) == 1 and objects[0].is_table:
            return as_table(objects[0])
        if len(objects) == 1 and objects[0]["names"] and (labels := as_column(objects[0])) is not None:
            return pd.DataFrame({DEFAULT_DOMAIN_KEY: labels}, pd.Index(objects[0]["names"].texts(), dtype=object))
    raise InputError(f"{path} holds no table of labels. In R, save one alone: saveRDS(object[[]], 'labels.rds').")
