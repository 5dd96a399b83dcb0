"""The trained model, on arrays. Internal: users reach it through :mod:`tmtl.sc`."""

from ._features import Features, Panel
from ._file import FORMAT_VERSION, read_model
from ._imputer import Calibration, Prediction
from ._model import Model
from ._reference import MIN_DOMAIN_CELLS, SMALL_PANEL, Reference
from ._sparse import blocks
from ._train import train_model
from ._workers import map_in_threads

__all__ = [
    "FORMAT_VERSION",
    "MIN_DOMAIN_CELLS",
    "SMALL_PANEL",
    "Calibration",
    "Features",
    "Model",
    "Panel",
    "Prediction",
    "Reference",
    "blocks",
    "map_in_threads",
    "read_model",
    "train_model",
]
