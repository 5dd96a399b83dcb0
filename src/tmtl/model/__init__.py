"""The trained model, on arrays. Internal: users reach it through :mod:`tmtl.sc`."""

from ._cell_types import ANY_NEW, CLUSTER_NUMBER
from ._clusters import cluster_cells
from ._compact import compacted
from ._evidence import HeldOut
from ._file import FORMAT_VERSION
from ._imputer import Prediction
from ._model import READY_MODELS, Model, read_model
from ._reference import MIN_DOMAIN_CELLS, Reference, balanced_rows, encode, rank_in_group
from .alignment import Alignment
from .joining import FittedReference, join_studies, train_on_studies
from .parts import AntibodyUpdate, HeldOutScores, StainVerdicts
from .training import train_model
