"""Read, prepare, fit and save one study: a batch, or all batches of a joint run."""

import logging
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import pandas as pd
from mudata import MuData

from tmtl._text import sample
from tmtl.data import prepared_data, resolve_labels
from tmtl.io import require_storable, write_hdf5
from tmtl.sc._study import fit_and_store

from .. import __version__
from ..sc import pp
from ..study import StudyOptions
from ._checkpoints import Checkpoints
from ._folder import RunFolder
from ._identity import digest, now, versions
from ._locks import drafted
from ._records import batch_records
from ._settings import Settings

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Workers:
    """Where the splits run, as the arguments of these names of `tl.tmtl`. None of this changes a score."""

    n_jobs: int | None = None
    client: Any = None
    progress: bool = False


def fit_study(
    folder: RunFolder,
    name: str,
    load: Callable[[str], MuData],
    settings: Settings,
    workers: Workers,
    warnings: list[str],
    announce: Callable[[str], None],
) -> None:
    """Take a study from the input to its .h5mu and its batches' records. `warnings` fills up meanwhile."""
    start, selection = time.monotonic(), settings.selection
    modalities: dict[str, Any] = {"rna_mod": selection.rna_mod, "prot_mod": selection.prot_mod}
    batch_key = settings.batch_key if settings.joint else None
    announce(f"{name}: reading and preparing")
    mdata = load(name)
    pp.prepare(mdata, domain_key=selection.domain_key, batch_key=batch_key, **modalities, **asdict(settings.prepare))
    require_storable(mdata)

    prepared = prepared_data(mdata, **modalities)
    axes = [list(names) for names in (prepared.cells, prepared.genes, prepared.proteins)]
    del prepared
    n_cells, n_genes, n_proteins = map(len, axes)
    # Another version of a library may select other genes, and another of tmtl may fit them differently.
    checkpoints = Checkpoints(folder.state_path(name), stamp=digest(axes, __version__))
    n_saved = sum(job.startswith("split") for job in checkpoints)
    resumed = f", resuming after {n_saved} of {settings.study.n_splits} splits" if n_saved else ""
    announce(f"{name}: fitting {n_cells:,} cells, {n_genes:,} genes and {n_proteins:,} proteins{resumed}")
    options = _with_present_targets(settings.study, resolve_labels(mdata, selection.domain_key))
    fit_and_store(mdata, options, selection, batch_key=batch_key, checkpoints=checkpoints, **vars(workers))

    batches = batch_records(mdata, folder.batches_in(name), settings)
    with drafted(folder.result_path(name), folder.state_path(name)) as draft:
        write_hdf5(mdata, draft)
        seconds = round(time.monotonic() - start, 1)
        batches = [replace(batch, ended=now(), seconds=seconds, versions=versions()) for batch in batches]
        batches[0] = replace(batches[0], warnings=list(dict.fromkeys(warnings)))
        folder.finish(name, batches, draft)
    announce(f"{name}: finished in {seconds:,.0f} s")


def _with_present_targets(study: StudyOptions, labels: pd.Series) -> StudyOptions:
    """Sites differ in their cell types, so a batch models the targets that it has."""
    absent = [target for target in study.targets or () if not (labels == target).any()]
    if not absent:
        return study
    if len(absent) == len(study.targets):
        raise ValueError(f"No target is left after preprocessing: {sample(absent)}. Lower min_cells, or add targets.")
    logger.warning("These targets are absent or too small, and are not modelled: %s.", sample(absent, 10))
    return replace(study, targets=[target for target in study.targets if target not in absent])
