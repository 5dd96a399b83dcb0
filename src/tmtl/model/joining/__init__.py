"""From the models of several references to one."""

from ._fitted import FittedReference
from ._join import join_studies, train_on_studies
