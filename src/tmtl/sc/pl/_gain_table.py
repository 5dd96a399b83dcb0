"""The numbers behind the plots that compare methods."""

from collections.abc import Mapping
from typing import TypeAlias

import pandas as pd
from mudata import MuData

from tmtl._checks import check_choice

from ..get import domain_columns, require_rows, scores_table

Results: TypeAlias = MuData | Mapping[str, MuData] | pd.DataFrame


def errors_by_method(data: Results, key: str) -> pd.DataFrame:
    """Relative MSE with one column a method, indexed by target and, unless `data` is a summary, by split."""
    if isinstance(data, pd.DataFrame) and "mean" in data and "relative_mse" not in data:
        require_rows(data, identifiers=["method"], value="mean")
        table, value, index = data, "mean", domain_columns(data)
    else:
        table, value = scores_table(data, key), "relative_mse"
        index = [*domain_columns(table), "split"]
    # Keep the order of the table, on which the colours depend.
    rows = pd.MultiIndex.from_frame(table[index].drop_duplicates())
    return table.pivot(index=index, columns="method", values=value).reindex(rows, columns=table["method"].unique())


def require_methods(errors: pd.DataFrame, **named: str) -> None:
    """Refuse a method that has no scores."""
    for argument, method in named.items():
        if method not in errors:
            raise ValueError(
                f"Method {method!r} has no scores. These have: {list(errors.columns)}. "
                f"Pass one of them as `{argument}=`, or run `tl.tmtl` again with `methods=`."
            )


def mean_by_target(values: pd.Series, errorbar: str | None) -> pd.DataFrame:
    """One row a target: its description, the ``mean`` of `values` over splits and, on request, an ``error``."""
    if errorbar is not None:
        check_choice("errorbar", errorbar, ("sd", "se"))
    if errorbar and "split" not in values.index.names:
        raise ValueError("Error bars need each split's score. Pass a table from `get.scores`, not a summary.")
    targets = [name for name in values.index.names if name != "split"]
    groups = values.dropna().groupby(targets, sort=False, observed=True, dropna=False)
    table = groups.mean().to_frame("mean")
    if errorbar:
        table["error"] = groups.std() if errorbar == "sd" else groups.sem()
    return table.reset_index()
