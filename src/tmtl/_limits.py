"""Stated limits, and the check made before a large allocation."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

import psutil

MAX_GENES = 20_000
MAX_DOMAINS = 1_000
MAX_PENALTIES = 1_000
MAX_CARTESIAN_GRID = 10_000
MAX_UNPACKED_BYTES = 200 * 2**30


@dataclass(frozen=True)
class _CgroupFiles:
    """Where one version of Linux's control groups accounts for memory."""

    root: str
    limit: str
    usage: str
    #: Entries of memory.stat that count as used, but that the kernel gives up when memory is needed.
    page_cache: tuple[str, str]


_MEMBERSHIP = "/proc/self/cgroup"
_V1 = _CgroupFiles(
    "/sys/fs/cgroup/memory",
    "memory.limit_in_bytes",
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
_V2 = _CgroupFiles("/sys/fs/cgroup", "memory.max", "memory.current", ("active_file", "inactive_file"))


def available_memory() -> int:
    """Bytes that this process can still allocate, within the limits of its container or its cluster job."""
    return min([int(psutil.virtual_memory().available), *_cgroup_headrooms(), *_address_headroom()])


def require_memory(n_bytes: float, task: str, remedy: str) -> None:
    """Refuse `task` at once if it cannot fit, instead of being killed later."""
    available = available_memory()
    if n_bytes > available:
        raise MemoryError(
            f"{task} needs about {n_bytes / 2**30:.1f} GB, but {available / 2**30:.1f} GB are available. {remedy}"
        )


def _address_headroom() -> Iterator[int]:
    """What is left under `ulimit -v`, with which some clusters limit a job."""
    if hasattr(psutil, "RLIMIT_AS"):
        process = psutil.Process()
        limit, _ = process.rlimit(psutil.RLIMIT_AS)
        if limit != psutil.RLIM_INFINITY:
            yield max(limit - process.memory_info().vms, 0)


def _cgroup_headrooms() -> Iterator[int]:
    """What is left under each limit. SLURM sets it on an ancestor, and a container sees its own group as the root."""
    for line in _read(_MEMBERSHIP).splitlines() or ["0::/"]:
        _, controllers, name = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        files, group = _V1 if controllers else _V2, PurePosixPath(name.lstrip("/"))
        for folder in (Path(files.root, ancestor) for ancestor in (group, *group.parents)):
            if (limit := _read(folder / files.limit)).isdigit():  # and not "max"
                stat = dict(entry.split()[:2] for entry in _read(folder / "memory.stat").splitlines())
                used = int(_read(folder / files.usage) or 0) - sum(int(stat.get(key, 0)) for key in files.page_cache)
                yield max(int(limit) - max(used, 0), 0)


def _read(path: str | Path) -> str:
    try:
        return Path(path).read_text(errors="surrogateescape").strip()
    except OSError:  # another system, or no such group
        return ""
