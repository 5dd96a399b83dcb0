"""Study the methods on a data set, train a model, predict new cells, and use the prediction."""

from ._associations import associations
from ._differential import differential
from ._evaluate import evaluate
from ._gene_panel import gene_panel
from ._load_model import load_model as load_model
from ._predict import predict
from ._sort_gates import sort_gates
from ._tmtl import tmtl
from ._train import train

__all__ = ["associations", "differential", "evaluate", "gene_panel", "predict", "sort_gates", "tmtl", "train"]
