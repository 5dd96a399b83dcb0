"""Finding the counts and the cells' annotations among the objects of an .rds or .rda file."""

import logging
from collections.abc import Mapping
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from tmtl._text import sample
from tmtl.data import barcode_cores
from tmtl.io._files import InputError, reading
from tmtl.io._join import join_files
from tmtl.io._orientation import CORNER_KEY, orient_two
from tmtl.io._r_experiments import is_experiment, read_experiment
from tmtl.io._r_members import guessed_members, members_of, named_members
from tmtl.io._r_tables import as_table, readable_columns, warn_of_unread
from tmtl.io._r_values import NotInFile, RValue, load_r

logger = logging.getLogger(__name__)


def read_r(path: Path, members: Mapping[str, str] | None = None) -> AnnData | MuData:
    """The file's one experiment or matrix, or the members of its lists that `members`, or their own names, choose.

    A matrix alone comes back like a table of text: as it is laid out, and with `CORNER_KEY` in `uns`.
    """
    objects = load_r(path)
    with reading(path):
        found = dict(members_of(objects))
        chosen = named_members(found, members, path) if members else guessed_members(found, path)
        parts = [_read_member(found[chosen[role]], path) for role in ("rna", "prot") if role in chosen]
        tables = {name: readable_columns(value) for name, value in found.items() if value.is_table}
    if len(found) > 1:
        logger.info("Reading %s in %s.", sample(chosen.values()), path)
    if len(parts) == 2:
        parts = orient_two(parts, [CORNER_KEY in part.uns for part in parts])
        parts = [join_files(parts, [path, path], None, None, None)]
    data = parts[0]
    if "obs" in chosen:
        table, unread = tables.get(chosen["obs"], (pd.DataFrame(), []))
        if not _add_annotations(data, table, by_order=True):
            raise InputError(f"{chosen['obs']!r} in {path} is no data frame with a row for each of the cells.")
        warn_of_unread(unread, path)
    elif not is_experiment(found[chosen["rna"]]):
        for name, (table, unread) in tables.items():
            if name not in chosen.values() and _add_annotations(data, table, by_order=False):
                warn_of_unread(unread, path)
    return data


def _read_member(value: RValue, path: Path) -> AnnData | MuData:
    if is_experiment(value):
        return read_experiment(value, path)
    if value.is_table:
        table = as_table(value)
        if table.shape[1] and table.dtypes.iloc[0] == "category":
            table = table.set_index(table.columns[0])
        if len(text := table.select_dtypes(exclude="number").columns):
            raise InputError(f"{path} holds a data frame with text in {sample(text)}, so it is no table of counts.")
        matrix = sparse.csr_matrix(table.to_numpy(np.float32))
        rows, columns = [] if isinstance(table.index, pd.RangeIndex) else list(map(str, table.index)), list(table)
    else:
        try:
            matrix, (rows, columns) = value.transposed().T, (value["seed"] or value).dimnames()
        except NotInFile as error:
            raise InputError(f"{path} holds {error}. In R, save as(counts, 'dgCMatrix') in its place.") from None
    if not rows or not columns:
        raise InputError(f"{path} holds a matrix without row or column names. Save it from R with its dimnames.")
    obs, var = (pd.DataFrame(index=pd.Index(names, dtype=object)) for names in (rows, columns))
    return AnnData(matrix, obs=obs, var=var, uns={CORNER_KEY: ""})


def _add_annotations(data: AnnData | MuData, table: pd.DataFrame, *, by_order: bool) -> bool:
    """Add the columns of a table that names the cells, or with `by_order` has as many unnamed rows. Say if it did."""
    keys = [table.index, *(pd.Index(column.astype(object)) for _, column in table.select_dtypes("category").items())]
    for obs in (data.obs, data.var) if CORNER_KEY in data.uns else (data.obs,):
        rows = _matching_rows(obs.index, keys)
        if rows is None and by_order and isinstance(table.index, pd.RangeIndex) and len(table) == len(obs):
            rows = np.arange(len(obs))
        if rows is not None:
            for name, column in table.reset_index(drop=True).reindex(rows).items():
                obs[name] = column.array
            return True
    return False


def _matching_rows(cells: pd.Index, keys: list[pd.Index]) -> np.ndarray | None:
    for spelled in (pd.Index, barcode_cores):
        for key in keys:
            if not isinstance(key, pd.RangeIndex) and key.is_unique and (names := spelled(key)).is_unique:
                rows = names.get_indexer(spelled(cells))
                if 2 * (rows >= 0).sum() > len(cells) and pd.Index(rows[rows >= 0]).is_unique:
                    return rows
    return None
