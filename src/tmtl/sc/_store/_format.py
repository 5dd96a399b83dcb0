"""Turn a record into what anndata can write, and back.

Only numbers, plain arrays and ASCII JSON are written, under fixed keys. Users' names are always values, since a ``/``
in a key breaks saving. Tables are split into columns, since pandas 2 and 3 write text columns differently.

A change to what is written needs a new ``FORMAT_VERSION``, and `decode` must go on reading every earlier one.
"""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from tmtl.study import StudyResult

from .._prepared import RnaTransform
from ._record import Record, RunInfo

FORMAT_NAME = "tmtl-result"
FORMAT_VERSION = 1

_STUDY_NAMES = ("methods", "targets", "domains")
_AXIS_NAMES = ("cells", "genes", "proteins")
_TABLES = ("scores", "final_fits", "paths")
_CELL_ARRAYS = ("cell_domains", "observed")
#: The axes of each array. Splits and interval levels have no names.
_AXES = {
    "splits": ("cells", None),
    "protein_relative_mse": ("methods", "targets", None, "proteins"),
    "protein_pearson": ("methods", "targets", None, "proteins"),
    "source_weights": ("targets", None, "domains"),
    "contrast_norms": ("targets", None, "domains"),
    "n_selected": ("methods", "targets", "genes", "proteins"),
    "n_top": ("methods", "targets", "genes", "proteins"),
    "predictions": ("methods", "cells", "proteins"),
    "interval_levels": (None,),
    "interval_radii": ("methods", "targets", "proteins", None),
    "coefs": ("methods", "targets", "genes", "proteins"),
    "intercepts": ("methods", "targets", "proteins"),
    "pooled_coef": ("genes", "proteins"),
    "pooled_intercept": ("proteins",),
    "cell_domains": ("cells",),
    "observed": ("cells", "proteins"),
}


def is_result(entry: object) -> bool:
    """Whether an entry of ``.uns`` claims to be a result, of any version."""
    return isinstance(entry, Mapping) and str(entry.get("format")) == FORMAT_NAME


def encode(record: Record) -> dict[str, Any]:
    """The entry for ``.uns``. It shares the record's arrays."""
    study = record.study
    return {
        "format": FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "info": json.dumps(asdict(record.info), default=lambda value: value.tolist()),
        "names": {name: _text_array(getattr(study, name)) for name in _STUDY_NAMES}
        | {name: _text_array(getattr(record, name)) for name in _AXIS_NAMES},
        "tables": {name: _encode_table(getattr(study, name)) for name in _TABLES},
        "arrays": {name: getattr(record if name in _CELL_ARRAYS else study, name) for name in _AXES},
        "transform": record.transform.to_dict(),
    }


def decode(entry: Mapping[str, Any], place: str) -> Record:
    """The record in `entry`, sharing its arrays. `place` names the entry in errors."""
    version = entry.get("format_version")
    if version is not None and version != FORMAT_VERSION:
        raise ValueError(
            f"{place} has format version {version}, but this tmtl reads only version {FORMAT_VERSION}. "
            "Upgrade tmtl to read it."
        )
    try:
        return _decode_version_1(entry)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise ValueError(
            f"{place} is incomplete or was edited ({type(error).__name__}: {error}). Run `tl.tmtl` again."
        ) from error


def _decode_version_1(entry: Mapping[str, Any]) -> Record:
    if "format_version" not in entry:
        raise KeyError("format_version")
    names = {name: entry["names"][name].tolist() for name in _STUDY_NAMES + _AXIS_NAMES}
    arrays = {name: np.asarray(entry["arrays"][name]) for name in _AXES}
    for name, axes in _AXES.items():
        shape = arrays[name].shape
        if len(shape) != len(axes) or any(axis and len(names[axis]) != n for axis, n in zip(axes, shape, strict=True)):
            raise ValueError(f"the shape {shape} of {name!r} does not match the stored names")

    study_fields: dict[str, Any] = {name: tuple(names[name]) for name in _STUDY_NAMES}
    study_fields |= {name: _decode_table(entry["tables"][name]) for name in _TABLES}
    study_fields |= {name: array for name, array in arrays.items() if name not in _CELL_ARRAYS}
    return Record(
        study=StudyResult(**study_fields),
        info=RunInfo(**json.loads(entry["info"])),
        transform=RnaTransform.from_dict(entry["transform"]),
        **{name: pd.Index(names[name]) for name in _AXIS_NAMES},
        **{name: arrays[name] for name in _CELL_ARRAYS},
    )


def _text_array(values: Iterable[str]) -> np.ndarray:
    return np.array([str(value) for value in values], dtype=object)


def _encode_table(table: pd.DataFrame) -> dict[str, Any]:
    columns: dict[str, Any] = {}
    for name, column in table.items():
        if pd.api.types.is_numeric_dtype(column):
            columns[str(name)] = column.to_numpy()
        else:
            codes, labels = pd.factorize(column, use_na_sentinel=False)
            columns[str(name)] = {"codes": codes.astype(np.int32), "labels": _text_array(labels)}
    return {"order": _text_array(table.columns), "columns": columns}


def _decode_table(entry: Mapping[str, Any]) -> pd.DataFrame:
    columns = {name: entry["columns"][name] for name in entry["order"].tolist()}
    return pd.DataFrame(
        {
            name: _text_array(column["labels"])[column["codes"]] if isinstance(column, Mapping) else column
            for name, column in columns.items()
        }
    )
