"""Naming a pilot's genes and proteins as the model that it adapts names them."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._text import sample, warn
from tmtl.arrays import clr, spread_rows, unit_columns
from tmtl.data import MatrixView, find_modality, view_as_mudata
from tmtl.data.checks import warn_of_cluster_numbers
from tmtl.data.names import Overrides, distinct_genes, match_antibodies
from tmtl.model import Model, Reference
from tmtl.predict import expected_by, usable_samples
from tmtl.predict.query import Query, QuerySampler, open_query

logger = logging.getLogger(__name__)

_CHECKED_CELLS = 1000
#: An antibody contradicts the base if it follows another protein this closely, and its own by this much less.
_CLOSE = 0.6
_GAP = 0.5
_STANDARD_ERRORS = 4  # of that gap, since a small pilot follows one of many proteins by chance


def named_like_base(
    pilot: Reference,
    base: Model,
    data: MuData | AnnData,
    provenance: Mapping[str, Any],
    rna_mod: str | None,
    antibodies: Overrides | None = None,
) -> Reference:
    """The pilot that was read from `data`, with the base's name for each gene and protein that the two share."""
    if pilot.domains is not None:
        shared = set(pilot.domains).intersection(base.domains)
        warn_of_cluster_numbers(shared, provenance["domain_key"], "Name the cell types as in the base model.")
    query = _as_query(pilot, base, data, provenance, rna_mod)
    (batch,) = usable_samples(QuerySampler(query, query.batches(None), noun="pilot"), base, None)
    present = batch.present[: len(base.genes)]  # the base's silent genes follow
    gene_positions = np.full(len(pilot.genes), -1)
    gene_positions[query.genes.columns[: len(present)][present]] = np.flatnonzero(present)

    overrides = antibodies or {}
    positions = match_antibodies(pilot.proteins, base.proteins, overrides)
    _report_matches(list(pilot.proteins), base.proteins, positions)
    rows = spread_rows(len(query.cells), _CHECKED_CELLS)
    counts = query.read(rows)[:, : len(present)]
    predicted = base.predict(counts, base.fit_alignment(counts, present, align=False)).values
    unconfirmed = np.where([name in overrides for name in pilot.proteins], -1, positions)
    _warn_of_contradictions(pilot, rows, predicted, base.proteins, unconfirmed)
    return replace(
        pilot,
        genes=_renamed(pd.Index(pilot.genes), base.genes, gene_positions),
        proteins=_renamed(pd.Index(pilot.proteins), base.proteins, positions),
    )


def _as_query(
    pilot: Reference, base: Model, data: MuData | AnnData, provenance: Mapping[str, Any], rna_mod: str | None
) -> Query:
    """The pilot's RNA with all its names for each gene, so that it is matched and checked as a query is."""
    mdata = view_as_mudata(data) if isinstance(data, AnnData) else data
    rna = mdata.mod[find_modality(list(mdata.mod), "rna", rna_mod)]
    var = rna.raw.var if ".raw" in provenance["counts"]["rna"] else rna.var
    genes = distinct_genes(var)
    first_rows = np.unique(genes.gene_of_column, return_index=True)[1]
    var = var.iloc[first_rows[genes.names.get_indexer(pilot.genes)]]
    var = var.assign(var_names=var.index.astype(str)).set_axis(pd.Index(pilot.genes))
    expected = replace(expected_by(base), allow_fractional=True)  # the pilot's values were checked when it was read
    return open_query(AnnData(MatrixView(pilot.counts), var=var), expected, layer=None, rna_mod=None)


def _report_matches(own: list[str], theirs: pd.Index, positions: np.ndarray) -> None:
    remedy = "To match one yourself, pass antibodies={'its name': 'its antigen'}."
    if (positions < 0).all():
        warn(
            f"The pilot shares no protein with the base model: it has {sample(own)}, and the base {sample(theirs)}. "
            f"Its proteins cannot borrow from the base's. {remedy}"
        )
        return
    pairs = [(name, theirs[position]) for name, position in zip(own, positions, strict=True) if position >= 0]
    renamed = ", ".join(f"{name} as {match}" for name, match in pairs if name != match)
    new = [name for name, position in zip(own, positions, strict=True) if position < 0]
    logger.log(
        logging.WARNING if renamed or new else logging.INFO,
        "Matched %d of the pilot's %d proteins to the base model's%s.%s",
        len(pairs),
        len(own),
        f", taking {renamed}" if renamed else "",
        f" These are not matched, and become new proteins: {sample(new, len(new))}. {remedy}" if new else "",
    )


def _warn_of_contradictions(
    pilot: Reference, rows: np.ndarray, predicted: np.ndarray, theirs: pd.Index, positions: np.ndarray
) -> None:
    """Name the matched antibodies whose values are those of another protein: some deposits write CD4.1 as CD41.

    The CLR makes an antibody that binds nothing mirror the panel, and log counts follow a cell's stickiness. So a
    contradiction must show on both scales.
    """
    counts = pilot.protein_counts[rows]
    scales = np.stack([clr(counts), np.log1p(counts)], axis=2)
    findings = []
    for column in np.flatnonzero(positions >= 0).tolist():
        measured = ~np.isnan(counts[:, column])
        if measured.sum() <= 3:
            continue
        r = unit_columns(scales[measured, column]).T @ unit_columns(predicted[measured])
        own = r[:, positions[column]].max()
        best = r.min(axis=0).max()
        other = theirs[r.min(axis=0).argmax()]
        fisher_gap = np.diff(np.arctanh(np.clip([own, best], -0.999, 0.999)))[0]
        if best >= _CLOSE and best - own >= _GAP and fisher_gap * np.sqrt(measured.sum() - 3) >= _STANDARD_ERRORS:
            name = pilot.proteins[column]
            match = theirs[positions[column]]
            findings.append(f"{name!r} follows its {other!r} (r = {best:.2f}), and not its {match!r} (r = {own:.2f})")
    if findings:
        warn(
            f"Some of the pilot's antibodies contradict the base model's prediction: {'; '.join(findings)}. A name may "
            "be wrong, as when CD4.1 has lost its dot. Correct or confirm it with antibodies={'its name': 'its "
            "antigen'}, or name it in exclude_proteins."
        )


def _renamed(own: pd.Index, theirs: pd.Index, positions: np.ndarray) -> list[str]:
    """`own`, with the name of theirs at each position. No other feature keeps a name of theirs."""
    unmatched = np.where(own.isin(theirs), own + " (unmatched)", own)
    return np.where(positions >= 0, theirs.to_numpy(dtype=object)[positions], unmatched).tolist()
