"""What run folders, the report and the command line need from `tmtl.sc` beyond its public names."""

from .._mudata import no_pulling
from .._prepared import prepared_data, preprocessing_log
from .._resolve import DEFAULT_DOMAIN_KEY, resolve_labels
from .._text import sample, suggest
from ._saving import hdf5_errors_raised, require_storable, storable_table, write_hdf5

__all__ = [
    "DEFAULT_DOMAIN_KEY",
    "hdf5_errors_raised",
    "no_pulling",
    "prepared_data",
    "preprocessing_log",
    "require_storable",
    "resolve_labels",
    "sample",
    "storable_table",
    "suggest",
    "write_hdf5",
]
