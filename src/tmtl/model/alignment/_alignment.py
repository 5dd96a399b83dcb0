"""Correcting a query for its platform, as far as its cells of known types give evidence of one."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import sparse

from ...arrays import Features, MeasuredGenes, blocks, spread_rows
from .._prototypes import Prototypes, responsibilities
from ._composition import Composition, weighted_variance
from ._mixtures import mixed_share
from ._novelty import DOUBTFUL_SHARE, DROPLET_SHARE, Markers, NoveltyLimits, usual_genes
from ._smoothing import Smoother

# Each pair is where the steps start, and where they have their full strength. The spread of the capture rates is about
# 0.15 between runs of one platform, 0.5 between chemistries, and over 1 between nuclei and whole cells.
_REMOTE_SPREAD = (0.7, 1.0)
_TRUSTED_RECALL = (0.6, 0.75)
_DIVERSITY = (0.1, 0.3)
_DEPTH_SDS = 0.5  # the types' proportions explain as much
_MAX_GAIN = 3.0
_SHIFT_STEPS = 2
_SMOOTHING = 0.6
_HALF_TRUST_CELLS = 20
_SECOND_PASS_CELLS = 1000
_REMOTE_CELLS = 2500


@dataclass(frozen=True, eq=False)
class Alignment:
    """What was learned about the cells of one platform in a query. Given this, they are predicted one by one.

    The features are gain x(counts) + shift, with the depth less `depth_offset`.
    """

    measured: MeasuredGenes | None
    novelty: NoveltyLimits
    shift: np.ndarray
    gain: float = 1.0
    depth_offset: np.ndarray | float = 0.0
    smoother: Smoother | None = None
    #: From cells' counts, predictions and types' probabilities, the predictions with the term of their own genes.
    with_own_genes: Callable[[sparse.csr_matrix, np.ndarray, np.ndarray], np.ndarray] | None = None
    #: How far the query is from the reference: zero for its own cells, and growing with the expected error.
    distance: float = 0.0
    #: From 0 to 1: how much of the markers of their likeliest types the cells show. Foreign cells count as zero.
    fit: float = 1.0
    #: The share of the barcodes that look like sums of cells of several types.
    mixed_share: float = 0.0
    #: From 0 to 1: how far the cells support the steps for a remote platform.
    strength: float = 0.0
    #: Whether the cells look like those of a remote platform, and are too much alike to tell it from their biology.
    is_remote: bool = False
    is_too_uniform: bool = False

    def features(
        self, counts: sparse.csr_matrix, features: Features
    ) -> tuple[sparse.csr_matrix, np.ndarray, np.ndarray]:
        """The normalised counts, sparse and dense, and the aligned features."""
        values, depth = features.normalize(counts, self.measured)
        dense = values.toarray()
        X = features.assemble(dense, depth - self.depth_offset, self.measured)
        if self.gain != 1:
            X *= self.gain
        if self.shift.any():
            X += self.shift
        return values, dense, X


@dataclass(frozen=True)
class _Support:
    """How far a query's cells allow each step, from 0 to 1."""

    #: What their number allows.
    trust: float
    #: How far the capture rates are from the reference's, how well the known cells fit, and how much they vary.
    spread: float
    recall: float
    diversity: float

    @classmethod
    def of(cls, found: Composition, prototypes: Prototypes) -> Self:
        trust, recall = _trust_in(found.known[found.codes].sum()), found.cell_weights @ found.recall[found.codes]
        return cls(trust, found.spread, float(recall), _ramp(found.diversity(prototypes), _DIVERSITY))

    @property
    def remoteness(self) -> float:
        return _ramp(self.spread, _REMOTE_SPREAD)

    @property
    def of_remote_platform(self) -> float:
        return self.trust * self.remoteness * _ramp(self.recall, _TRUSTED_RECALL) * self.diversity


