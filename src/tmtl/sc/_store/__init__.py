"""The result of a run as it is kept in ``mdata.uns``. No other module knows that layout."""

from ._access import load, require_free_slot, save
from ._matching import stored_rows
from ._stored import DEFAULT_METHOD, RunInfo, StoredResult, position, why_dropped

__all__ = [
    "DEFAULT_METHOD",
    "RunInfo",
    "StoredResult",
    "load",
    "position",
    "require_free_slot",
    "save",
    "stored_rows",
    "why_dropped",
]
