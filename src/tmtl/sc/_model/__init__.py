"""Reading a reference, or a pilot, out of AnnData and MuData."""

from ._defaults import recipe_of, training_defaults
from ._own_genes import with_own_genes
from ._pilot import named_like_base
from ._reference import read_reference
