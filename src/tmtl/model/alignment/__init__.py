"""How a query differs from the reference: its platforms, its mix of types, and its novel cells."""

from ._alignment import Alignment, fit_alignment, pilot_shift
from ._novelty import DOUBTFUL_SHARE, usual_genes
from ._platform_groups import platform_groups
