"""What an antigen's own gene says where a stain with one mode is not to be believed.

An antibody can stick to a cell type that never makes its antigen. And resting cells cannot show the level from which
an antigen of activation is present. In both cases a cell is called positive only beyond the values of its type in the
reference, which the term of its own gene can lift it to.
"""

import numpy as np

from ...arrays import group_sums, with_values
from .._evidence import Evidence
from ._own_genes import located_genes

# A type lacks a gene that under this share of its cells show, if another type shows it this many times as often.
_SILENT_SHARE = 0.005
_SILENT_FOLD = 10
_TRUSTED_CELLS = 200  # a study with more cells of a type counts no more than that
_BEYOND_SDS = 3
_MIN_MARGIN = 0.25  # what the own gene adds when about half of the similar cells show it
_MARGIN_LOG_ODDS = 4  # their rise from a type's mean to its threshold
_PRIOR_CELLS = 2


def checked_by_genes(
    evidence: Evidence, intercepts: np.ndarray, slopes: np.ndarray, is_unsure: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (types, proteins) curves, with those of the `is_unsure` proteins moved where their genes say so."""
    columns = located_genes(evidence, None)[1]
    shares = _detection(evidence, columns)
    is_silent = (shares < _SILENT_SHARE) & (_SILENT_FOLD * shares < np.fmax.reduce(shares, axis=0))
    means, sds = _moments_by_type(evidence)
    margins = np.maximum(_BEYOND_SDS * sds, _MIN_MARGIN)
    beyond = means + margins
    is_out_of_reach = intercepts + slopes * beyond < 0
    is_moved = is_unsure & (columns >= 0) & (is_silent | is_out_of_reach)
    moved_slopes = _MARGIN_LOG_ODDS / margins
    return np.where(is_moved, -moved_slopes * beyond, intercepts), np.where(is_moved, moved_slopes, slopes)


def _detection(evidence: Evidence, columns: np.ndarray) -> np.ndarray:
    """(types, proteins): the share of cells that show each gene, or NaN if no study measured it in that type.

    It is the studies' weighted median, so that one study's ambient RNA does not count.
    """
    cells = evidence.cells
    shape = (len(cells.present), cells.n_domains, -1)
    groups = cells.studies * cells.n_domains + cells.domains
    is_read = (columns >= 0) & (columns < cells.counts.shape[1])
    counts = cells.counts[:, columns * is_read]
    shown = group_sums(groups, with_values(counts, np.sign(counts.data)), shape[0] * shape[1]).reshape(shape)
    sizes = np.bincount(groups, minlength=shape[0] * shape[1]).reshape(shape)
    weights = np.minimum(sizes, _TRUSTED_CELLS) * (cells.present[:, columns * is_read] & is_read)[:, None]
    is_known = weights.any(axis=0)
    shares = shown / np.maximum(sizes, 1)
    medians = np.quantile(shares, 0.5, axis=0, weights=weights + ~is_known, method="inverted_cdf")
    return np.where(is_known, medians, np.nan)


def _moments_by_type(evidence: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """The (types, proteins) means and SDs of held-out predictions. A type with few cells takes after all cells."""
    values, types = evidence.of_cells.predicted, evidence.of_cells.routed
    n_types = evidence.cells.n_domains
    sizes = np.bincount(types, minlength=n_types)[:, None] + _PRIOR_CELLS
    means, squares = (
        (group_sums(types, power, n_types) + _PRIOR_CELLS * power.mean(axis=0)) / sizes for power in (values, values**2)
    )
    return means, np.sqrt(np.maximum(squares - means**2, 0))
