"""The result of a run as it is kept in ``mdata.uns``. No other module knows that layout."""

from ._access import load, require_free_slot, save
from ._matching import stored_rows
from ._record import DEFAULT_METHOD, Record, RunInfo, position

__all__ = ["DEFAULT_METHOD", "Record", "RunInfo", "load", "position", "require_free_slot", "save", "stored_rows"]
