"""Which cells are tested together, and which of them share an offset."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from mudata import MuData

from tmtl._text import sample, suggest, warn
from tmtl.data import Prepared, resolve_labels, why_dropped
from tmtl.data.checks import batches_to_check, require_few_domains
from tmtl.estimators import cells_by_label

logger = logging.getLogger("tmtl.tl")

# A gene needs ten cells that show it, and the tests need ten degrees of freedom.
_MIN_CELLS = 20


@dataclass(frozen=True)
class Design:
    """The rows of the prepared matrices, by cell type."""

    members: dict[str, np.ndarray]
    #: For every prepared cell, the number of its sample within its batch.
    groups: np.ndarray
    domain_key: str
    #: The number of cells of each type that preprocessing dropped.
    dropped: dict[str, int]

    @classmethod
    def of(
        cls,
        mdata: MuData,
        prepared: Prepared,
        domain_key: str,
        *,
        sample_key: str | None = None,
        batch_key: str | None = None,
    ) -> "Design":
        """Read and check the columns. Cells that lack a label in one of them are left out."""
        offset_keys = [key for key in (batch_key, sample_key) if key is not None]
        if domain_key in offset_keys:
            raise ValueError(
                f"{domain_key!r} holds the cell types, so it cannot also be `sample_key` or `batch_key`. "
                "Name the column of donors or of batches."
            )
        labels = _labels(mdata, prepared, domain_key, offset_keys)
        labelled = np.flatnonzero(labels.notna().all(axis=1))
        if not len(labelled):
            raise ValueError(f"No cell has a label in each of {sample(labels)}. Fill in those columns, or name others.")
        cell_types = labels[domain_key].iloc[labelled]
        require_few_domains(cell_types.nunique(), domain_key, "Name the column of cell types.")
        members = {name: labelled[cells] for name, cells in cells_by_label(cell_types.to_numpy(object)).items()}

        groups = labels.groupby(list(labels), sort=False, dropna=False).ngroup().to_numpy()
        if batch_key is None:
            _warn_of_batches(mdata, prepared, labelled, groups)
        dropped = prepared.dropped_types if domain_key == prepared.domain_key else {}
        return cls(members, groups, domain_key, dropped)

    def targets(self, wanted: str | Sequence[str] | None) -> list[str]:
        """The cell types that the user asked for, or all that are large enough."""
        sizes = {name: len(cells) for name, cells in self.members.items()}
        if wanted is None:
            too_small = [name for name, size in sizes.items() if size < _MIN_CELLS]
            if len(too_small) == len(sizes):
                raise ValueError(f"No cell type in {self.domain_key!r} has {_MIN_CELLS} cells. Merge some of them.")
            if too_small:
                warn(f"Skipped {len(too_small)} cell types of under {_MIN_CELLS} cells: {sample(too_small, 10)}.")
            return [name for name in sizes if name not in too_small]

        names = list(dict.fromkeys(map(str, wanted if pd.api.types.is_list_like(wanted) else [wanted])))
        if not names:
            raise ValueError("targets is empty. Name a cell type, or pass None for all.")
        for name in names:
            if name not in sizes:
                remedy = why_dropped(self.dropped, [name]) or suggest(name, sizes)
                raise ValueError(f"Target {name!r} is not a cell type in {self.domain_key!r}. {remedy}")
            if sizes[name] < _MIN_CELLS:
                raise ValueError(
                    f"Target {name!r} is too small: it has {sizes[name]} cells, and {_MIN_CELLS} are needed. "
                    "Remove it from `targets`, or merge it with another cell type."
                )
        return names


def _labels(mdata: MuData, prepared: Prepared, domain_key: str, offset_keys: list[str]) -> pd.DataFrame:
    keys = [domain_key, *offset_keys]
    labels = pd.DataFrame({key: resolve_labels(mdata, key).reindex(prepared.cells) for key in keys})
    for key, column in labels.items():
        if column.isna().all():
            raise ValueError(f"No cell has a label in {key!r}. Fill in that column, or name another.")
        if key == domain_key:
            prepared.warn_if_unlabelled(domain_key, column.notna().to_numpy())
        elif column.isna().any():
            logger.warning("Left out %d cells that have no label in %r", column.isna().sum(), key)
    return labels


def _warn_of_batches(mdata: MuData, prepared: Prepared, labelled: np.ndarray, groups: np.ndarray) -> None:
    """A column of the usual name that splits the groups shows offsets that would pass for effects."""
    batches = batches_to_check(mdata, None, prepared.cells)
    if batches is not None and (batches.iloc[labelled].groupby(groups[labelled]).nunique() > 1).any():
        warn(
            f"The cells come from {batches.nunique()} batches, whose differences can be taken for effects of genes. "
            f"Pass batch_key={batches.name!r}."
        )
