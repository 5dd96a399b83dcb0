"""Plot a prediction, a trained model or a study. Every function takes ``ax=``, and returns what it drew on."""

from ._agreement import predicted_vs_observed
from ._associations import associations
from ._differential import differential
from ._gain import correction_gain, transfer_gain
from ._gate import gate
from ._gene_panel import gene_panel
from ._models import coefficients, sources, top_genes, validation_path
from ._scores import compare_methods, protein_scores
from ._sort_gates import sort_gates
from ._style import dot_grid as dot_grid
from ._style import legend as legend

__all__ = [
    "associations",
    "coefficients",
    "compare_methods",
    "correction_gain",
    "differential",
    "gate",
    "gene_panel",
    "predicted_vs_observed",
    "protein_scores",
    "sort_gates",
    "sources",
    "top_genes",
    "transfer_gain",
    "validation_path",
]
