"""Seeded partitions of each domain's cells."""

import hashlib
from collections.abc import Mapping

import numpy as np
from scipy.sparse.csgraph import connected_components

from ._domains import cells_by_domain
from ._inputs import StudyData

ROLES = ("train", "validation", "test")
TEST = ROLES.index("test")
_SHARES = np.array([0.5, 0.25, 0.25])
_N_FINAL_FOLDS = 3
_MIN_CELLS = 4  # two to train, one to validate and one to test
_GROUP_DRAWS = 200


def too_small_domains(
    domains: np.ndarray, groups: np.ndarray | None = None, min_cells: int = 20, batches: np.ndarray | None = None
) -> dict[str, str]:
    """The labels of the domains that cannot be split, each with the reason."""
    needed, reasons = max(min_cells, _MIN_CELLS), {}
    for domain, cells in cells_by_domain(domains, batches).items():
        if len(cells) < needed:
            reasons[domain.label] = f"{len(cells)} cells, fewer than {needed}"
        elif groups is not None and (n_groups := len(set(np.asarray(groups)[cells]))) < len(ROLES):
            reasons[domain.label] = f"cells from {n_groups} of the groups to hold out, fewer than {len(ROLES)}"
    return reasons


def _generator(seed: int, stream: int, cell_type: str = "") -> np.random.Generator:
    """Seeded by the cell type's name, so that its split depends neither on other types nor on other batches."""
    digest = hashlib.sha256(cell_type.encode(errors="surrogatepass")).digest()
    return np.random.default_rng([seed, stream, int.from_bytes(digest[:8])])


def split_roles(data: StudyData, seed: int, split: int) -> np.ndarray:
    """Each cell's position in `ROLES`: of each domain, half rounded down train and a quarter rounded down validate."""
    return _partition(data, seed, 1 + split, _SHARES)


def final_folds(data: StudyData, seed: int) -> np.ndarray:
    """Each cell's fold in the cross-validation that tunes the final models."""
    return _partition(data, seed, 0, np.full(_N_FINAL_FOLDS, 1 / _N_FINAL_FOLDS))


def _partition(data: StudyData, seed: int, stream: int, shares: np.ndarray) -> np.ndarray:
    parts = np.empty(len(data.domains), np.int8)
    if data.groups is None:
        for domain, cells in data.named_members.items():
            ends = np.cumsum([int(len(cells) * share + 1e-9) for share in shares[:-1]])
            shuffled = _generator(seed, stream, domain.cell_type).permutation(cells)
            parts[shuffled] = ends.searchsorted(np.arange(len(cells)), "right")
        return parts
    _, group_of = np.unique(np.asarray(data.groups, dtype=str), return_inverse=True)
    for members in _linked_batches(data, group_of):
        cells = np.concatenate(list(members.values()))
        parts[cells] = _partition_groups(members, group_of, _generator(seed, stream), shares)[group_of[cells]]
    return parts


def _linked_batches(data: StudyData, group_of: np.ndarray) -> list[dict[str, np.ndarray]]:
    """The domains of each set of batches that share groups. A batch with groups of its own is split as if alone."""
    batches = list(dict.fromkeys(domain.batch for domain in data.named_members))
    holds = np.zeros((len(batches), group_of.max() + 1), bool)
    for domain, cells in data.named_members.items():
        holds[batches.index(domain.batch), group_of[cells]] = True
    n_sets, set_of = connected_components(holds @ holds.T, directed=False)
    sets: list[dict[str, np.ndarray]] = [{} for _ in range(n_sets)]
    for domain, cells in data.named_members.items():
        sets[set_of[batches.index(domain.batch)]][domain.label] = cells
    return sets


def _partition_groups(
    members: Mapping[str, np.ndarray], group_of: np.ndarray, rng: np.random.Generator, shares: np.ndarray
) -> np.ndarray:
    """Give each group one part in all domains, so that a held-out donor is not seen through a source either."""
    counts = np.array([np.bincount(group_of[cells], minlength=group_of.max() + 1) for cells in members.values()])
    present = counts.any(axis=0)
    counts, n_groups = counts[:, present], int(present.sum())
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
        lacking = [label for label, cover in zip(members, best_cover, strict=True) if not cover]
        raise ValueError(
            f"No split of the {n_groups} groups gives {', '.join(map(repr, lacking))} cells to train, validate and "
            "test on while doing so for the other cell types. Leave those cell types out, or do not use split_by."
        )
    parts = np.zeros(present.shape, np.int8)
    parts[present] = best
    return parts
