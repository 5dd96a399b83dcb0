"""Seeded partitions of each domain's cells."""

import hashlib
from collections.abc import Sequence

import numpy as np

from ..estimators import cells_by_label
from ._inputs import StudyData

ROLES = ("train", "validation", "test")
TEST = ROLES.index("test")
_SHARES = np.array([0.5, 0.25, 0.25])
_N_FINAL_FOLDS = 3
_MIN_CELLS = 4  # two to train, one to validate and one to test
_GROUP_DRAWS = 200


def too_small_domains(domains: np.ndarray, groups: np.ndarray | None = None, min_cells: int = 20) -> dict[str, str]:
    """The domains that cannot be split, each with the reason."""
    needed, reasons = max(min_cells, _MIN_CELLS), {}
    for label, cells in cells_by_label(domains).items():
        if len(cells) < needed:
            reasons[label] = f"{len(cells)} cells, fewer than {needed}"
        elif groups is not None and (n_groups := len(set(np.asarray(groups)[cells]))) < len(ROLES):
            reasons[label] = f"cells from {n_groups} of the groups to hold out, fewer than {len(ROLES)}"
    return reasons


def _generator(seed: int, stream: int, label: str = "") -> np.random.Generator:
    """Seeded by the domain's name, so that its split does not depend on the other domains."""
    digest = hashlib.sha256(label.encode(errors="surrogatepass")).digest()
    return np.random.default_rng([seed, stream, int.from_bytes(digest[:8])])


def split_roles(data: StudyData, seed: int, split: int) -> np.ndarray:
    """Each cell's position in `ROLES`: of each domain, half rounded down train and a quarter rounded down validate."""
    if data.groups is not None:
        return _partition_groups(data, _generator(seed, 1 + split), _SHARES)
    return _partition_cells(data, seed, 1 + split, _SHARES)


def final_folds(data: StudyData, seed: int) -> np.ndarray:
    """Each cell's fold in the cross-validation that tunes the final models."""
    shares = np.full(_N_FINAL_FOLDS, 1 / _N_FINAL_FOLDS)
    if data.groups is not None:
        return _partition_groups(data, _generator(seed, 0), shares)
    return _partition_cells(data, seed, 0, shares)


def _partition_cells(data: StudyData, seed: int, stream: int, shares: Sequence[float] | np.ndarray) -> np.ndarray:
    parts = np.empty(len(data.domains), np.int8)
    for label, cells in data.members.items():
        ends = np.cumsum([int(len(cells) * share + 1e-9) for share in shares[:-1]])
        parts[_generator(seed, stream, label).permutation(cells)] = ends.searchsorted(np.arange(len(cells)), "right")
    return parts


def _partition_groups(data: StudyData, rng: np.random.Generator, shares: np.ndarray) -> np.ndarray:
    """Give each group one part in all domains, so that a held-out donor is not seen through a source either."""
    _, group_of = np.unique(np.asarray(data.groups, dtype=str), return_inverse=True)
    n_groups = group_of.max() + 1
    counts = np.array([np.bincount(group_of[cells], minlength=n_groups) for cells in data.members.values()])
    ends = np.round(np.cumsum(shares[:-1]) * n_groups).astype(int)
    ends = np.minimum(ends, n_groups - np.arange(len(ends), 0, -1))
    layout = ends.searchsorted(np.arange(n_groups), "right")
    best, best_cover = layout, np.zeros(len(counts))
    # Take the first draw that leaves every domain a fair part of each kind, or else the one that comes closest.
    for _ in range(_GROUP_DRAWS):
        draw = rng.permutation(layout)
        sizes = counts @ (draw[:, None] == np.arange(len(shares)))
        cover = (sizes / (counts.sum(axis=1, keepdims=True) * shares)).min(axis=1)
        if (np.count_nonzero(cover), cover.min()) > (np.count_nonzero(best_cover), best_cover.min()):
            best, best_cover = draw, cover
        if cover.min() >= 0.25:
            break
    if not best_cover.all():
        lacking = [label for label, cover in zip(data.members, best_cover, strict=True) if not cover]
        raise ValueError(
            f"No split of the {n_groups} groups gives {', '.join(map(repr, lacking))} cells to train, validate and "
            "test on while doing so for the other cell types. Leave those cell types out, or do not use split_by."
        )
    return best[group_of].astype(np.int8)
