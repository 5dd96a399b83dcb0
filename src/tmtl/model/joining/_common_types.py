"""One set of cell types for several studies."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ...arrays import blocks
from .._cell_types import CommonTypes, Overrides, study_shifts
from .._clusters import group_means
from .._reference import TrainingCells
from ..training import SampledReference
from ._common_features import CommonSpace

_MAX_VOTERS = 8
_ROUTED_CELLS = 2048


def in_common_types(
    space: CommonSpace, cells: TrainingCells, overrides: Mapping[str, Overrides]
) -> tuple[TrainingCells, CommonTypes]:
    """Match the studies' labels, from the labelled study with the most labels to the studies without."""
    names = list(space.fitted)
    studies = space.references

    def fineness(code: int) -> tuple[bool, int, str]:
        return studies[code].reference.domains is None, -len(studies[code].labels), names[code]

    order = sorted(range(len(studies)), key=fineness)
    voters = [code for code in order[:_MAX_VOTERS] if studies[code].reference.domains is not None]
    types = _unnamed_types(space, _roughly_aligned(space, cells), voters or order[:1])
    for code in order:
        study = studies[code]
        rows = np.flatnonzero(cells.studies == code)
        own_overrides = overrides.get(names[code], {})
        are_clusters = study.reference.domains is None
        types.add(names[code], rows, study.cells.domains, study.labels, own_overrides, are_clusters=are_clusters)
    for code in order:
        rows = np.flatnonzero(cells.studies == code)
        _place_small_labels(types, names[code], studies[code], rows, overrides.get(names[code], {}))
    return replace(cells, domains=types.complete(), n_domains=len(types.names)), types


def _roughly_aligned(space: CommonSpace, cells: TrainingCells) -> TrainingCells:
    n_labels = [study.cells.n_domains for study in space.references]
    study_of_label = np.repeat(np.arange(len(n_labels)), n_labels)
    label_means = group_means(cells.domains, cells.X, cells.n_domains)
    shifts = study_shifts(label_means, study_of_label, space.features.components)
    return replace(cells, X=cells.X - shifts[cells.studies])


def _unnamed_types(space: CommonSpace, cells: TrainingCells, voters: list[int]) -> CommonTypes:
    """The space in which cells are compared.

    It holds their types' probabilities under the voting studies' own models, which no platform confuses as easily as
    it does distances, and the direction of their components.
    """
    models = space.models(cells)
    spans = blocks(len(cells), _ROUTED_CELLS)
    votes = [np.concatenate([models[code].route(cells.X[rows])[0] for rows in spans]) for code in voters]
    scores = cells.X[:, space.features.components]
    scores = scores - scores.mean(axis=0)
    directions = scores / np.maximum(np.linalg.norm(scores, axis=1, keepdims=True), 1e-12)
    return CommonTypes(np.c_[np.sqrt(np.hstack(votes)), directions], scores)


def _place_small_labels(
    types: CommonTypes, name: str, study: SampledReference, rows: np.ndarray, overrides: Overrides
) -> None:
    if study.small:
        labels = np.asarray(study.reference.domains, dtype=object)[study.rows]
        for label in study.small:
            types.place(name, rows[labels == label], label, overrides)
