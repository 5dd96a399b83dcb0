"""Read, prepare, fit and save one batch."""

import logging
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import pandas as pd
from mudata import MuData

from .. import __version__
from ..report import Batch, leading_method
from ..sc import get, pp
from ..sc._internal import prepared_data, preprocessing_log, require_storable, resolve_labels, sample, write_hdf5
from ..sc.tl._fit import fit_and_store
from ..study import StudyOptions
from ._checkpoints import Checkpoints
from ._drafts import drafted
from ._folder import RunFolder
from ._identity import digest, now, versions
from ._settings import Settings

logger = logging.getLogger(__name__)

_N_PROTEINS_SHOWN = 5
_N_GENES_SHOWN = 5


@dataclass(frozen=True)
class Workers:
    """Where the splits run, as the arguments of these names of `tl.tmtl`. None of this changes a score."""

    n_jobs: int | None = None
    client: Any = None
    progress: bool = False


def fit_batch(
    folder: RunFolder,
    name: str,
    load: Callable[[str], MuData],
    settings: Settings,
    workers: Workers,
    warnings: list[str],
    announce: Callable[[str], None],
) -> None:
    """Take a batch from the input to its .h5mu and its record. `warnings` fills up meanwhile."""
    start, selection = time.monotonic(), settings.selection
    modalities: dict[str, Any] = {"rna_mod": selection.rna_mod, "prot_mod": selection.prot_mod}
    announce(f"{name}: reading and preparing")
    mdata = load(name)
    pp.prepare(mdata, domain_key=selection.domain_key, **modalities, **asdict(settings.prepare))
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
    study = _with_present_targets(settings.study, resolve_labels(mdata, selection.domain_key))
    fit_and_store(mdata, study, selection, checkpoints=checkpoints, **vars(workers))

    sources, skipped = get.sources(mdata), get.run_info(mdata)["skipped"]
    tables = {
        "scores": get.scores(mdata),
        "final_fits": get.final_fits(mdata),
        "preprocessing": preprocessing_log(mdata, **modalities),
        "top_genes": _top_genes(mdata, leading_method(settings.study.methods)),
    }
    n_domains = len({*sources["domain"], *sources["source"]})
    dimensions = {"n_cells": n_cells, "n_domains": n_domains, "n_genes": n_genes, "n_proteins": n_proteins}
    with drafted(folder.result_path(name), folder.state_path(name)) as draft:
        write_hdf5(mdata, draft)
        seconds = round(time.monotonic() - start, 1)
        facts = {"dimensions": dimensions, "skipped": skipped, "warnings": list(dict.fromkeys(warnings)), **tables}
        folder.finish(Batch(name=name, ended=now(), seconds=seconds, versions=versions(), **facts), draft)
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


def _top_genes(mdata: MuData, method: str) -> pd.DataFrame:
    """For each cell type's best predicted proteins, the genes with the largest coefficients."""
    scores = get.protein_scores(mdata)
    rows = []
    for domain, proteins in scores[scores["method"] == method].groupby("domain", sort=False, observed=True):
        coefficients = get.coefficients(mdata, str(domain), method=method)
        for best in proteins.dropna(subset="pearson").nlargest(_N_PROTEINS_SHOWN, "pearson").itertuples():
            column = coefficients[best.protein]
            largest = column[column != 0].sort_values(key=abs, ascending=False, kind="stable").head(_N_GENES_SHOWN)
            rows += [(domain, method, best.protein, best.pearson, *gene) for gene in largest.items()]
    return pd.DataFrame(rows, columns=["domain", "method", "protein", "pearson", "gene", "coefficient"])
