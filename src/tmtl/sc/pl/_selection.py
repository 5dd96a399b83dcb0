"""Which rows and columns of a large result a plot shows."""

from collections.abc import Sequence

import pandas as pd

from tmtl._checks import check_count

from .._store import position


def select(wanted: int | str | Sequence[str], ranking: pd.Series, kind: str) -> list[str]:
    """The names in `wanted` or, for a number, that many names with the largest values in `ranking`."""
    if isinstance(wanted, str):
        wanted = [wanted]
    if not pd.api.types.is_list_like(wanted):
        check_count(f"{kind}s", wanted)
        return list(ranking.sort_values(ascending=False, kind="stable").index[:wanted])
    names = [ranking.index[position(name, ranking.index, kind)] for name in dict.fromkeys(pd.Index(wanted))]
    if not names:
        raise ValueError(f"`{kind}s` is empty. Pass at least one name, or a number.")
    return names
