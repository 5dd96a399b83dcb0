"""What a predictor expects of a query, and which of the query's matrices holds such values."""

import logging
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from anndata import AnnData

from tmtl._text import sample, warn
from tmtl.arrays import LARGEST_LOG, ValueScale, with_values
from tmtl.data import (
    Counts,
    GeneColumns,
    Kind,
    Matrix,
    candidates,
    find_counts,
    layer_choices,
    other_layers,
    require_layer,
    wider_raw,
)
from tmtl.data.names import GeneMatch, GeneNames, match_genes
from tmtl.predict.query._blocks import BlockReader, sliceable

logger = logging.getLogger(__name__)

_TOLERATED_FACTOR = 1.5


@dataclass(frozen=True, eq=False, kw_only=True)
class ReferenceRna:
    """The RNA that a predictor was fitted on. Arrays have an entry a gene; None is what a reference did not record."""

    genes: GeneNames
    #: The genes that are features. The others only count towards a cell's total.
    is_feature: np.ndarray
    #: Each gene's share of the reference's counts.
    shares: np.ndarray
    #: Each gene's lowest detection rate in any of the reference's cell types.
    detection: np.ndarray | None
    #: The median cell's total over `genes`.
    depth: float | None
    layer: str | None = None
    #: False if the user normalised the reference.
    takes_counts: bool = True
    allow_fractional: bool = False
    scale: ValueScale | None = None

    def share_of(self, present: np.ndarray) -> float:
        """The share of a cell's total that some of the genes usually hold."""
        return float(np.clip(1 - self.shares[~present].sum(), 1e-12, 1))


class Values(NamedTuple):
    """A query's matrix, the reference's genes in it, and what turns its blocks into the predictor's input."""

    matrix: Matrix
    genes: GeneMatch
    reader: BlockReader
    #: Where the user finds the matrix, such as "X".
    place: str


def choose_values(rna: AnnData, expected: ReferenceRna, layer: str | None) -> Values:
    """The counts, or for a reference that the user normalised, the first matrix with values of its kind."""
    require_layer(layer_choices(rna), layer)
    found = _counts(rna, expected, layer) if expected.takes_counts else _normalized_alike(rna, expected, layer)
    if found.place != "X":
        logger.info("Using the %s in the query's %s.", found.kind, found.place)
    genes = match_genes(expected.genes, found.var)
    undo = found.normalization if expected.takes_counts and found.normalization.can_be_undone else None
    allow_fractional = expected.allow_fractional or found.kind != Kind.COUNTS
    columns = GeneColumns(genes.gene_of_column, len(expected.genes.names))
    reader = BlockReader(columns, expected.genes.names, expected.takes_counts, allow_fractional, undo, found.is_gene)
    return Values(sliceable(found.matrix), genes, reader, found.place)


def _counts(rna: AnnData, expected: ReferenceRna, layer: str | None) -> Counts:
    """Counts of any kind or, with a warning, values from which they can be recovered."""
    found = find_counts(
        rna,
        layer,
        preferred=expected.layer,
        allow_fractional=expected.allow_fractional,
        allow_normalized=True,
        most_genes=True,
    )
    counts = [Kind.COUNTS, Kind.FRACTIONAL]
    if expected.allow_fractional and expected.scale is not None and expected.scale.highest < LARGEST_LOG:
        counts.append(Kind.SMALL)  # as the reference's were
    if found.kind in counts:
        if layer is None and (raw := wider_raw(rna, found)) is not None and raw.normalization.is_exact:
            message = "The query's %s has %d genes. Pass layer='raw' to recover the counts of all %d from .raw."
            logger.warning(message, found.place, len(found.var), len(raw.var))
        return found
    others = list(other_layers(rna, found))
    with_counts = [other.layer for other in others if other.kind in counts]
    if not found.normalization.can_be_undone or (with_counts and layer is None):
        fitting = with_counts or [other.layer for other in others if other.normalization.can_be_undone]
        remedy = "Put them in X, in layers['counts'] or in .raw, or pass layer= to name their layer."
        remedy = f"Pass layer= to name a layer that can serve: {sample(fitting, 10)}." if fitting else remedy
        raise ValueError(f"The query does not hold raw counts: its {found.place} has {found.kind}. {remedy}")
    outcome = (
        "The counts were recovered from them."
        if found.normalization.is_exact
        else "They were scaled back to counts with an estimate of each cell's depth, so errors may be larger."
    )
    warn(f"The query's {found.place} has {found.kind}, not raw counts. {outcome} If you have the counts, pass those.")
    return found


def _normalized_alike(rna: AnnData, expected: ReferenceRna, layer: str | None) -> Counts:
    def scale_of(values: Counts) -> ValueScale:
        return ValueScale.of(with_values(values.sample, np.nan_to_num(values.sample.data, posinf=0, neginf=0)))

    def fits(values: Counts) -> bool:
        return expected.scale is None or (scale := scale_of(values)).kind == expected.scale.kind or not scale.highest

    usual = list(candidates(rna, layer, expected.layer, counts=False))
    if (found := next(filter(fits, usual), None)) is not None:
        return found
    remedy = "Normalise the query as you did the reference, or pass layer= to name a layer in which you did."
    if fitting := [other.layer for other in other_layers(rna, usual[0]) if fits(other)]:
        remedy = f"Pass layer= to name a layer that does: {sample(fitting, 10)}."
    has = ", and ".join(f"its {values.place} has {scale_of(values).kind}" for values in usual)
    raise ValueError(
        f"The query does not hold {expected.scale and expected.scale.kind}, as the reference did: {has}. {remedy}"
    )


def require_same_normalization(scale: ValueScale, expected: ReferenceRna, present: np.ndarray) -> None:
    """Refuse values that are of the reference's kind, but scaled to another total or logged to another base."""
    reference = expected.scale
    if expected.takes_counts or reference is None or reference.lowest < 0 or not scale.highest:
        return
    are_logs = bool(reference.unlogged_totals[1])
    (low, usual, high), (_, found, _) = (s.unlogged_totals if are_logs else s.totals for s in (reference, scale))
    if not low * expected.share_of(present) / _TOLERATED_FACTOR <= found <= high * _TOLERATED_FACTOR:
        raise ValueError(
            f"The query is on another scale than the reference: a cell's values add up to about {_rounded(found)}"
            f"{' before the logarithm' if are_logs else ''}, and the reference's to {_rounded(usual)}. Normalise it "
            "as you did the reference, with the same target_sum and the same base of the logarithm."
        )


def _rounded(total: float) -> str:
    return f"{float(f'{total:.2g}'):,.10g}"
