"""From a query's counts to its proteins: features, alignment, routing among the cell types, and the mixture."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from . import _smoothing
from ._alignment import deconvolve, estimate_shift, excess_unlikeness, is_novel, remoteness
from ._atlas import Atlas, responsibilities
from ._features import Features, Panel
from ._mixture import Mixture
from ._network import Network, softmax
from ._sparse import blocks

_MIN_NOVEL_SHARE = 0.06  # a few per cent are flagged in any query
_MIN_PROBABILITY = 0.02  # subtracted from all, so that a cell needs few types' models and nothing jumps


@dataclass(frozen=True, eq=False)
class Calibration:
    """What was learned about one batch of a query. Given this, its cells are predicted one by one."""

    panel: Panel | None
    shift: np.ndarray
    gain: float = 1.0
    factors: np.ndarray | None = None
    #: The mean and the SD of the query's depth features, which are in the reference's SDs.
    depth: tuple[np.ndarray, np.ndarray] | None = None
    excess_unlikeness: np.ndarray | float = 0.0
    smoother: _smoothing.Smoother | None = None


@dataclass(frozen=True, eq=False)
class Prediction:
    """Each cell's proteins, likeliest type with its probability, whether it is novel, and intervals' half-widths."""

    values: np.ndarray
    domain: np.ndarray
    confidence: np.ndarray
    novel: np.ndarray
    radii: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Imputer:
    """The numerical part of a model."""

    features: Features
    atlas: Atlas
    #: One, and one more for each adaptation.
    networks: tuple[Network, ...]
    mixture: Mixture
    #: The largest value that is predicted for each protein.
    ceiling: np.ndarray
    #: The shift of an unaligned query: zero, unless the model was adapted, and then that of the pilot.
    default_shift: np.ndarray

    def calibrate(self, sample: sparse.csr_matrix, present: np.ndarray, *, align: bool) -> Calibration:
        """Learn a query's alignment from a sample of its cells."""
        calibration = Calibration(self.features.panel(present), self.default_shift)
        if not align or not sample.nnz:
            return calibration
        sample = sample[np.diff(sample.indptr) > 0]
        calibration, spread, novel = self._aligned(sample, present, calibration.panel)
        # A type that the reference lacks passes for a platform effect on its markers, so start again without it.
        if _MIN_NOVEL_SHARE < novel.mean() < 1:
            calibration, spread, _ = self._aligned(sample[~novel], present, calibration.panel)
        if sample.shape[0] < _smoothing.MIN_CELLS:
            return calibration
        _, dense, X = self._features(sample, calibration)
        predictions = self.mixture.predict(X, *self.route(X)[1:])
        return replace(calibration, smoother=_smoothing.Smoother.fit(dense, predictions, remoteness(spread)))

    def _aligned(
        self, sample: sparse.csr_matrix, present: np.ndarray, panel: Panel | None
    ) -> tuple[Calibration, float, np.ndarray]:
        """The alignment, the spread of the genes' capture rates, and the cells that are novel after it."""
        proportions, factors, spread = deconvolve(sample, present, self.atlas)
        values, depth = self.features.normalize(sample, panel, factors)
        scale = (depth.mean(axis=0), np.maximum(depth.std(axis=0), 1))
        calibration = Calibration(panel, np.zeros_like(self.default_shift), factors=factors, depth=scale)
        X = self._calibrated(values.toarray(), depth, calibration)
        gain, shift, unlikeness = estimate_shift(X, values, proportions, self.atlas, self.features, remoteness(spread))
        excess = excess_unlikeness(unlikeness)
        calibration = replace(calibration, gain=gain, shift=shift, excess_unlikeness=excess)
        return calibration, spread, is_novel(unlikeness, excess, gain)

    def predict(
        self, counts: sparse.csr_matrix, calibration: Calibration, domains: np.ndarray | None = None
    ) -> Prediction:
        """Predict any cells of a calibrated query. `domains` gives the codes of known types, and -1 for the others."""
        n = counts.shape[0]
        result = Prediction(
            np.empty((n, len(self.ceiling)), np.float32),
            np.empty(n, np.intp),
            np.empty(n, np.float32),
            np.empty(n, bool),
        )
        for rows in blocks(n):
            values, dense, X = self._features(counts[rows], calibration)
            probabilities, weights, outputs = self.route(X, None if domains is None else domains[rows])
            predicted = self.mixture.predict(X, weights, outputs)
            if calibration.smoother is not None:
                predicted = calibration.smoother(dense, predicted)
            np.clip(predicted, 0, self.ceiling, out=result.values[rows])
            result.domain[rows], result.confidence[rows] = probabilities.argmax(axis=1), probabilities.max(axis=1)
            unlikeness = self.atlas.unlikeness(values, self.atlas.squared_distances(X[:, self.features.components]))
            is_far = is_novel(unlikeness, calibration.excess_unlikeness, calibration.gain)
            result.novel[rows] = is_far | (np.diff(values.indptr) == 0)
        return result

    def route(
        self, X: np.ndarray, domains: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Each type's probability, its weight in the mixture, and the networks' proteins."""
        outputs, logits = zip(*(network(X) for network in self.networks), strict=True)
        probabilities = softmax(logits[0]) if len(logits) == 1 else self._across_networks(X, logits)
        if domains is not None:
            known = np.flatnonzero(domains >= 0)
            probabilities[known] = 0
            probabilities[known, domains[known]] = 1
        weights = np.maximum(probabilities - np.minimum(_MIN_PROBABILITY, probabilities.max(axis=1)[:, None] / 2), 0)
        return probabilities, weights / weights.sum(axis=1, keepdims=True), list(outputs)

    def _across_networks(self, X: np.ndarray, logits: tuple[np.ndarray, ...]) -> np.ndarray:
        """Each pilot's network takes over the types that it knows.

        A type that it does not know keeps its probability as far as the atlas agrees. Among the types that both
        know, the two verdicts are averaged on the log scale.
        """
        even = 1 / np.bincount(self.atlas.domains)[self.atlas.domains]  # a pilot's rare type must stand a chance
        posterior = responsibilities(self.atlas.squared_distances(X[:, self.features.components]), even)
        probabilities, before = softmax(logits[0]), np.isfinite(self.networks[0].logit_bias)
        for network, scores in zip(self.networks[1:], logits[1:], strict=True):
            known, verdict = np.isfinite(network.logit_bias), softmax(scores)
            if (shared := known & before).any():
                both = softmax((scores[:, shared] + np.log(probabilities[:, shared] + 1e-12)) / 2)
                verdict[:, shared] = both * verdict[:, shared].sum(axis=1, keepdims=True)
            kept = probabilities * ~known * posterior[:, ~known[self.atlas.domains]].sum(axis=1, keepdims=True)
            probabilities, before = kept + np.maximum(1 - kept.sum(axis=1, keepdims=True), 0) * verdict, before | known
        return probabilities

    def _features(
        self, counts: sparse.csr_matrix, calibration: Calibration
    ) -> tuple[sparse.csr_matrix, np.ndarray, np.ndarray]:
        """The normalised counts, sparse and dense, and the aligned features."""
        values, depth = self.features.normalize(counts, calibration.panel, calibration.factors)
        dense = values.toarray()
        return values, dense, self._calibrated(dense, depth, calibration)

    def _calibrated(self, dense: np.ndarray, depth: np.ndarray, calibration: Calibration) -> np.ndarray:
        """The aligned features of counts that are normalised already."""
        if calibration.depth is not None:
            depth = (depth - calibration.depth[0]) / calibration.depth[1]
        X = self.features.assemble(dense, depth, calibration.panel)
        X *= calibration.gain
        X += calibration.shift
        return X
