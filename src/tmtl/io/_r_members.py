"""Which of the objects in an R list or workspace are the RNA and the proteins."""

import logging
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from tmtl._text import sample, suggest
from tmtl.data import barcode_cores
from tmtl.data.names import MAX_PANEL
from tmtl.io._files import InputError
from tmtl.io._orientation import cell_axis_by_names
from tmtl.io._r_experiments import cells_of, is_experiment, kinds_in
from tmtl.io._r_values import RValue

logger = logging.getLogger(__name__)

_ROLES = ("rna", "prot", "obs")
_MAX_DEPTH = 4
_CALLED_COUNTS = re.compile(r"(raw|umi)?[._]?(counts?|umis?)([._]?(raw|mat|matrix))?|raw([._]?data)?", re.IGNORECASE)
_DIMENSION = re.compile(r"(umap|t[-_]?sne|pca?|harmony|lsi|ica?|dc|dim|factor|latent)[-_. ]?\d+|[xyz]", re.IGNORECASE)


def members_of(
    objects: Mapping[str, RValue], prefix: str = "", depth: int = _MAX_DEPTH
) -> Iterator[tuple[str, RValue]]:
    """The experiments, matrices and data frames, under names as R would write them: study$rna."""
    for key, value in objects.items():
        name = f"{prefix}${key}" if prefix else key
        if is_experiment(value) or value.is_matrix or value.is_table:
            yield name, value
        elif depth and value.type != "ENV":
            yield from members_of(value.entries(), name, depth - 1)


def named_members(found: Mapping[str, RValue], members: Mapping[str, str], path: Path) -> dict[str, str]:
    """The full name for each role that the user has filled."""
    if not isinstance(members, Mapping) or "rna" not in members or not set(members) <= set(_ROLES):
        raise InputError(f"members must map 'rna', and optionally 'prot' and 'obs', to names, not be {members!r}.")
    chosen = {}
    for role, wanted in members.items():
        names = [name for name in found if name == wanted] or [name for name in found if name.endswith(f"${wanted}")]
        if len(names) != 1:
            problem = "several members" if names else "no matrix, data frame or experiment"
            raise InputError(f"{path} has {problem} called {wanted!r}. {suggest(wanted, names or found)}")
        chosen[role] = names[0]
    return chosen


def guessed_members(found: Mapping[str, RValue], path: Path) -> dict[str, str]:
    """The name of the RNA, and of any proteins. A member's name proposes its role, and its content must agree."""
    names = [name for name, value in found.items() if is_experiment(value)]
    names = names or [name for name, value in found.items() if value.is_matrix or _holds_only_numbers(value)]
    if not names:
        raise InputError(f"{path} holds no Seurat object, SingleCellExperiment or matrix of counts.")
    if len(names) == 1:
        return {"rna": names[0]}
    levels = zip(*(name.split("$") for name in names), strict=False)
    n_shared = next((depth for depth, keys in enumerate(levels) if len(set(keys)) > 1), 0)
    members = [_Member(name, name.split("$")[n_shared:], found[name]) for name in names]
    members = [member for member in members if member.kind or not member.is_embedding] or members

    named_rnas = [member for member in members if member.kind == "rna"]
    rnas = _preferring_counts(named_rnas or [member for member in members if member.kind is None])
    rna = max(rnas or members, key=lambda member: len(member.features))
    others = [member for member in members if member is not rna]
    panels = [member for member in others if member.may_be_panel_of(rna)]
    named_panels = _preferring_counts([member for member in panels if member.kind == "prot"])
    apart = [member for member in others if member.has_other_cells_than(rna)]
    is_plain = rna.is_called_counts and len(rna.own_names) == 1 and not any(member.kind for member in apart)
    if len(rnas) != 1 or len(named_panels) > 1 or (apart and not is_plain):
        raise InputError(
            f"{path} holds several objects that could be the counts: {sample(names, 8)}. Choose, as in "
            f"{_example(rna, named_panels or panels)}. For a command, save the one you want from R with saveRDS."
        )
    if apart:
        names = [member.name for member in apart]
        logger.warning("Only %r is read from %s, and not %s.", rna.name, path, sample(names))
    if named_panels:
        return {"rna": rna.name, "prot": named_panels[0].name}
    if panels:
        message = "Only %r is read from %s. If %r holds the antibodies, use %s."
        logger.warning(message, rna.name, path, panels[0].name, _example(rna, panels))
    return {"rna": rna.name}