def fit_alignment(
    sample: sparse.csr_matrix,
    present: np.ndarray,
    features: Features,
    prototypes: Prototypes,
    default_shift: np.ndarray,
    *,
    align: bool,
    of_one_study: Callable[[np.ndarray], np.ndarray] | None,
) -> Alignment:
    """Learn an alignment from a sample of cells. Without `align`, they are only described.

    1. The cells of known types give the platform's distance and the depth, which is corrected.
    2. On a remote platform, the features get the mean of the same mix of types in the reference.
    3. A model of one study has seen no other platform. There the features also get the reference's variance, and the
       predictions, which `of_one_study` gives for features, are averaged with those of similar cells.
    """
    alignment, cells = _without_droplets(sample, present, features, prototypes, default_shift)
    if not cells.nnz:
        return replace(alignment, fit=0.0)
    scores, depth = scores_and_depth(cells, features, alignment.measured)
    found = Composition.fit(cells, scores, present, prototypes)
    alignment = replace(
        alignment,
        distance=_distance(found, present, features),
        fit=found.fit_of_cells,
        mixed_share=mixed_share(found, cells, scores, present, prototypes),
    )
    if not align:
        scores += default_shift[features.components]
        return replace(alignment, novelty=alignment.novelty.with_clusters(scores, found.codes, found.is_foreign))

    steps = _Steps(features, prototypes, default_shift, found, _Support.of(found, prototypes))
    alignment = steps.correct_depth(alignment, depth)
    remote = steps.support.of_remote_platform
    is_smoothed = remote > 0 and of_one_study is not None
    rows = spread_rows(cells.shape[0], _REMOTE_CELLS if is_smoothed else _SECOND_PASS_CELLS)
    values, dense, X = replace(alignment, shift=np.zeros_like(default_shift)).features(cells[rows], features)
    if remote or default_shift.any():
        alignment = steps.shift_features(alignment, X, rows, with_gain=of_one_study is not None)
        X = alignment.gain * X + alignment.shift
    alignment = steps.set_novelty_limits(alignment, values, X, rows)
    if not remote or of_one_study is None or len(X) < Smoother.MIN_CELLS:
        return alignment
    return replace(alignment, smoother=Smoother.fit(dense, X, of_one_study, _SMOOTHING * remote))


def _without_droplets(
    sample: sparse.csr_matrix, present: np.ndarray, features: Features, prototypes: Prototypes, shift: np.ndarray
) -> tuple[Alignment, sparse.csr_matrix]:
    """The alignment that corrects nothing, and the barcodes that surely hold a cell."""
    n_detected = np.diff(sample.indptr)
    usual = usual_genes(n_detected, present, features)
    surprise_factors = prototypes.surprise_factors(present, features)
    limits = NoveltyLimits(DROPLET_SHARE * usual, surprise_factors, Markers.of(prototypes, present))
    is_cell = n_detected >= DOUBTFUL_SHARE * usual
    cells = sample if is_cell.all() else sample[is_cell]
    return Alignment(features.measured_genes(present), limits, shift), cells


def _distance(found: Composition, present: np.ndarray, features: Features) -> float:
    """The root of (the spread of the capture rates)^2 + (the share of the genes' variance that is missing)^2."""
    importance = np.maximum(features.variability, 0) + 1e-12
    return float(np.hypot(found.spread, importance[~present].sum() / importance.sum()))


