"""Stated limits, and the check made before a large allocation."""

from pathlib import Path

import psutil

MAX_GENES = 20_000
MAX_DOMAINS = 1_000
MAX_PENALTIES = 1_000
MAX_CARTESIAN_GRID = 10_000
MAX_UNPACKED_BYTES = 200 * 2**30

_CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def available_memory() -> int:
    """Bytes that this process can still allocate."""
    available = int(psutil.virtual_memory().available)
    try:
        return min(available, int(_CONTAINER_LIMIT.read_text()))
    except (OSError, ValueError):  # no container, or no limit on it
        return available


def require_memory(n_bytes: float, task: str, remedy: str) -> None:
    """Refuse `task` at once if it cannot fit, instead of being killed later."""
    available = available_memory()
    if n_bytes > available:
        raise MemoryError(
            f"{task} needs about {n_bytes / 2**30:.1f} GB, but {available / 2**30:.1f} GB are available. {remedy}"
        )
