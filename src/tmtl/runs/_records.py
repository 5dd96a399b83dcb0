"""What the report needs of a fitted study, batch by batch, and the tables, figures and page made of all batches."""

import logging

import numpy as np
import pandas as pd
from mudata import MuData

from tmtl._text import sample
from tmtl.data import prepared_data, preprocessing_log, resolve_labels
from tmtl.data.results import load

from ..report import (
    NO_TARGET,
    Batch,
    Results,
    association_fields,
    draw_figures,
    leading_method,
    render_page,
    share_pooled,
    top_genes_table,
)
from ..sc import get
from ._folder import FIGURE_FORMATS, REPORT, SCORES, SUMMARY, RunFolder
from ._format import csv_bytes
from ._settings import Settings

logger = logging.getLogger(__name__)


def batch_records(mdata: MuData, names: list[str], settings: Settings) -> list[Batch]:
    """A record for each batch of the study. Those of a joint study share their genes and the preprocessing log."""
    modalities = settings.selection.rna_mod, settings.selection.prot_mod
    result, prepared = load(mdata, "tmtl"), prepared_data(mdata, *modalities)
    log = preprocessing_log(mdata, *modalities)
    tables = {
        "scores": get.scores(mdata),
        "final_fits": get.final_fits(mdata),
        "top_genes": top_genes_table(mdata, leading_method(settings.study.methods)),
    }
    associations = association_fields(mdata, prepared, result)
    batch_key = settings.batch_key if settings.joint else None
    labels = None if batch_key is None else resolve_labels(mdata, batch_key).reindex(prepared.cells)

    def record(name: str) -> Batch:
        own = {kind: _rows_of(name, table) for kind, table in tables.items()}
        if own["scores"].empty:
            return Batch(name=name, error=NO_TARGET)
        proteins = prepared.Y if labels is None else prepared.Y[(labels == name).to_numpy()]
        dimensions = {
            "n_cells": len(proteins),
            "n_domains": len(_rows_of(name, result.study.domain_names)),
            "n_genes": len(prepared.genes),
            "n_proteins": int((~np.isnan(proteins).all(axis=0)).sum()),
        }
        skipped = result.info.skipped if labels is None else result.info.skipped_in(name)
        contents = {**associations, **own}
        contents["share_pooled"] = share_pooled(result.study, name)
        return Batch(name=name, dimensions=dimensions, skipped=skipped, preprocessing=log, **contents)

    batches = [record(name) for name in names]
    if unscored := [batch.name for batch in batches if not batch.is_finished]:
        logger.warning("These batches have no target that is large enough, and so no scores: %s.", sample(unscored, 10))
    return batches


def _rows_of(batch: str, table: pd.DataFrame) -> pd.DataFrame:
    if "batch" not in table:
        return table
    return table[table["batch"] == batch].drop(columns="batch").reset_index(drop=True)


def merge(folder: RunFolder) -> Results:
    """Write the folder's shared files from the batches that are there now."""
    with folder.locked():  # from reading to writing, so that the last to write has seen every batch
        results = Results(folder.run, [folder.batch(name) for name in folder.run.batches])
        if results.finished:
            folder.write(SCORES, csv_bytes(results.scores))
            folder.write(SUMMARY, csv_bytes(results.summary))
        figures = draw_figures(results, FIGURE_FORMATS)
        for figure in figures:
            for suffix, content in figure.files.items():
                folder.write(f"{figure.name}.{suffix}", content)
        folder.write(REPORT, render_page(results, figures).encode(errors="backslashreplace"))
    return results