@dataclass(frozen=True, eq=False)
class _Steps:
    """The steps of an alignment, each of which goes as far as the query's cells support it."""

    features: Features
    prototypes: Prototypes
    default_shift: np.ndarray
    found: Composition
    support: _Support

    def correct_depth(self, alignment: Alignment, depth: np.ndarray) -> Alignment:
        """Take off the depth that the mix of types does not explain."""
        support = self.support
        columns = self.features.depth
        expected_depth = self.found.proportions @ self.prototypes.means[:, columns] - self.default_shift[columns]
        gap = self.found.cell_weights @ depth - expected_depth
        unexplained = gap - gap.clip(-_DEPTH_SDS, _DEPTH_SDS)
        return replace(
            alignment,
            depth_offset=(support.trust * unexplained).astype(np.float32),
            strength=support.of_remote_platform,
            is_remote=support.remoteness > 0.5,
            is_too_uniform=support.remoteness > 0.5 > support.diversity,
        )

    def shift_features(self, alignment: Alignment, X: np.ndarray, rows: np.ndarray, *, with_gain: bool) -> Alignment:
        """Move the features `X` of the cells `rows` to those of the same mix of types in the reference."""
        weights = self._weights(rows)
        pilot = self.default_shift
        trust = self.support.trust
        share = self.support.of_remote_platform**2  # of all steps, a wrong shift does the most harm
        stretch = share if with_gain else 0.0
        gain, move = _gain_and_move(X, weights, self.found.proportions, self.prototypes, self.features, stretch)
        # An adapted model knows two platforms: its base's, which needs no shift, and its pilot's.
        of_pilot = trust * np.clip(move @ pilot / (pilot @ pilot + 1e-12), 0, 1) + 1 - trust
        shift = (1 - gain) * (weights @ X) + share * move + (1 - share) * of_pilot * pilot
        shift[self.features.depth] = pilot[self.features.depth]
        return replace(alignment, gain=gain, shift=shift.astype(np.float32))

    def set_novelty_limits(
        self, alignment: Alignment, values: sparse.csr_matrix, X: np.ndarray, rows: np.ndarray
    ) -> Alignment:
        """Allow for the noise of the query's ordinary cells, and flag its foreign clusters."""
        scores = X[:, self.features.components]
        novelty = alignment.novelty.novelty(values, scores, self.prototypes)
        limits = alignment.novelty.with_clusters(scores, self.found.codes[rows], self.found.is_foreign)
        return replace(alignment, novelty=limits.widened(novelty, self._weights(rows), self.support.trust))

    def _weights(self, rows: np.ndarray) -> np.ndarray:
        weights = self.found.cell_weights[rows]
        return weights / weights.sum()


def pilot_shift(
    counts: sparse.csr_matrix, X: np.ndarray, present: np.ndarray, features: Features, prototypes: Prototypes
) -> np.ndarray:
    """What moves the features `X` of a pilot's cells to those of the same mix of types in the base."""
    found = Composition.fit(counts, X[:, features.components], present, prototypes)
    move = _gain_and_move(X, found.cell_weights, found.proportions, prototypes, features, 0.0)[1]
    return (_trust_in(len(X)) * move).astype(np.float32)


def scores_and_depth(
    counts: sparse.csr_matrix, features: Features, measured: MeasuredGenes | None
) -> tuple[np.ndarray, np.ndarray]:
    """The cells' component scores and depth features, without any correction."""
    projection = features.loadings if measured is None else measured.projection
    values, depth = features.normalize(counts, measured)
    scores = np.concatenate([values[rows].toarray() @ projection for rows in blocks(len(depth))])
    return np.float32(features.scale) * (scores - features.means @ projection), depth


def _gain_and_move(
    X: np.ndarray,
    weights: np.ndarray,
    proportions: np.ndarray,
    prototypes: Prototypes,
    features: Features,
    stretch: float,
) -> tuple[float, np.ndarray]:
    """The gain and the move with which gain (x - mean) + mean + move resembles a mix of prototypes.

    The mix is refined by EM. A remote platform spends its counts on other genes, which draws the types together; the
    gain, to the power `stretch`, restores the variance of that mix.
    """
    mean = weights @ X
    scores = X[:, features.components] - mean[features.components]
    variance = max(weighted_variance(scores, weights), 1e-12)
    within = np.trace(np.linalg.inv(prototypes.whitening @ prototypes.whitening.T))
    for step in range(_SHIFT_STEPS + 1):
        ratio = (weighted_variance(prototypes.scores, proportions) + within) / variance
        gain = float(np.clip(ratio, 1, _MAX_GAIN**2) ** (stretch / 2))
        if step < _SHIFT_STEPS:
            moved = (gain * scores + proportions @ prototypes.scores).astype(np.float32)
            proportions = weights @ responsibilities(prototypes.squared_distances(moved), proportions)
    return gain, proportions @ prototypes.means - mean


def _trust_in(n_cells: float) -> float:
    """From 0 to 1: a few cells cannot tell a platform from their own biology."""
    return float(n_cells**2 / (n_cells**2 + _HALF_TRUST_CELLS**2))


def _ramp(value: float, ends: tuple[float, float]) -> float:
    return float(np.interp(value, ends, (0, 1)))
