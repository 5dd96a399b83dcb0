"""From the models of several references to one."""

from ._join import FittedReference, join_studies, train_on_studies