@dataclass(frozen=True, eq=False)
class _Member:
    """An object that could be the counts."""

    name: str
    #: The parts of its name, without the lists that hold all the candidates.
    own_names: list[str]
    value: RValue

    @cached_property
    def kind(self) -> str | None:
        """What its name, or else the name of a list around it, says that it is: "rna" or "prot"."""
        kinds: set[str] = next(filter(None, map(kinds_in, reversed(self.own_names))), set())
        return kinds.pop() if len(kinds) == 1 else None

    @property
    def is_called_counts(self) -> bool:
        """Whether its own name is `counts` or the like."""
        return bool(_CALLED_COUNTS.fullmatch(self.own_names[-1]))

    @property
    def cells(self) -> set[str]:
        """Their names, without what differs between conventions of barcodes."""
        return self._axes[0]

    @property
    def features(self) -> set[str]:
        """Their names, in the same way. Those of an experiment are not looked up."""
        return self._axes[1]

    @property
    @np.errstate(invalid="ignore")  # R's NA is a signalling NaN
    def is_embedding(self) -> bool:
        """Whether it has coordinates or loadings, by the names of its dimensions or by its negative values."""
        has_dimensions = any(names and all(map(_DIMENSION.fullmatch, names)) for names in self._dimnames)
        return has_dimensions or any(np.fmin.reduce(vector.numbers(), initial=0) < 0 for vector in self._vectors)

    def may_be_panel_of(self, rna: "_Member") -> bool:
        """Whether it has a few other features of the same cells."""
        if self.kind == "rna" or not self._has_cells_of(rna):
            return False
        features = self.features if _overlap(self.cells, rna.cells) else self.cells
        are_few_others = 0 < len(features) <= MAX_PANEL and not features <= rna.features
        return self.kind == "prot" or (are_few_others and self._is_whole)

    def has_other_cells_than(self, rna: "_Member") -> bool:
        """Whether to read `rna` alone would pass over another sample."""
        has_genes = self.value.is_matrix and any(_overlap(names, rna.features) for names in self._axes)
        return not self._has_cells_of(rna) and (has_genes or self.kind is not None or is_experiment(self.value))

    @property
    @np.errstate(invalid="ignore")
    def _is_whole(self) -> bool:
        return not any(np.nansum(vector.numbers().astype(float) % 1) for vector in self._vectors)

    @property
    def _vectors(self) -> list[RValue]:
        return list(self.value.entries().values()) if self.value.is_table else [self.value["x"] or self.value]

    def _has_cells_of(self, rna: "_Member") -> bool:
        # The names may not show which way the RNA lies. Antibodies that share either axis with it settle that.
        theirs = rna._axes if self.kind == "prot" and rna._cell_axis is None else [rna.cells]
        return any(_overlap(names, cells) for names in self._axes for cells in theirs)

    @cached_property
    def _axes(self) -> list[set[str]]:
        """The cells' names and the features'. By R's custom the cells are the columns, unless the names disagree."""
        rows, columns = (pd.Index(names, dtype=object) for names in self._dimnames)
        axes = (rows, columns) if self._cell_axis == 0 else (columns, rows)
        return [set(barcode_cores(names)) for names in axes]

    @cached_property
    def _cell_axis(self) -> int | None:
        rows, columns = (pd.DataFrame(index=pd.Index(names, dtype=object)) for names in self._dimnames)
        return cell_axis_by_names(rows, columns) if len(rows) and len(columns) else None

    @cached_property
    def _dimnames(self) -> tuple[list[str], list[str]]:
        if is_experiment(self.value):
            return [], cells_of(self.value)
        if not self.value.is_table:
            return (self.value["seed"] or self.value).dimnames()
        columns = self.value.entries()
        first = next(iter(columns.values()))
        if first.type == "STR":
            return first.texts(), list(columns)[1:]
        return self.value["row.names"].texts(), list(columns)


def _overlap(names: set[str], others: set[str]) -> bool:
    return 2 * len(names & others) > min(len(names), len(others))


def _preferring_counts(members: list[_Member]) -> list[_Member]:
    return [member for member in members if member.is_called_counts] or members


def _example(rna: _Member, panels: list[_Member]) -> str:
    chosen = {"rna": rna.name} | ({"prot": panels[0].name} if panels else {})
    return f"ts.read(path, members={chosen!r})"


def _holds_only_numbers(table: RValue) -> bool:
    """Whether a data frame is one of counts, perhaps after a column of names."""
    columns = list(table.entries().values())
    return len(columns) > 1 and all(column.type in ("REAL", "INT") and not column.classes for column in columns[1:])
