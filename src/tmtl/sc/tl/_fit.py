"""From a prepared MuData to a study, and from its result back into the MuData."""

from __future__ import annotations

import logging
from collections.abc import MutableMapping
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from mudata import MuData

from tmtl import __version__
from tmtl._checks import check_count
from tmtl.study import JobOutput, StudyData, StudyOptions, run_study, too_small_domains

from .._prepared import prepared_data
from .._resolve import DEFAULT_DOMAIN_KEY, require_writable, resolve_labels, resolve_modalities
from .._store import RunInfo, StoredResult, require_free_slot, save
from .._text import sample, suggest, warn

if TYPE_CHECKING:
    from distributed import Client

logger = logging.getLogger("tmtl.tl")

DEFAULT_MIN_CELLS = 20
_MAX_REASONS_SHOWN = 10


@dataclass(frozen=True)
class Selection:
    """Which cells and modalities of a MuData a study takes. The fields are the arguments of `tl.tmtl`."""

    domain_key: str = DEFAULT_DOMAIN_KEY
    split_by: str | None = None
    min_cells: int = DEFAULT_MIN_CELLS
    rna_mod: str | None = None
    prot_mod: str | None = None

    def __post_init__(self) -> None:
        check_count("min_cells", self.min_cells)
        if self.split_by == self.domain_key:
            raise ValueError(
                f"`split_by` and `domain_key` are both {self.domain_key!r}. Split by a column such as the donor."
            )


def fit_and_store(
    mdata: MuData,
    options: StudyOptions,
    selection: Selection,
    *,
    key_added: str = "tmtl",
    n_jobs: int | None = None,
    client: Client | None = None,
    checkpoints: MutableMapping[str, JobOutput] | None = None,
    progress: bool = True,
) -> None:
    """Do the work of `tl.tmtl` in place. `checkpoints` is as in `run_study`."""
    rna_mod, prot_mod = resolve_modalities(mdata, selection.rna_mod, selection.prot_mod)
    require_writable(mdata)
    require_free_slot(mdata, key_added)
    prepared = prepared_data(mdata, rna_mod, prot_mod)
    domains, groups, labelled = _labels(mdata, prepared.cells, selection)
    skipped = too_small_domains(domains[labelled], _rows(groups, labelled), min_cells=selection.min_cells)
    keep = labelled & ~pd.Index(domains).isin(list(skipped))
    _check_domains(list(pd.unique(domains[keep])), skipped, options, selection)
    if skipped:
        warn(f"Skipped {len(skipped)} cell types that are too small: {_reasons(skipped)}.")

    rows = slice(None) if keep.all() else keep  # a slice copies nothing
    observed, domains = prepared.Y[rows], domains[rows]
    data = StudyData(prepared.X[rows], observed, domains, _rows(groups, rows))
    study = run_study(data, options, n_jobs=n_jobs, client=client, checkpoints=checkpoints, progress=progress)

    info = RunInfo(
        package_version=__version__,
        **asdict(replace(selection, rna_mod=rna_mod, prot_mod=prot_mod)),
        options=asdict(options),
        skipped=skipped,
        n_unlabelled=int((~labelled).sum()),
    )
    result = StoredResult(
        study=study,
        info=info,
        transform=prepared.transform,
        cells=prepared.cells[rows],
        genes=prepared.genes,
        proteins=prepared.proteins,
        cell_domains=pd.Index(study.domains).get_indexer(domains).astype(np.int32),
        observed=observed,
    )
    save(mdata, key_added, result)


def _labels(mdata: MuData, cells: pd.Index, selection: Selection) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
    """Each cell's type and group, and the mask of the cells that have both."""
    columns = {}
    labelled = np.ones(len(cells), dtype=bool)
    for key in (
        (selection.domain_key, selection.split_by) if selection.split_by is not None else (selection.domain_key,)
    ):
        column = resolve_labels(mdata, key).reindex(cells)
        if column.isna().all():
            raise ValueError(f"No cell has a label in {key!r}. Fill in that column, or name another.")
        if n_missing := int(column.isna().sum()):
            logger.warning("Left out %d cells that have no label in %r", n_missing, key)
        columns[key] = column.to_numpy()
        labelled &= column.notna().to_numpy()
    return columns[selection.domain_key], None if selection.split_by is None else columns[selection.split_by], labelled


def _rows(groups: np.ndarray | None, rows: np.ndarray | slice) -> np.ndarray | None:
    return None if groups is None else groups[rows]


def _check_domains(usable: list[str], skipped: dict[str, str], options: StudyOptions, selection: Selection) -> None:
    if len(usable) < 2:
        cause = f"Transfer needs at least two cell types, but {selection.domain_key!r} has"
        if not skipped:
            raise ValueError(f"{cause} only one: {sample(usable)}. Pass another `domain_key`, or keep more cell types.")
        raise ValueError(
            f"{cause} {len(usable)} large enough. Too small with min_cells={selection.min_cells}: {_reasons(skipped)}. "
            f"Lower `min_cells`, merge cell types{', or drop `split_by`' if selection.split_by else ''}."
        )
    for target in options.targets or ():
        if target in skipped:
            raise ValueError(f"Target {target!r} is too small: {skipped[target]}. Remove it from `targets`.")
        if target not in usable:
            raise ValueError(
                f"Target {target!r} is not a cell type in {selection.domain_key!r}. {suggest(target, usable)}"
            )


def _reasons(skipped: dict[str, str]) -> str:
    reasons = [f"{label!r} ({reason})" for label, reason in skipped.items()]
    return ", ".join(reasons[:_MAX_REASONS_SHOWN] + ["..."] * (len(reasons) > _MAX_REASONS_SHOWN))
