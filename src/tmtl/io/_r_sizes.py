"""The sizes that an R file declares, which are checked before any memory is taken for them."""

from pathlib import Path

from tmtl import _limits
from tmtl.io._files import InputError, require_within_limit

#: What an entry of a list, a text, a row or a column counts as.
ENTRY_BYTES = 32

_MAX_EXPANSION = 1100  # gzip, R's default, packs at most 1,032 bytes into one
_FREE_BYTES = 2**25  # for sequences such as 1:n, which take no room in a file
_UNCHECKED_BYTES = 2**23
_REMEDY = "In R, save only the counts: saveRDS(DietSeurat(object, layers = 'counts'), 'counts.rds')."


class DeclaredSizes:
    """The sum of a file's sizes so far. It must be plausible for a file of that length, and fit in memory."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._file_bytes = path.stat().st_size
        self._total = 0
        self._unchecked = 0

    def admit(self, declared: float, item_bytes: int = ENTRY_BYTES, memory_bytes: int | None = None) -> int:
        """The declared number of items, each of which takes `memory_bytes` once it is read. Or a refusal."""
        if not 0 <= declared < 2**64 or declared != int(declared):
            raise ValueError(f"it declares a size of {declared}")
        count = int(declared)
        self._total += count * item_bytes
        if self._total > _FREE_BYTES + _MAX_EXPANSION * self._file_bytes:
            raise InputError(
                f"{self.path} declares {count:,} values, which is too many for a file of {self._file_bytes:,} bytes. "
                "It is probably damaged: copy it again, or save only the counts from R, with compress = FALSE."
            )
        require_within_limit(self._total, self.path)
        self._unchecked += count * (memory_bytes or item_bytes)
        if self._unchecked > _UNCHECKED_BYTES:  # a large vector, or small ones that add up to as much
            _limits.require_memory(2 * self._unchecked, f"Reading the rest of {self.path}", _REMEDY)
            self._unchecked = 0
        return count
