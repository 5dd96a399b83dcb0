"""Which axis of a table of counts holds the cells."""

import re
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from tmtl._text import sample
from tmtl.data import BARCODE, barcode_cores
from tmtl.data.names import ENSEMBL_ID, feature_types, gene_ids
from tmtl.io._delimited import CELL_HEADER, FEATURE_HEADER
from tmtl.io._files import InputError

#: The entry of `uns` in which a table, until it is turned, keeps the header of its column of names.
CORNER_KEY = "tmtl_corner"

_BARE_BARCODE = re.compile(r"[ACGTN]{8,}([-_.]\d+)*")
_NUMBERED_CELL = re.compile(r"X?\d+(\.0)?|(cell|c|bc|spot)[-_. ]?\d+.*", re.IGNORECASE)
_FAMILIAR_GENE = re.compile(
    r"(CD\d+[A-Z]?|RP[LS]\d+|MT[-.][A-Z]+\d?|ACTB|GAPDH|MALAT1|B2M|LYZ|GENE_?\d+)", re.IGNORECASE
)


def orient_one(table: AnnData, path: Path, default: int | None = None) -> AnnData:
    """Turn a table so that cells are rows, going by its names alone. `default` is their axis if the names are mute."""
    axis = cell_axis_by_names(table.obs, table.var, table.uns.pop(CORNER_KEY, ""))
    axis = default if axis is None else axis
    if axis is None:
        raise InputError(
            f"{path} does not show which axis holds the cells: it has rows {sample(table.obs_names)} and columns "
            f"{sample(table.var_names)}. Write 'cell' or 'gene' above its first column, for what that column names."
        )
    return _turned(table, axis)


def cell_axis_by_names(rows: pd.DataFrame, columns: pd.DataFrame, corner: str = "") -> int | None:
    """0 if the cells are the rows, 1 if they are the columns. `corner` is the header of the rows' names."""
    tables = (rows, columns)
    signs = [
        _with_barcodes(*tables),
        [1 - axis for axis in (0, 1) if _holds_features(tables[axis])],
        [0] if CELL_HEADER.fullmatch(corner) else [1] if FEATURE_HEADER.fullmatch(corner) else [],
        [axis for axis in (0, 1) if _share(_NUMBERED_CELL, tables[axis].index) > 0.9],
    ]
    return next((axes[0] for axes in signs if len(axes) == 1), None)


def orient_two(contents: Sequence[Any], are_tables: Sequence[bool]) -> list[Any]:
    """Turn the tables so that cells are rows. Cells have barcodes for names, or else the names that both share."""
    rna, prot = contents
    choices = [
        _with_barcodes(data.obs, data.var) or [0, 1] if is_table else [0]
        for data, is_table in zip(contents, are_tables, strict=True)
    ]
    for data in contents:
        data.uns.pop(CORNER_KEY, None)

    def overlap(axes: tuple[int, ...]) -> float:
        names = (_annotations(data, axis).index for data, axis in zip(contents, axes, strict=True))
        first, second = (set(barcode_cores(index)) for index in names)
        return len(first & second) / max(len(first), len(second))

    candidates = list(product(*choices))
    axes = max(candidates, key=overlap) if len(candidates) > 1 else candidates[0]
    if len(candidates) > 1 and overlap(axes) < 0.25:  # so few could be genes and proteins of the same name
        raise InputError(
            "Too few barcodes overlap to tell which axis holds the cells: the RNA has rows "
            f"{sample(rna.obs_names)} and columns {sample(rna.var_names)}; the proteins have rows "
            f"{sample(prot.obs_names)} and columns {sample(prot.var_names)}. Give the same cells the same names."
        )
    return [_turned(*pair) if is_table else pair[0] for *pair, is_table in zip(contents, axes, are_tables, strict=True)]


def _with_barcodes(*tables: pd.DataFrame) -> list[int]:
    axes = [axis for axis in (0, 1) if _share(BARCODE, tables[axis].index, anywhere=True) > 0.5]
    # CITE-seq-Count ends each antibody's name in its tag, as in CD3-CTCATTGTAACTCCT.
    bare = [axis for axis in axes if _share(_BARE_BARCODE, tables[axis].index) > 0.5]
    return bare or axes


def _holds_features(table: pd.DataFrame) -> bool:
    ids = gene_ids(table)
    has_ids = ids is not None and _share(ENSEMBL_ID, ids, anywhere=True) > 0.5
    return has_ids or feature_types(table) is not None or any(_FAMILIAR_GENE.fullmatch(name) for name in table.index)


def _share(pattern: re.Pattern[str], names: Any, *, anywhere: bool = False) -> float:
    return float(np.mean([bool((pattern.search if anywhere else pattern.fullmatch)(name)) for name in names]))


def _annotations(data: Any, axis: int) -> pd.DataFrame:
    return data.var if axis else data.obs


def _turned(table: AnnData, cell_axis: int) -> AnnData:
    if cell_axis:
        return AnnData(table.X.T.tocsr(), obs=table.var, var=table.obs)
    return AnnData(table.X.tocsr(), obs=table.obs, var=table.var)
