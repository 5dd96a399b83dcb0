"""Held-out scores."""

from collections.abc import Mapping

import pandas as pd
from mudata import MuData

from tmtl.data.results import load
from tmtl.model import Model

from .._docs import shared_docs
from ._arrays import long_table, mean_over_splits
from ._models import for_models
from ._trained import held_out_scores


@shared_docs()
def scores(data: MuData | Mapping[str, MuData], *, key: str = "tmtl") -> pd.DataFrame:
    """Test scores of every cell type, method and split.

    Parameters
    ----------
    data
        A result of :func:`tmtl.sc.tl.tmtl`, or a mapping from batch names to such results.
    {key}

    Returns
    -------
    One row per cell type, method and split. A mapping or a joint study adds ``batch`` as the first column.

    ``domain``, ``n_cells``, ``method``, ``split``
        The target cell type, its number of cells, the method and the split's number.
    ``relative_mse``, ``mse``, ``null_mse``
        The mean squared error on test cells (``mse``) over that of the target's training mean (``null_mse``).
        Below 1, RNA helps.
    ``pearson``
        The correlation of predicted and observed values, averaged over proteins.
    ``penalty`` to ``converged``
        The chosen penalties and the solver's diagnostics, as in :func:`final_fits`.
    ``relative_mse_without_sources``
        That of the same method fitted on the target's cells alone. Its excess over ``relative_mse`` is what borrowing
        gained. Of the built-in methods, only ``adaptive`` has it. Results of format 1 lack the column.
    ``effective_groups``
        With `split_by`: the number of equally large groups that would say as much as the target's own.

    Examples
    --------
    {example_prepared}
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
        if "batch" in table:
            raise ValueError(f"Batch {batch!r} is a joint study, with batches of its own. Pass it without the mapping.")
        table.insert(0, "batch", str(batch))
        tables.append(table)
    return pd.concat(tables, ignore_index=True)


@shared_docs()
def summary(data: MuData | Mapping[str, MuData] | pd.DataFrame, *, key: str = "tmtl") -> pd.DataFrame:
    """Mean and standard deviation of the relative MSE over splits, as in the paper's table.

    Parameters
    ----------
    data
        A result of :func:`tmtl.sc.tl.tmtl`, a mapping from batch names to results, or a table from :func:`scores`.
    {key}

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


@for_models(held_out_scores)
@shared_docs()
def protein_scores(mdata: MuData | Model, *, per_split: bool = False, key: str = "tmtl") -> pd.DataFrame:
    """Test scores of each protein, to tell which predictions can be trusted.

    Parameters
    ----------
    {result_or_model}
    per_split
        Give each split its own row, instead of the mean over splits.
    {key}

    Returns
    -------
    One row per cell type, method and protein: ``batch`` (in a joint study), ``domain``, ``method``, ``split`` (with
    `per_split`), ``protein``, ``relative_mse`` and ``pearson``. Both scores are NaN where the protein was not measured,
    and ``pearson`` is 0 for a constant prediction.

    A trained model gives one row per cell type and protein. ``model.info["held_out"]`` says whether its scores come
    from held-out cells or from held-out batches.

    ``domain``, ``n_cells``, ``protein``
        The cell type, its number of held-out cells, and the protein.
    ``pearson``
        The score of :func:`tmtl.sc.tl.evaluate` within the cell type. NaN where too few cells were held out.
    ``overall_pearson``, ``overall_relative_mse``
        The protein's scores over all cell types together, which include the differences between them.
    ``n_stains``, ``weak_stains``, ``failed_stains``
        The number of batches that measured the protein, those in which its stain had little weight, and the samples
        (or else batches) in which it failed, by the rule of :func:`tmtl.sc.tl.evaluate`. Older model files lack these.

    Examples
    --------
    {example_prepared}
    >>> ts.tl.tmtl(mdata, n_splits=2, methods="ridge", progress=False)
    >>> list(ts.get.protein_scores(mdata).columns)
    ['domain', 'method', 'protein', 'relative_mse', 'pearson']
    """
    result = load(mdata, key)
    study = result.study
    axes = [study.target_names, pd.Index(study.methods, name="method")]
    values = {"relative_mse": study.protein_relative_mse, "pearson": study.protein_pearson}
    if per_split:
        axes.append(pd.RangeIndex(study.n_splits, name="split"))
    else:
        values = {name: mean_over_splits(array, axis=2) for name, array in values.items()}
    axes.append(result.proteins.rename("protein"))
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
