"""What a model learns beside its predictor, from the evidence of its training."""

from ._calls import Calls
from ._own_genes import OwnGenes
from ._residuals import AntibodyUpdate, Residuals
from ._samples import SampleErrors
from ._scores import HeldOutScores
from ._silent_genes import SilentGenes
from ._verdicts import StainVerdicts, weights_by_agreement
