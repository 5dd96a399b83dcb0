"""What the user should know of a query's cells and platforms."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from tmtl._text import sample, warn
from tmtl.model import Alignment

_POOR_FIT = 0.5
_NOTABLE_MIXED_SHARE = 0.3
_NOTABLE_NEUTROPHIL_SHARE = 0.01
_TINY_BATCH_CELLS = 5


def warn_of_cells(batches: pd.Index, alignments: Sequence[Alignment], neutrophil_shares: np.ndarray) -> None:
    """Of barcodes that are no single cells of known types. Each batch has an alignment and a share of neutrophils."""

    def named(concerned: np.ndarray) -> str:
        return "The query" if concerned.all() else f"Part of the query (batch {sample(batches[concerned], 5)})"

    if (has_neutrophils := neutrophil_shares >= _NOTABLE_NEUTROPHIL_SHARE).any():
        warn(
            f"{named(has_neutrophils)} holds neutrophils (about {neutrophil_shares.max():.0%} of its cells), which the "
            "model does not know and would take for monocytes. obs['tmtl_novel'] marks those that show their markers. "
            "Drop their clusters, or use a reference that has neutrophils."
        )
    fits = np.array([alignment.fit for alignment in alignments])
    if (is_poor := fits < _POOR_FIT).any():
        warn(
            f"{named(is_poor)} fits the reference badly: its fit is {fits.min():.2f}, where cells of known types reach "
            "0.7 to 1. Many of its cells are of types or of a tissue that the model does not know, and their "
            "predictions mean little. Only the others are used to align it. Drop the cells that obs['tmtl_novel'] "
            "marks, or use a reference of this tissue."
        )
    elif (is_mixed := np.array([alignment.mixed_share > _NOTABLE_MIXED_SHARE for alignment in alignments])).any():
        warn(
            f"{named(is_mixed)} looks like mixtures of several cell types, as bulk samples, spatial spots and doublets "
            "do. The model takes each barcode for one cell, so its types, proteins and calls mean little there. "
            "Predict single cells, or estimate the mixtures' cell types with a deconvolution tool."
        )
    elif (is_uniform := np.array([alignment.is_too_uniform for alignment in alignments])).any():
        warn(
            f"{named(is_uniform)} is far from the reference, but too uniform to align: in one cell type alone, as in "
            "sorted cells, a platform cannot be told from biology. It is hardly corrected, so its types and levels "
            "may be off. Predict it together with other cell types from the same platform."
        )


def warn_of_platforms(batches: pd.Index, groups: np.ndarray, sizes: np.ndarray, *, is_remote: bool) -> None:
    """Of batches that are aligned apart, or that are too small to tell whether they should be."""
    if groups.any():
        listed = "; ".join(sample(batches[groups == group]) for group in range(min(groups.max() + 1, 4)))
        warn(
            f"The batches differ as platforms do, in most genes or in which were measured, so they are aligned in "
            f"{groups.max() + 1} groups ({listed}). That can erase a real difference between the groups, so compare "
            "conditions only within one. Omit batch_key to give all cells one correction."
        )
    elif len(sizes) > 1 and is_remote and (is_tiny := sizes < _TINY_BATCH_CELLS).any():
        warn(
            f"The query is from a platform far from the reference's. Batches of under {_TINY_BATCH_CELLS} cells "
            f"({sample(batches[is_tiny])}) hardly show their own, and are aligned with the others. If they come from "
            "another platform, predict them apart."
        )
