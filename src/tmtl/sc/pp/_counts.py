"""The first step: check the input values, and keep the cells that have both RNA and proteins."""

import logging

import numpy as np
from scipy import sparse

from tmtl.sc._counts import check_counts, check_finite
from tmtl.sc._prepared import StepName
from tmtl.sc.pp._proteins import SMALL_PANEL
from tmtl.sc.pp._state import Modality, State, step

logger = logging.getLogger(__name__)

_UNMEASURED = "If it stands for a protein that was not measured, pass allow_unmeasured=True."


@step(StepName.SELECT_COUNTS)
def select_counts(state: State) -> None:
    """Check both matrices, and drop the cells that are missing from one or empty in one."""
    n_cells = state.rna.values.shape[0] + state.prot.values.shape[0]
    state.note("cells", n_cells - 2 * len(state.cells), len(state.cells), "in only one modality")

    has_rna = _check_values(state, state.rna, "normalize_rna")
    has_proteins = _check_values(state, state.prot, "normalize_prot")
    if not (has_rna & has_proteins).any():
        raise ValueError(
            f"No cell has both RNA and protein counts: of {len(state.cells)} cells, {has_rna.sum()} have RNA and "
            f"{has_proteins.sum()} have proteins. Check that layer= names the right matrix."
        )
    state.keep_cells(has_rna & has_proteins, "no RNA or no protein counts")


def _check_values(state: State, modality: Modality, switch: str) -> np.ndarray:
    """Which cells have anything measured. `switch` is the option that says whether the values are counts."""
    options, is_protein = state.options, modality is state.prot
    are_counts, allow_nan = getattr(options, switch), is_protein and options.allow_unmeasured
    remedy = f"Pass layer= to name the layer that holds the raw counts, or {switch}=False to skip normalisation."
    if not options.allow_fractional:
        remedy += " For fractional counts after ambient-RNA removal, pass allow_fractional=True."
    logger.info("Using the %s in %s.", "raw counts" if are_counts else "normalised values", modality.place)

    n_features = len(modality.features)
    has_values = np.empty(len(state.cells), dtype=bool)
    for part, chunk in modality.chunks():
        names = (state.cells[part], modality.features)
        check_finite(chunk, *names, what=modality.place, allow_nan=allow_nan, remedy=_UNMEASURED if is_protein else "")
        if are_counts:
            accepted = {"allow_fractional": options.allow_fractional, "allow_nan": allow_nan}
            check_counts(chunk, *names, what=modality.place, remedy=remedy, **accepted)
            if options.allow_fractional and part.start == 0 and _has_equal_totals(chunk):
                raise ValueError(f"{modality.place} is normalised already: all cells have the same total. {remedy}")
        if is_protein:
            # Zero is a measurement like any other after normalisation, and in a panel of a few proteins.
            values = chunk.toarray()
            has_values[part] = (values > 0 if are_counts and n_features > SMALL_PANEL else ~np.isnan(values)).any(
                axis=1
            )
        else:
            has_values[part] = np.diff(chunk.indptr) > 0
    return has_values


def _has_equal_totals(chunk: sparse.csr_matrix) -> bool:
    """Whether the cells were scaled to one library size, with or without a logarithm afterwards."""
    largest_log = 30
    chunk = chunk[np.diff(chunk.indptr) > 0].astype(np.float64)
    if chunk.shape[0] < 10:
        return False
    candidates = [chunk, chunk.expm1()] if chunk.data.max() < largest_log else [chunk]
    totals = [np.asarray(values.sum(axis=1)) for values in candidates]
    return any(np.ptp(total) < 1e-3 * total.mean() for total in totals)
