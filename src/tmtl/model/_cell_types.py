"""Reconciling cell-type labels from the data: which labels are one type, and which are a mix of finer ones."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from ._clusters import group_means, nearest
from ._reference import MIN_DOMAIN_CELLS

#: For each label, the type that it is to be, or None to have its cells labelled from the data.
Overrides = Mapping[str, str | None]
#: Stands for every label or cluster that would otherwise become a new type.
ANY_NEW = "*"
CLUSTER_NUMBER = re.compile(r"(c|cl|clust|cluster|leiden|louvain)?[ _.-]?\d+([,._]\d+)*", re.IGNORECASE)

_CLAIMED = 0.4  # a share of a type's cells
_COVERED = 0.6  # a share of a label's cells
_MIN_SUBTYPE = 0.03
_SAME_TYPE = 0.9
_SPLIT = 0.25
_MIN_COSINE = 0.6
_SHIFT_STEPS = 12


def matching_types(
    label: str, forward: np.ndarray, backward: np.ndarray, code: int, names: Sequence[str]
) -> np.ndarray | None:
    """The known types that the label `code` stands for, the largest first, or None if it is a type of its own.

    `forward` (labels, types) has the share of a label's cells that look like each known type, and `backward` the share
    of a type's cells that look like each label. A label stands for the types that look like it, if they hold most of
    its cells. Labels that split one type between them are its subtypes, and are kept.
    """
    if (named := named_type(label, names)) is not None:
        return named
    shares = forward[code] * (backward[code] >= _CLAIMED)
    if shares.sum() < _COVERED:
        return None
    shares /= shares.sum()
    order = np.argsort(-shares, kind="stable")
    if shares[order[0]] < _SAME_TYPE:
        return order[shares[order] >= _MIN_SUBTYPE]
    splitting = (forward[:, order[0]] >= _SAME_TYPE) & (backward[:, order[0]] >= _SPLIT)
    return None if splitting.sum() > 1 else order[:1]


def named_type(label: str, names: Sequence[str]) -> np.ndarray | None:
    """The type whose name has the same words, as B_Naive has those of naive B cells. Numbers name nothing."""

    def words(name: str) -> list[str]:
        return sorted(set(re.findall(r"[^\W_]+[+-]?(?!\w)|[^\W_]+", name.lower())) - {"cell", "cells"})

    is_number = CLUSTER_NUMBER.fullmatch(label)
    same = [] if is_number else [i for i, name in enumerate(names) if name == label or words(name) == words(label)]
    return np.array(sorted(same, key=lambda i: names[i] != label)[:1]) if same else None


def shares_by_group(
    groups: np.ndarray, others: np.ndarray, shape: tuple[int, int], weights: np.ndarray | None = None
) -> np.ndarray:
    """For each of `groups`, the share of its rows in each of `others`."""
    table = np.bincount(groups * shape[1] + others, weights, shape[0] * shape[1]).reshape(shape)
    return table / np.maximum(table.sum(axis=1, keepdims=True), 1e-12)


def resembles(points: np.ndarray, centre: np.ndarray) -> bool:
    """Whether `centre` lies among the centred `points`, or in their direction: platforms stretch what is extreme."""
    mean = points.mean(axis=0)
    is_inside = ((mean - centre) ** 2).sum() < points.var(axis=0).sum() / 2
    return bool(is_inside or mean @ centre > _MIN_COSINE * np.linalg.norm(mean) * np.linalg.norm(centre))


def study_shifts(centres: np.ndarray, studies: np.ndarray, components: slice) -> np.ndarray:
    """Each study's shift, from the centres of its groups of cells, whatever its mix of types.

    The shifts o minimise sum w |c_i - o_i - c_j + o_j|^2 over pairs of centres of two studies that are each other's
    nearest. The pairs are found anew in each step, and w falls with their distance.
    """
    n_studies = studies.max() + 1
    own = np.arange(len(centres))[:, None]
    shifts = np.zeros((n_studies, centres.shape[1]), np.float32)
    members = [np.flatnonzero(studies == study) for study in range(n_studies)]
    for _ in range(_SHIFT_STEPS):
        points = (centres - shifts[studies])[:, components]
        closest = np.stack([rows[nearest(points, points[rows])] for rows in members], axis=1)
        first, study = np.nonzero((closest[closest, studies[:, None]] == own) & (closest != own))
        second = closest[first, study]
        distances = ((points[first] - points[second]) ** 2).sum(axis=1)
        weights = (1 + distances / (np.median(distances) + 1e-12)) ** -2.0
        links = np.zeros((n_studies, n_studies))
        pulls = np.zeros(shifts.shape)
        np.add.at(links, (studies[first], study), weights)
        np.add.at(pulls, studies[first], weights[:, None] * (centres[first] - centres[second]))
        shifts = np.linalg.solve(np.diag(links.sum(axis=1) + 1e-3) - links, pulls).astype(np.float32)
    return shifts


@dataclass(eq=False)
class CommonTypes:
    """The types of several studies, built up study by study."""

    #: All cells, in a space where the nearest type is the likeliest; and their centred components.
    points: np.ndarray
    scores: np.ndarray
    names: list[str] = field(default_factory=list)
    #: For each study and label, the types that its cells were given.
    labels: dict[str, dict[str, list[str]]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        #: Each cell's type, or -1. Only cells whose label is exactly one type define that type.
        self.codes = np.full(len(self.points), -1)
        self._defines = np.zeros(len(self.points), bool)

    def add(
        self,
        study: str,
        rows: np.ndarray,
        codes: np.ndarray,
        labels: Sequence[str],
        overrides: Overrides,
        *,
        are_clusters: bool,
    ) -> None:
        """Give types to the cells `rows`, whose `codes` stand for `labels`. Add the finest studies first."""
        points = self.points[rows]
        known = list(self.names)
        found = self.labels.setdefault(study, {})
        if known:
            centres = self._centres(self.points)
            defining = np.flatnonzero(self._defines)
            routed = nearest(points, centres)
            means = self._centres(self.scores)
            forward = shares_by_group(codes, routed, (len(labels), len(known)))
            back = nearest(self.points[defining], group_means(codes, points, len(labels)))
            backward = shares_by_group(self.codes[defining], back, (len(known), len(labels))).T
        for code, label in enumerate(labels):
            own = codes == code
            types = None
            if label in overrides:
                types = self._named(overrides[label])
            elif known and are_clusters:
                types = np.zeros(0, int) if resembles(self.scores[rows[own]], forward[code] @ means) else None
            elif known and (types := named_type(label, known)) is None:
                types = matching_types(label, forward, backward, code, known)
                if types is not None and not resembles(
                    self.scores[rows[own]], np.average(means[types], 0, forward[code, types])
                ):
                    types = None
            if types is None and ANY_NEW in overrides:
                types = self._named(overrides[ANY_NEW])
            elif types is None:
                is_free = label not in self.names and not (known and are_clusters)
                types = self._named(label if is_free else f"{study} {label}")
            if len(types) == 1:
                self.codes[rows[own]] = types[0]
                self._defines[rows[own]] = True
            elif len(types):
                self.codes[rows[own]] = types[nearest(points[own], centres[types])]
            found[label] = [self.names[code] for code in types]

    def place(self, study: str, rows: np.ndarray, label: str, overrides: Overrides) -> None:
        """Give the few cells of a label that is too small to judge the type of its name, or else each its nearest."""
        name = overrides.get(label, label)
        types = None if name is None else named_type(name, self.names)
        self._defines[rows] = False
        self.codes[rows] = -1 if types is None else types[0]
        self.labels[study][label] = [] if types is None else [self.names[types[0]]]

    def complete(self) -> np.ndarray:
        """Each cell's type. Cells without one get the nearest."""
        if not self.names or self._defines.sum() < MIN_DOMAIN_CELLS:
            raise ValueError("cell_types leaves no label as a cell type. Give some of them a name in place of None.")
        return np.where(self.codes < 0, nearest(self.points, self._centres(self.points)), self.codes)

    def _centres(self, values: np.ndarray) -> np.ndarray:
        return group_means(self.codes[self._defines], values[self._defines], len(self.names))

    def _named(self, name: str | None) -> np.ndarray:
        if name is not None and name not in self.names:
            self.names.append(name)
        return np.array([] if name is None else [self.names.index(name)], np.intp)
