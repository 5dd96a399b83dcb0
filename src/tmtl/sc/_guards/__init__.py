"""What `prepare` and `train` both ask of paired RNA and protein data, before they use it."""

from tmtl.sc._guards._labels import batches_to_check, describe_sizes, require_few_domains, warn_of_placeholders
from tmtl.sc._guards._modality import Modality, find_input
from tmtl.sc._guards._pairing import OTHER_CELLS_HINT, check_pairing
from tmtl.sc._guards._panel import (
    find_unmeasured,
    isotype_controls,
    not_excluded,
    warn_of_non_proteins,
)
from tmtl.sc._guards._values import usable_cells

__all__ = [
    "OTHER_CELLS_HINT",
    "Modality",
    "batches_to_check",
    "check_pairing",
    "describe_sizes",
    "find_input",
    "find_unmeasured",
    "isotype_controls",
    "not_excluded",
    "require_few_domains",
    "usable_cells",
    "warn_of_non_proteins",
    "warn_of_placeholders",
]
