"""Whether the values are what they are said to be: counts, or normalised."""

import logging

import numpy as np
import pandas as pd
from scipy import sparse

from tmtl._text import sample, warn
from tmtl.arrays import SMALL_PANEL, spread_rows
from tmtl.data._counts import has_x, matrix_of, other_layers, zero_filled_advice
from tmtl.data._matrices import check_counts, check_finite
from tmtl.data._matrix_view import MatrixView
from tmtl.data._normalization import Kind, Normalization
from tmtl.data.checks._independence import fingerprints, first_copies
from tmtl.data.checks._modality import Modality

logger = logging.getLogger(__name__)

_UNMEASURED = "If it stands for a protein that was not measured, pass allow_unmeasured=True."
_MIN_JUDGED_CELLS, _JUDGED_CELLS = 10, 200
_SWITCHES = ("normalize_rna", "normalize_prot")


def usable_cells(
    rna: Modality, prot: Modality, cells: pd.Index, *, allow_fractional: bool, allow_unmeasured: bool, may_skip: bool
) -> dict[str, np.ndarray]:
    """Check every value, and give the masks of the cells to keep, by why the others go. Each applies after the last.

    `may_skip` says whether the caller has the options that skip normalisation, so that errors can offer them.
    """
    masks, prints = [], np.empty((2, len(cells), 2))
    for modality, switch in zip((rna, prot), _SWITCHES, strict=True):
        logger.info("Using the %s in %s.", "raw counts" if modality.are_counts else "normalised values", modality.place)
        is_protein, mask = modality is prot, np.empty(len(cells), dtype=bool)
        allow_nan, nan_remedy = is_protein and allow_unmeasured, _UNMEASURED if is_protein else ""
        for part, chunk in modality.chunks():
            names = (cells[part], modality.features)
            check_finite(chunk, *names, what=modality.place, allow_nan=allow_nan, remedy=nan_remedy)
            if modality.are_counts:
                _require_counts(
                    modality, chunk, cells[part], allow_fractional, switch if may_skip else None, is_protein
                )
            mask[part] = _has_proteins(chunk, prot) if is_protein else _has_genes(chunk, rna)
            prints[int(is_protein), part] = fingerprints(chunk, is_protein=is_protein)
        masks.append(mask)
    has_rna, has_proteins = masks
    if not (has_rna & has_proteins).any():
        raise ValueError(
            f"No cell has both RNA and protein counts: of {len(cells)} cells, {has_rna.sum()} have RNA and "
            f"{has_proteins.sum()} have proteins. Check that layer= names the right matrix."
        )
    for modality, has_counts in zip((rna, prot), masks, strict=True):
        _warn_of_zero_filled_layer(modality, ~has_counts)
    if rna.are_counts and rna.source.kind == Kind.SMALL:
        warn(f"{rna.place} has {Kind.SMALL}. They are taken for counts: if they are normalised, pass layer=.")
    _warn_of_counts_declared_normalised(rna, prot)
    usable = has_rna & has_proteins
    is_first = first_copies(prints[0, usable], prints[1, usable], cells[usable])
    return {"no RNA or no protein counts": usable} | ({} if is_first.all() else {"being a duplicate": is_first})


def _warn_of_zero_filled_layer(modality: Modality, is_empty: np.ndarray) -> None:
    """Cells that are empty in a layer, and not in X, may have lost their counts in a join."""
    if modality.source.layer is None or modality.source.is_raw or not is_empty.any() or not has_x(modality.adata):
        return
    rows = np.sort(modality.rows[is_empty])[:_JUDGED_CELLS]
    in_layer, in_x = (MatrixView(matrix)[rows] for matrix in (modality.source.matrix, matrix_of(modality.adata, None)))
    if in_x.nnz and not in_layer.nnz:
        warn(f"{is_empty.sum()} cells have no counts, but have values in X.{zero_filled_advice(modality.source.place)}")


def _has_genes(chunk: sparse.csr_matrix, rna: Modality) -> np.ndarray:
    return np.diff((chunk if rna.selected.all() else chunk[:, rna.selected]).indptr) > 0


def _has_proteins(chunk: sparse.csr_matrix, prot: Modality) -> np.ndarray:
    # Zero is a measurement like any other after normalisation, and in a panel of a few proteins.
    if prot.are_counts and chunk.shape[1] > SMALL_PANEL:
        return (chunk > 0).getnnz(axis=1) > 0
    return ~np.isnan(chunk.toarray()).all(axis=1)


def _require_counts(
    modality: Modality,
    chunk: sparse.csr_matrix,
    cells: pd.Index,
    allow_fractional: bool,
    switch: str | None,
    is_protein: bool,
) -> None:
    try:
        accepted = {"allow_fractional": allow_fractional, "allow_nan": True}
        check_counts(chunk, cells, modality.features, what=modality.place, remedy="", **accepted)
        if allow_fractional and len(cells) >= _MIN_JUDGED_CELLS:
            kind = Normalization.of(chunk[spread_rows(len(cells), _JUDGED_CELLS)]).kind
            # The counts of a small panel of genes may all be low. Those of antibodies never are, and CLR values always.
            if kind not in (Kind.COUNTS, Kind.FRACTIONAL) and (is_protein or kind != Kind.SMALL):
                clr = ", as after CLR" if is_protein and kind != Kind.LINEAR else ""
                raise ValueError(f"{modality.place} is normalised already: it has {kind}{clr}. ")
    except ValueError as error:  # the remedy reads other layers, so it is worked out only now
        raise ValueError(f"{error}{_remedy(modality, allow_fractional, switch)}") from None


def _remedy(modality: Modality, allow_fractional: bool, switch: str | None) -> str:
    remedy = "Pass layer= to name the layer that holds the raw counts"
    if layers := _other_layers(modality, counts=True):
        remedy += f" (perhaps {sample(layers)})"
    remedy += f", or {switch}=False to skip normalisation." if switch else "."
    if not allow_fractional and modality.source.kind in (Kind.COUNTS, Kind.FRACTIONAL, Kind.SMALL):
        remedy += " For fractional counts after ambient-RNA removal, pass allow_fractional=True."
    return remedy


def _other_layers(modality: Modality, *, counts: bool) -> list[str]:
    return [
        str(other.layer)
        for other in other_layers(modality.adata, modality.source)
        if (other.kind == Kind.COUNTS) == counts
    ]


def _warn_of_counts_declared_normalised(rna: Modality, prot: Modality) -> None:
    findings = []
    for modality, switch in zip((rna, prot), _SWITCHES, strict=True):
        if modality.are_counts:
            continue
        values = modality.sample().data
        values = values[~np.isnan(values)]
        if len(values) and values.min() >= 0 and values.max() > 1 and (values == np.rint(values)).all():
            layers = _other_layers(modality, counts=False)
            findings.append(
                f"{switch}=False, but {modality.place} looks like raw counts: whole numbers up to {values.max():.0f}"
                + (f" (normalised values may be in the layer {sample(layers)})" if layers else "")
            )
    if findings:
        warn(f"{'; '.join(findings)}. They are used as they are. Drop that option, or pass layer=.")
