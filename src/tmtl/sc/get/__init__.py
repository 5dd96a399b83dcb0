"""Read a stored result as tables."""

from ._cells import predictions, splits
from ._models import coefficients, intercepts, sources, top_genes
from ._run import final_fits, run_info, validation_paths
from ._scores import protein_scores, scores, summary

__all__ = [
    "coefficients",
    "final_fits",
    "intercepts",
    "predictions",
    "protein_scores",
    "run_info",
    "scores",
    "sources",
    "splits",
    "summary",
    "top_genes",
    "validation_paths",
]
