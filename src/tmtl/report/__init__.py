"""HTML pages of a run, a prediction or an evaluation. Internal: users reach them through the commands."""

from ..sc.get import top_genes_table
from ._associations import association_fields, association_headline
from ._collapse import share_pooled
from ._figures import FIGURE_NAMES, draw_figures
from ._findings import leading_method
from ._page import render_page
from ._prediction import render_prediction
from ._records import NO_TARGET, Batch, Run
from ._results import Results

__all__ = [
    "FIGURE_NAMES",
    "NO_TARGET",
    "Batch",
    "Results",
    "Run",
    "association_fields",
    "association_headline",
    "draw_figures",
    "leading_method",
    "render_page",
    "render_prediction",
    "share_pooled",
    "top_genes_table",
]
