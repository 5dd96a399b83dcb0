"""What a run found, as tables, figures and one HTML page. Internal: users reach it through ``tmtl report``."""

from ..sc.get import top_genes_table
from ._figures import FIGURE_NAMES, draw_figures
from ._findings import leading_method
from ._page import render_page
from ._records import NO_TARGET, Batch, Run
from ._results import Results

__all__ = [
    "FIGURE_NAMES",
    "NO_TARGET",
    "Batch",
    "Results",
    "Run",
    "draw_figures",
    "leading_method",
    "render_page",
    "top_genes_table",
]
