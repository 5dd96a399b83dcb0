"""Turn a result into what anndata can write, and back.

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

from tmtl.study import CellResults, FinalModels, StudyResult, first_method_measures

from .._prepared import RnaTransform
from ._stored import RunInfo, StoredResult

FORMAT_NAME = "tmtl-result"
FORMAT_VERSION = 1

_STUDY_NAMES = ("methods", "targets", "domains")
_AXIS_NAMES = ("cells", "genes", "proteins")
_TABLES = ("scores", "final_fits", "paths")
#: The arrays of each part of a result.
_SCORE_ARRAYS = ("protein_relative_mse", "protein_pearson", "n_selected", "n_top")
_MODEL_ARRAYS = ("coefs", "intercepts", "pooled_coef", "pooled_intercept", "interval_levels", "interval_radii")
_CELL_ARRAYS = ("splits", "predictions")
_INPUT_ARRAYS = ("cell_domains", "observed")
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


def encode(result: StoredResult) -> dict[str, Any]:
    """The entry for ``.uns``. It shares the result's arrays."""
    study = result.study
    parts = {_SCORE_ARRAYS: study, _MODEL_ARRAYS: study.models, _CELL_ARRAYS: study.cells, _INPUT_ARRAYS: result}
    arrays = {name: getattr(part, name) for names, part in parts.items() for name in names}
    nonlinear = {
        str(study.methods.index(method)): {str(t): dict(model) for t, model in enumerate(models)}
        for method, models in study.models.nonlinear.items()
    }
    return ({"nonlinear": nonlinear} if nonlinear else {}) | {
        "format": FORMAT_NAME,
        "format_version": FORMAT_VERSION,
        "info": json.dumps(asdict(result.info), default=lambda value: value.tolist()),
        "names": {name: _text_array(getattr(study, name)) for name in _STUDY_NAMES}
        | {name: _text_array(getattr(result, name)) for name in _AXIS_NAMES},
        "tables": {name: _encode_table(getattr(study, name)) for name in _TABLES},
        "arrays": {"source_weights": study.source_weights, "contrast_norms": study.contrast_norms, **arrays},
        "transform": result.transform.to_dict(),
    }


def decode(entry: Mapping[str, Any], place: str) -> StoredResult:
    """The result in `entry`, sharing its arrays. `place` names the entry in errors."""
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


def _decode_version_1(entry: Mapping[str, Any]) -> StoredResult:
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
    study_fields |= {name: arrays[name] for name in _SCORE_ARRAYS}
    methods = study_fields["methods"]
    nonlinear = {
        methods[int(m)]: [models[str(t)] for t in range(len(names["targets"]))]
        for m, models in entry.get("nonlinear", {}).items()
    }
    study_fields["models"] = FinalModels(methods, nonlinear=nonlinear, **{name: arrays[name] for name in _MODEL_ARRAYS})
    study_fields["cells"] = CellResults(**{name: arrays[name] for name in _CELL_ARRAYS})
    study_fields["source_measures"] = first_method_measures(methods, arrays)
    return StoredResult(
        study=StudyResult(**study_fields),
        info=RunInfo(**json.loads(entry["info"])),
        transform=RnaTransform.from_dict(entry["transform"]),
        **{name: pd.Index(names[name]) for name in _AXIS_NAMES},
        **{name: arrays[name] for name in _INPUT_ARRAYS},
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
