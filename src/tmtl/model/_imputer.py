"""From a query's counts to its proteins: features, alignment, routing among the cell types, and the mixture."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy import sparse

from ..arrays import Features, blocks
from ._layout import Layout
from ._mixture import Mixture
from ._network import Network, softmax
from ._prototypes import Prototypes, responsibilities
from .alignment import DOUBTFUL_SHARE, Alignment, fit_alignment, platform_groups, usual_genes

# Dense counts fit the cache only for a few cells, while each type's coefficients are best read once for many.
_DENSE_CELLS, _PREDICTED_CELLS = 512, 2048
_MIN_PROBABILITY = 0.02  # subtracted from all, so that a cell needs few types' models and nothing jumps


@dataclass(frozen=True, eq=False)
class Prediction:
    """Each cell's proteins, likeliest type with its probability, and whether it is novel."""

    values: np.ndarray
    domain: np.ndarray
    confidence: np.ndarray
    novel: np.ndarray
    probabilities: np.ndarray
    #: The closest prototype.
    prototype: np.ndarray


@dataclass(frozen=True, eq=False)
class Imputer:
    """The numerical part of a model."""

    LAYOUT: ClassVar[Layout] = {
        "max_values": "proteins",
        "default_shift": "features",
        "keeps_base_types": "?",
    }

    features: Features
    prototypes: Prototypes
    #: One, and one more for each adaptation.
    networks: tuple[Network, ...]
    mixture: Mixture
    #: The largest value that is predicted for each protein.
    max_values: np.ndarray
    #: The shift of an unaligned query: zero, unless the model was adapted, and then that of the pilot.
    default_shift: np.ndarray
    #: Whether only a pilot's new types may take cells from the types that it lacks. Earlier files let any of its types.
    keeps_base_types: bool = False

    def fit_alignment(self, sample: sparse.csr_matrix, present: np.ndarray, *, align: bool) -> Alignment:
        """Learn a query's alignment from a sample of its cells."""
        of_one_study = self.proteins if self.features.directions is None else None
        parts = (self.features, self.prototypes, self.default_shift)
        return fit_alignment(sample, present, *parts, align=align, of_one_study=of_one_study)

    def fewest_genes(self, n_detected: np.ndarray, present: np.ndarray) -> float:
        """Given the numbers of genes that some barcodes show, the number under which one may be an empty droplet."""
        return DOUBTFUL_SHARE * usual_genes(n_detected, present, self.features)

    def platforms(
        self, sample: sparse.csr_matrix, batches: np.ndarray, sizes: np.ndarray, present: np.ndarray
    ) -> np.ndarray:
        """A code for each batch, which those of one platform share. `batches` has those of the sampled cells."""
        return platform_groups(sample, batches, sizes, present, self.features, self.prototypes)

    def predict(self, counts: sparse.csr_matrix, alignment: Alignment, domains: np.ndarray | None = None) -> Prediction:
        """Predict any cells of an aligned query. `domains` gives the codes of known types, and -1 for the others."""
        n = counts.shape[0]
        result = Prediction(
            np.empty((n, len(self.max_values)), np.float32),
            np.empty(n, np.intp),
            np.empty(n, np.float32),
            np.empty(n, bool),
            np.empty((n, len(self.mixture.intercepts)), np.float32),
            np.empty(n, np.intp),
        )
        for rows in blocks(n, _PREDICTED_CELLS if alignment.smoother is None else _DENSE_CELLS):
            block, parts = counts[rows], []
            is_novel, closest = result.novel[rows], result.prototype[rows]
            for few in blocks(block.shape[0], _DENSE_CELLS):
                own = block[few]
                values, dense, X = alignment.features(own, self.features)
                scores = X[:, self.features.components]
                is_novel[few], closest[few] = alignment.novelty.flags(own, values, scores, self.prototypes)
                parts.append(X)
            X = np.concatenate(parts)
            probabilities, weights, outputs = self.route(X, None if domains is None else domains[rows])
            predicted = self.mixture.predict(X, weights, outputs)
            if alignment.smoother is not None:
                predicted = alignment.smoother(dense, predicted)
            np.clip(predicted, 0, self.max_values, out=result.values[rows])
            result.probabilities[rows] = probabilities
            result.domain[rows], result.confidence[rows] = probabilities.argmax(axis=1), probabilities.max(axis=1)
        return result

    def proteins(self, X: np.ndarray) -> np.ndarray:
        """The proteins of cells whose features need no alignment."""
        _, weights, outputs = self.route(X)
        return self.mixture.predict(X, weights, outputs).clip(0, self.max_values)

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

        A type that it does not know keeps its probability, unless the prototypes point to one of its new types. Among
        the types that both know, the two verdicts are averaged on the log scale.
        """
        # The types are taken to be equally likely, so that a pilot's rare type stands a chance.
        even = 1 / np.bincount(self.prototypes.domains)[self.prototypes.domains]
        posterior = responsibilities(self.prototypes.squared_distances(X[:, self.features.components]), even)
        probabilities, before = softmax(logits[0]), np.isfinite(self.networks[0].logit_bias)
        for network, scores in zip(self.networks[1:], logits[1:], strict=True):
            known, verdict = np.isfinite(network.logit_bias), softmax(scores)
            if (shared := known & before).any():
                both = softmax((scores[:, shared] + np.log(probabilities[:, shared] + 1e-12)) / 2)
                verdict[:, shared] = both * verdict[:, shared].sum(axis=1, keepdims=True)
            rivals = known & ~before if self.keeps_base_types else known
            kept = probabilities * ~known * posterior[:, ~rivals[self.prototypes.domains]].sum(axis=1, keepdims=True)
            probabilities, before = kept + np.maximum(1 - kept.sum(axis=1, keepdims=True), 0) * verdict, before | known
        return probabilities
