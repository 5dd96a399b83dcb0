"""Choosing a gate on half of the cells, and judging it on the other half."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from tmtl._text import sample, warn
from tmtl.arrays import spread_rows
from tmtl.data import labels_as_text

from ._levels import ProteinLevels
from ._search import GateSearch, Step, passing

# A gate is good from this F. One that cannot tell two like groups apart reaches 2/3.
_GOOD_SCORE = 0.7
_MIN_CELLS = 20  # in the group, and outside it
_MAX_CHOOSING_CELLS = 2000, 10_000  # of the group and of the others
_CHANCE_SDS = 3.1  # one random group in a thousand gets a gate
_MAX_NOVEL_SHARE = 0.25
_NAMED_CONTAMINANTS = 3
_MIN_NAMED_SHARE = 0.01
_COLUMNS = {
    "protein": object,
    "sign": object,
    "threshold": float,
    "purity": float,
    "recovery": float,
    "f1": float,
    "contaminants": object,
}


@dataclass(frozen=True, eq=False)
class _Cells:
    """Some cells' rows in the data, their labels, and whether each is in the group."""

    rows: np.ndarray
    labels: pd.Categorical
    in_group: np.ndarray

    def take(self, positions: np.ndarray) -> Self:
        return type(self)(self.rows[positions], self.labels[positions], self.in_group[positions])

    def halves(self) -> tuple[Self, Self]:
        """Two random halves, each with half of every label."""
        shuffled = np.random.default_rng(0).permutation(len(self.rows))
        order = shuffled[np.lexsort((self.labels.codes[shuffled], self.in_group[shuffled]))]
        return self.take(np.sort(order[::2])), self.take(np.sort(order[1::2]))

    def contaminants(self, chances: np.ndarray) -> str:
        """The largest other groups among the sorted cells, with their shares."""
        sizes = np.bincount(self.labels.codes, chances * ~self.in_group, len(self.labels.categories))
        shares = pd.Series(sizes / max(chances.sum(), 1e-12), self.labels.categories).nlargest(_NAMED_CONTAMINANTS)
        return ", ".join(f"{label} ({share:.0%})" for label, share in shares.items() if share >= _MIN_NAMED_SHARE)


def group_labels(group: Any) -> list[str]:
    """One label or several as text, so that cluster 7 and cluster "7" are the same."""
    labels = labels_as_text(pd.Series(list(group) if pd.api.types.is_list_like(group) else [group], dtype=object))
    if not len(labels) or any(label is None for label in labels):
        raise ValueError(f"`group` must be a label, or a list of labels, not {group!r}.")
    return list(dict.fromkeys(labels))


def plan_gate(
    levels: ProteinLevels,
    groupby: str,
    group: Sequence[str],
    *,
    n_markers: int,
    proteins: Sequence[str] | None,
    purity_weight: float,
) -> pd.DataFrame:
    """The table of `sort_gates`, without its `attrs`."""
    cells = _labelled_cells(levels, groupby, group)
    columns = _candidates(levels, proteins)
    name = " and ".join(map(repr, group))
    _warn_of_novel_cells(levels, cells, name)
    choosing, judging = cells.halves()
    steps = _choose(levels, choosing, columns, n_markers, purity_weight)
    values = levels.values(judging.rows, np.array([step.column for step in steps], np.intp))
    if not _beats_chance(steps, values, judging.in_group):
        warn(
            f"There is no gate for {name}: no {'predicted protein' if levels.is_predicted else 'antibody'} improves "
            f"on taking all cells, of which the group is {cells.in_group.mean():.1%}. The largest other groups: "
            f"{cells.contaminants(np.ones(len(cells.rows))) or 'each under 1%'}."
        )
        steps = []
    table = _judge(levels, judging, steps, values)
    if steps:
        _warn_if_poor(table.iloc[-1], purity_weight, name)
    return table


def _labelled_cells(levels: ProteinLevels, groupby: str, group: Sequence[str]) -> _Cells:
    labels = levels.labels(groupby, group)
    rows = np.flatnonzero(levels.has_values & (labels.codes >= 0))
    cells = _Cells(rows, labels[rows], np.asarray(labels[rows].isin(group)))
    n_inside = cells.in_group.sum()
    if n_inside < _MIN_CELLS:
        raise ValueError(
            f"The group {sample(group)} has {n_inside} cells with protein values, and at least {_MIN_CELLS} are needed "
            "to choose a gate and to test it. Add cells, or pass a list of groups to sort together."
        )
    if len(rows) - n_inside < _MIN_CELLS:
        raise ValueError(
            f"{len(rows) - n_inside} labelled cells are outside the group {sample(group)}, and a gate needs at least "
            f"{_MIN_CELLS}. Pass all the cells that will go into the sorter, each with a label in {groupby!r}."
        )
    if len(rows) < len(labels):
        warn(
            f"{len(labels) - len(rows):,} of {len(labels):,} cells have no label in {groupby!r} or no protein values. "
            "They are left out, and do not count against the purity."
        )
    return cells


