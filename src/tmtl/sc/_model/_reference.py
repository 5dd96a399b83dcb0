"""From a user's object to the arrays that a model is trained on. The object is only read, and its RNA never whole."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._text import warn
from tmtl.data import (
    PrepareOptions,
    as_dense,
    by_gene,
    dropped_types,
    layer_choices,
    require_layer,
    resolve_labels,
    resolve_modalities,
    shared_cells,
    stored_record,
    view_as_mudata,
    with_matched_cells,
)
from tmtl.data import checks as guards
from tmtl.data.checks import Modality
from tmtl.data.names import check_overrides, distinct_genes, select_genes
from tmtl.model import Reference

logger = logging.getLogger(__name__)


def read_reference(
    data: MuData | AnnData,
    *,
    domain_key: str | None = None,
    batch_key: str | None = None,
    sample_key: str | None = None,
    genes: Iterable[str] | None = None,
    layer: str | None = None,
    exclude_proteins: Sequence[str] = (),
    allow_fractional: bool = False,
    antibodies: Mapping[str, str] | None = None,
    rna_mod: str | None = None,
    prot_mod: str | None = None,
) -> tuple[Reference, dict[str, Any]]:
    """The reference, and plain values that say how it was read. These name no cell.

    Cells are joined by name, and kept if they have both modalities and a label under each key that is given. A protein
    that is NaN, or all zero in a batch, was not measured there. `genes` may hold symbols or IDs.
    """
    options = PrepareOptions(layer=layer, exclude_proteins=exclude_proteins, allow_fractional=allow_fractional)  # type: ignore[arg-type]
    if domain_key is not None and domain_key == batch_key:
        raise ValueError(f"domain_key and batch_key are both {domain_key!r}. Name the batches with another column.")
    mdata = view_as_mudata(data, batch_key=batch_key, prot_mod=prot_mod) if isinstance(data, AnnData) else data
    rna_mod, prot_mod = resolve_modalities(mdata, rna_mod, prot_mod)
    mdata = with_matched_cells(mdata, rna_mod, prot_mod, batch_key)
    options = _as_prepared(mdata, rna_mod, prot_mod, options)
    cells = shared_cells({repr(name): mdata.mod[name].obs_names for name in (rna_mod, prot_mod)})
    rna = guards.find_input(rna_mod, mdata.mod[rna_mod], cells, options, most_genes=True)
    prot = guards.find_input(prot_mod, mdata.mod[prot_mod], cells, options)
    gene_of_column, gene_names, gene_ids = _select_genes(rna, genes)
    check_overrides(antibodies, prot.features)
    prot.selected = guards.not_excluded(prot.features, options.exclude_proteins)

    labels, left_out = _keep_cells(
        mdata, rna, prot, cells, [domain_key, batch_key, sample_key], options.allow_fractional
    )
    batches = guards.batches_to_check(mdata, batch_key, labels.index)
    guards.check_pairing(rna, prot, prot.selected, batches)
    if domain_key is not None:
        guards.require_few_domains(labels[domain_key].nunique(), domain_key, "Choose a coarser domain_key.")
        guards.warn_of_placeholders(labels[domain_key], domain_key)
    counts = prot.dense(np.float32)
    if stored_record(rna.adata) is not None and prot.source.layer is not None and prot.adata.X is not None:
        counts[np.isnan(as_dense(prot.adata.X)[prot.rows])] = np.nan  # marked as unmeasured after preparing
    groupings = guards.cell_groupings(mdata, labels.index, skipped=[domain_key, batch_key])
    panel = guards.measured_panel(counts, prot, None if batch_key is None else batches, groupings, antibodies)
    if batch_key is not None and domain_key is None:
        guards.warn_if_batches_hold_the_signal(rna, prot, labels[batch_key])
    elif batch_key is not None and guards.are_sorted_populations(labels[domain_key], labels[batch_key]):
        batch_key = None

    reference = Reference(
        counts=by_gene(rna.view(), gene_of_column),
        genes=gene_names,
        gene_ids=gene_ids,
        protein_counts=panel.counts,
        proteins=panel.names,
        control_counts=panel.control_counts,
        domains=None if domain_key is None else labels[domain_key].tolist(),
        batches=None if batch_key is None else labels[batch_key].tolist(),
        samples=None if sample_key is None else labels[sample_key].tolist(),
    )
    return reference, {
        "domain_key": domain_key,
        "batch_key": batch_key,
        "sample_key": sample_key,
        "layer": options.layer if rna.source.layer == options.layer else None,
        "allow_fractional": options.allow_fractional,
        "exclude_proteins": list(options.exclude_proteins),
        "counts": {"rna": rna.source.place, "proteins": prot.source.place},
        "cells_left_out": left_out,
    }


def _as_prepared(mdata: MuData, rna_mod: str, prot_mod: str, options: PrepareOptions) -> PrepareOptions:
    """If `prepare` has been here, take its word on where the counts are, and say what it has dropped."""
    require_layer(layer_choices(mdata.mod[rna_mod], mdata.mod[prot_mod]), options.layer)
    record = stored_record(mdata.mod[rna_mod])
    if record is None or "options" not in record:
        return options
    if dropped := dropped_types(mdata, rna_mod):
        warn(
            f"ts.pp.prepare has dropped these cell types, so the model will not know them: "
            f"{guards.describe_sizes(pd.Series(dropped))}. Training needs no preparation: pass the raw data."
        )
    earlier = PrepareOptions.from_json(record["options"])
    layer = earlier.layer if earlier.normalize_rna and earlier.normalize_prot else None
    allow_fractional = options.allow_fractional or earlier.allow_fractional
    return replace(options, layer=options.layer or layer, allow_fractional=allow_fractional)


def _select_genes(rna: Modality, wanted: Iterable[str] | None) -> tuple[np.ndarray, list[str], list[str] | None]:
    """Select the rows of the genes to train on. Gives each row's gene or -1, and those genes' names and IDs."""
    if rna.source.is_raw:  # it may date from before the antibodies were split off
        rna.selected &= rna.source.is_gene
    if wanted is not None:
        rna.selected &= select_genes(rna.source.var, wanted)
    genes = distinct_genes(rna.source.var)
    kept = np.unique(genes.gene_of_column[rna.selected])
    gene_of_column = pd.Index(kept).get_indexer(genes.gene_of_column)
    if wanted is not None:  # a gene's other probes
        rna.selected = (gene_of_column >= 0) & (rna.source.is_gene | rna.selected)
    ids = None if genes.ids is None else genes.ids[kept].tolist()
    return np.where(rna.selected, gene_of_column, -1), genes.names[kept].tolist(), ids


def _keep_cells(
    mdata: MuData, rna: Modality, prot: Modality, cells: pd.Index, keys: list[str | None], allow_fractional: bool
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Narrow both modalities to the cells that can be used. Gives their labels, and how many others fell to what."""
    labels = pd.DataFrame({key: resolve_labels(mdata, key).reindex(cells) for key in keys if key is not None}, cells)
    left_out = {"in only one modality": rna.adata.n_obs + prot.adata.n_obs - 2 * len(cells)}

    def keep(mask: np.ndarray, reason: str) -> pd.DataFrame:
        left_out[reason] = int((~mask).sum())
        rna.rows = rna.rows[mask]
        prot.rows = prot.rows[mask]
        return labels[mask]

    for key in labels.columns:
        if labels[key].isna().all():
            raise ValueError(f"No cell has a label in {key!r}. Fill in that column, or name another.")
        labels = keep(labels[key].notna().to_numpy(), f"no label in {key!r}")
    accepted = {"allow_fractional": allow_fractional, "allow_unmeasured": True}
    for reason, mask in guards.usable_cells(rna, prot, labels.index, may_skip=False, **accepted).items():
        labels = keep(mask, reason)
    left_out = {reason: n_cells for reason, n_cells in left_out.items() if n_cells}
    if left_out:
        reasons = "; ".join(f"{n_cells} for {reason}" for reason, n_cells in left_out.items())
        logger.warning("Left out %d cells (%s); %d remain.", sum(left_out.values()), reasons, len(labels))
    return labels, left_out
