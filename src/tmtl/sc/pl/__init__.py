"""Plot a study's result, or a trained model. Every function takes ``ax=`` and returns the Axes."""

from ._gain import correction_gain, transfer_gain
from ._models import coefficients, sources, top_genes, validation_path
from ._scores import compare_methods, predicted_vs_observed, protein_scores

__all__ = [
    "coefficients",
    "compare_methods",
    "correction_gain",
    "predicted_vs_observed",
    "protein_scores",
    "sources",
    "top_genes",
    "transfer_gain",
    "validation_path",
]
