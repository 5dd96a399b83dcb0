"""Running steps on a MuData: read it, do all the work aside, and only then write to it."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl.sc import _prepared as slots
from tmtl.sc._counts import COUNTS_LAYER, Matrix, as_csr, as_dense
from tmtl.sc._mudata import no_pulling, with_modalities
from tmtl.sc._prepared import StepName
from tmtl.sc._resolve import (
    choose_layer,
    layer_names,
    matrix_of,
    require_layer,
    require_unique_cells,
    require_writable,
    resolve_modalities,
    shared_cells,
    unique_names,
)
from tmtl.sc._transform import log_normalize_in_place
from tmtl.sc.pp._counts import select_counts
from tmtl.sc.pp._genes import library_sizes
from tmtl.sc.pp._options import PrepareOptions
from tmtl.sc.pp._state import Modality, State, Step

logger = logging.getLogger(__name__)


def apply_steps(
    mdata: MuData,
    steps: Sequence[Step],
    rna_mod: str | None,
    prot_mod: str | None,
    copy: bool,
    *,
    domain_key: str | None = None,
    batch_key: str | None = None,
    **options: Any,
) -> MuData | None:
    """Run `steps`, after `select_counts` if that has not run yet. `options` override those of earlier steps."""
    rna_mod, prot_mod = resolve_modalities(mdata, rna_mod, prot_mod)
    if mdata.isbacked or any(adata.isbacked for adata in mdata.mod.values()):
        raise ValueError(
            "This MuData is backed by a file, and preprocessing needs a .copy() in memory. Load it with ts.read(path)."
        )
    if not copy:
        require_writable(mdata)
    state = _read_state(mdata, rna_mod, prot_mod, options)
    state.domain_key, state.batch_key = domain_key, batch_key
    if not state.earlier_steps and select_counts not in steps:
        select_counts(state)
    for run in steps:
        run(state)

    with no_pulling():
        modalities = _new_modalities(state)
    result = with_modalities(mdata, modalities, copy=copy)
    return result if copy else None


def _read_state(mdata: MuData, rna_mod: str, prot_mod: str, changes: Mapping[str, Any]) -> State:
    rna, prot = mdata.mod[rna_mod], mdata.mod[prot_mod]
    record = slots.stored_record(rna)
    options = replace(PrepareOptions.from_json(record["options"]) if record else PrepareOptions(), **changes)
    require_layer(layer_names(rna) + layer_names(prot), options.layer)
    require_unique_cells({repr(name): adata.obs_names for name, adata in mdata.mod.items()})
    cells = shared_cells({repr(rna_mod): rna.obs_names, repr(prot_mod): prot.obs_names})
    if mdata.obs_names.is_unique:  # keep the order of mdata.obs, so that all tables line up afterwards
        cells = cells[np.argsort(mdata.obs_names.get_indexer(cells), kind="stable")]

    def modality(name: str, counts: bool) -> Modality:
        adata = mdata.mod[name]
        layer = choose_layer(layer_names(adata), options.layer, counts=counts)
        in_total, selected = [
            slots.selection(adata, "feature", column) if record else np.ones(adata.n_vars, dtype=bool)
            for column in (slots.IN_TOTAL, slots.SELECTED)
        ]
        rows = adata.obs_names.get_indexer(cells)
        return Modality(name, layer, matrix_of(adata, layer), unique_names(adata.var_names), rows, in_total, selected)

    genes, proteins = modality(rna_mod, options.normalize_rna), modality(prot_mod, options.normalize_prot)
    state = State(mdata, options, cells, genes, proteins)
    if record:
        _resume(state, record)
    return state


def _resume(state: State, record: Mapping[str, Any]) -> None:
    rna, prot = state.mdata.mod[state.rna.name], state.mdata.mod[state.prot.name]
    state.earlier_steps = tuple(record["steps"])
    state.log = list(record["log"].itertuples(index=False, name=None))
    if StepName.SELECT_VARIABLE_GENES in state.steps:
        state.rna.annotations[slots.VARIABILITY] = rna.var[slots.VARIABILITY].to_numpy()
    if StepName.SCALE_GENES in state.steps:
        scaled, state.transform = slots.scaled_genes(rna, record)
        state.scaled = scaled[state.rna.rows]
    if StepName.CLR in state.steps:
        state.normalized_proteins = as_dense(prot.X)[state.prot.rows]


def _new_modalities(state: State) -> dict[str, AnnData]:
    modalities = {}
    for name, adata in state.mdata.mod.items():
        rows = adata.obs_names.get_indexer(state.cells)
        modalities[name] = adata[rows[rows >= 0]].copy()
    rna, prot = modalities[state.rna.name], modalities[state.prot.name]
    _mark_features(rna, state.rna)
    _mark_features(prot, state.prot)

    if StepName.LOG_NORMALIZE in state.new_steps and state.options.normalize_rna:
        normalized = as_csr(matrix_of(rna, state.rna.layer))
        log_normalize_in_place(normalized, library_sizes(state), state.options.target_sum)
        _replace_x(rna, state.rna, normalized, from_counts=True)
    if StepName.CLR in state.new_steps:
        _replace_x(prot, state.prot, state.normalized_proteins, from_counts=state.options.normalize_prot)

    log = pd.DataFrame(state.log, columns=slots.LOG_COLUMNS, index=[str(row) for row in range(len(state.log))])
    record = rna.uns[slots.RECORD_KEY] = {
        "format_version": slots.FORMAT_VERSION,
        "steps": np.array(state.steps, dtype=object),
        "options": state.options.to_json(),
        "log": log,
    }
    if state.transform is not None:
        record["transform"] = state.transform.to_dict()
        rna.obsm[slots.SCALED_KEY] = state.scaled
    return modalities


def _mark_features(adata: AnnData, modality: Modality) -> None:
    if not adata.var_names.is_unique:
        logger.info("Numbered the repeated feature names of %r.", modality.name)
        adata.var_names = modality.features
    marks = {slots.IN_TOTAL: modality.in_total, slots.SELECTED: modality.selected}
    for column, values in (marks | modality.annotations).items():
        adata.var[column] = values


def _replace_x(adata: AnnData, modality: Modality, values: Matrix, *, from_counts: bool) -> None:
    previous, adata.X = adata.X, None
    adata.X = values
    if from_counts and COUNTS_LAYER not in adata.layers:
        adata.layers[COUNTS_LAYER] = previous if modality.layer is None else adata.layers[modality.layer].copy()
    elif not from_counts and modality.layer is not None and previous is not None:
        adata.layers["tmtl_previous_X"] = previous  # it may be the only copy of the counts
    logger.info("Wrote the normalised values to mdata[%r].X.", modality.name)
