"""Held-out scores."""

from collections.abc import Mapping, Sequence

import pandas as pd
from mudata import MuData

from .._store import load
from ._arrays import long_table, mean_over_splits


def scores(data: MuData | Mapping[str, MuData], *, key: str = "tmtl") -> pd.DataFrame:
    """Test scores of every cell type, method and split.

    Parameters
    ----------
    data
        A result of :func:`tmtl.sc.tl.tmtl`, or a mapping from batch names to such results.
    key
        The `key_added` of that run.

    Returns
    -------
    One row per cell type, method and split. A mapping adds ``batch`` as the first column.

    ``domain``, ``n_cells``, ``method``, ``split``
        The target cell type, its number of cells, the method and the split's number.
    ``relative_mse``, ``mse``, ``null_mse``
        The mean squared error on test cells (``mse``) over that of the target's training mean (``null_mse``).
        Below 1, RNA helps.
    ``pearson``
        The correlation of predicted and observed values, averaged over proteins.
    ``penalty`` to ``converged``
        The chosen penalties and the solver's diagnostics, as in :func:`final_fits`.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> ts.pp.prepare(mdata)
    >>> ts.tl.tmtl(mdata, n_splits=2, methods="ridge", progress=False)
    >>> list(ts.get.scores({"site1": mdata}).columns[:6])
    ['batch', 'domain', 'n_cells', 'method', 'split', 'relative_mse']
    """
    if isinstance(data, MuData) or not isinstance(data, Mapping):
        return load(data, key).study.scores
    if not data:
        raise ValueError("The mapping of batches is empty. Pass `{batch: mdata}` with at least one batch.")
    tables = []
    for batch, mdata in data.items():
        try:
            table = load(mdata, key).study.scores
        except (KeyError, TypeError, ValueError) as error:
            raise type(error)(f"Batch {batch!r}: {error.args[0]}") from error
        table.insert(0, "batch", str(batch))
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


def summary(data: MuData | Mapping[str, MuData] | pd.DataFrame, *, key: str = "tmtl") -> pd.DataFrame:
    """Mean and standard deviation of the relative MSE over splits, as in the paper's table.

    Parameters
    ----------
    data
        A result of :func:`tmtl.sc.tl.tmtl`, a mapping from batch names to results, or a table from :func:`scores`.
    key
        The `key_added` of that run.

    Returns
    -------
    One row per cell type and method: ``batch`` (if there are batches), ``domain``, ``n_cells``, ``method``, ``mean``,
    ``sd`` (NaN for a single split) and ``n_splits``.

    Examples
    --------
    >>> import pandas as pd
    >>> import tmtl.sc as ts
    >>> scores = pd.DataFrame({"split": [0, 1, 2], "relative_mse": [0.7, 0.8, 0.9]})
    >>> ts.get.summary(scores.assign(domain="NK", n_cells=200, method="debiased"))
      domain  n_cells    method  mean   sd  n_splits
    0     NK      200  debiased   0.8  0.1         3
    """
    table = scores_table(data, key)
    groups = table.groupby([*domain_columns(table), "method"], sort=False, observed=True, dropna=False)
    return groups["relative_mse"].agg(mean="mean", sd="std", n_splits="count").reset_index()


def protein_scores(mdata: MuData, *, per_split: bool = False, key: str = "tmtl") -> pd.DataFrame:
    """Test scores of each protein, to tell which predictions can be trusted.

    Parameters
    ----------
    mdata
        A result of :func:`tmtl.sc.tl.tmtl`.
    per_split
        Give each split its own row, instead of the mean over splits.
    key
        The `key_added` of that run.

    Returns
    -------
    One row per cell type, method and protein: ``domain``, ``method``, ``split`` (with `per_split`), ``protein``,
    ``relative_mse`` and ``pearson``. Both scores are NaN where the protein was not measured, and ``pearson`` is 0 for
    a constant prediction.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> ts.pp.prepare(mdata)
    >>> ts.tl.tmtl(mdata, n_splits=2, methods="ridge", progress=False)
    >>> list(ts.get.protein_scores(mdata).columns)
    ['domain', 'method', 'protein', 'relative_mse', 'pearson']
    """
    record = load(mdata, key)
    study = record.study
    axes: dict[str, Sequence | pd.Index] = {"domain": study.targets, "method": study.methods}
    values = {"relative_mse": study.protein_relative_mse, "pearson": study.protein_pearson}
    if per_split:
        axes["split"] = range(study.splits.shape[1])
    else:
        values = {name: mean_over_splits(array, axis=2) for name, array in values.items()}
    axes["protein"] = record.proteins
    return long_table(axes, **{name: array.swapaxes(0, 1) for name, array in values.items()})


def scores_table(data: MuData | Mapping[str, MuData] | pd.DataFrame, key: str) -> pd.DataFrame:
    """The scores of `data`. A table is checked and passed through."""
    if not isinstance(data, pd.DataFrame):
        return scores(data, key=key)
    require_rows(data, identifiers=["method", "split"], value="relative_mse")
    return data


def domain_columns(table: pd.DataFrame) -> list[str]:
    """The columns that describe one target."""
    return ["batch", "domain", "n_cells"] if "batch" in table else ["domain", "n_cells"]


def require_rows(table: pd.DataFrame, identifiers: list[str], value: str) -> None:
    """Refuse a user's table unless it has one numeric `value` for each target and combination of `identifiers`."""
    missing = [name for name in ["domain", "n_cells", *identifiers, value] if name not in table]
    if missing:
        raise ValueError(f"The table lacks the columns {missing}. Pass a table from `get.scores`.")
    if table.empty:
        raise ValueError("The table has no rows.")
    for name in ("n_cells", value):
        if not pd.api.types.is_numeric_dtype(table[name]):
            raise TypeError(f"The table's column {name!r} must hold numbers, not {table[name].dtype}.")
    unique_by = [name for name in ["batch", "domain", *identifiers] if name in table]
    if table.duplicated(unique_by).any():
        raise ValueError(
            f"The table has several rows with the same {unique_by}. Tell the runs apart with a 'batch' column."
        )