def _candidates(levels: ProteinLevels, proteins: Sequence[str] | None) -> np.ndarray:
    """The columns that a gate may use."""
    columns = np.arange(len(levels.proteins)) if proteins is None else np.unique(levels.columns(proteins))
    unusable = levels.proteins[columns[~levels.is_usable[columns]]]
    reason = "the model cannot predict them in these cells"
    if not levels.is_predicted:
        reason = "they are controls or hashtags, or were not measured in every cell"
    if len(unusable) == len(columns):
        raise ValueError(f"A gate can use none of {sample(unusable, 10)}, since {reason}. Offer other antibodies.")
    if len(unusable) and proteins is not None:
        warn(f"The gate does not use {sample(unusable, 10)}, since {reason}.")
    return columns[levels.is_usable[columns]]


def _warn_of_novel_cells(levels: ProteinLevels, cells: _Cells, name: str) -> None:
    share = levels.is_novel[cells.rows[cells.in_group]].mean()
    if share > _MAX_NOVEL_SHARE:
        warn(
            f"{share:.0%} of the cells of {name} are unlike any in the model's reference, so their predicted proteins, "
            "and any gate on them, may be wrong."
        )


def _choose(
    levels: ProteinLevels, cells: _Cells, columns: np.ndarray, n_markers: int, purity_weight: float
) -> list[Step]:
    """The group and the others are sampled apart, so that a rare group keeps all its cells."""
    weights = np.zeros(len(cells.rows))
    for side, limit in zip((cells.in_group, ~cells.in_group), _MAX_CHOOSING_CELLS, strict=True):
        drawn = np.flatnonzero(side)[spread_rows(side.sum(), limit)]
        weights[drawn] = side.sum() / len(drawn)
    drawn = np.flatnonzero(weights)
    values = levels.values(cells.rows[drawn], columns)
    search = GateSearch(values, levels.noise[columns], cells.in_group[drawn], weights[drawn], purity_weight)
    return [step._replace(column=int(columns[step.column])) for step in search.best_gate(n_markers)]


def _beats_chance(steps: list[Step], values: np.ndarray, in_group: np.ndarray) -> bool:
    """Mann and Whitney's test that the group's cells lie deeper in the gate than the others.

    It is written out, since importing `scipy.stats` would take longer than the whole search.
    """
    if not steps:
        return False
    depths = np.min([step.sign * (values[:, i] - step.threshold) for i, step in enumerate(steps)], axis=0)
    n_inside = float(in_group.sum())
    n_outside = len(in_group) - n_inside
    u = pd.Series(depths).rank().to_numpy()[in_group].sum() - n_inside * (n_inside + 1) / 2
    sd = np.sqrt(n_inside * n_outside * (len(in_group) + 1) / 12)
    return bool(u - n_inside * n_outside / 2 > _CHANCE_SDS * sd)


def _judge(levels: ProteinLevels, cells: _Cells, steps: list[Step], values: np.ndarray) -> pd.DataFrame:
    """A row for each step, with what is sorted up to it."""
    rows = []
    chances = np.ones(len(cells.rows))
    n_group = cells.in_group.sum()
    for position, step in enumerate(steps):
        chances *= passing(values[:, position], levels.noise[step.column], step)
        n_wanted = chances[cells.in_group].sum()
        rows.append(
            {
                "protein": levels.proteins[step.column],
                "sign": "+" if step.sign > 0 else "-",
                "threshold": step.threshold,
                "purity": n_wanted / max(chances.sum(), 1e-12),
                "recovery": n_wanted / n_group,
                "f1": 2 * n_wanted / (chances.sum() + n_group),
                "contaminants": cells.contaminants(chances),
            }
        )
    return pd.DataFrame(rows, columns=list(_COLUMNS)).astype(_COLUMNS)


def _warn_if_poor(last: pd.Series, purity_weight: float, name: str) -> None:
    purity = last["purity"]
    recovery = last["recovery"]
    if purity * recovery <= _GOOD_SCORE * (purity_weight * recovery + (1 - purity_weight) * purity):
        others = f" It is contaminated by {last['contaminants']}." if last["contaminants"] else ""
        warn(
            f"No gate for {name} is good: the best has a purity of {purity:.0%} and a recovery of {recovery:.0%}."
            f"{others}"
        )
