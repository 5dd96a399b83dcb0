"""From the studies' own models to one: their weighted mean, and one network and mixture that predict as it does.

A single network of all studies' cells learns to tell the studies apart by their platforms, and then trusts whichever
a query resembles. Models that are fitted apart and averaged cannot do that, and predict new studies better.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from ...arrays import FitPool, blocks, group_sums
from .._clusters import group_means
from .._imputer import Imputer
from .._mixture import Mixture
from .._network import Network, train_network
from .._reference import TrainingCells, balanced_rows

_MIN_SPREAD = np.float32(0.05)  # so that a prediction which is flat stays so
_NETWORK_SHARE, _RIDGE_CELLS = 0.5, 100
_ROUTED_CELLS = 4000
_CELLS_PER_STEP, _MIN_STEPS, _MAX_STEPS = 40, 150, 1500


@dataclass(frozen=True, eq=False)
class Consensus:
    """y_k = sum_s w_sk g_sk(f_sk(x)) / sum_s w_sk, over the studies' models f in the shared features.

    g stretches a study's predictions about their mean to the spread that is usual for the protein, so that a bright
    stain counts no more than a dim one.
    """

    models: Sequence[Imputer]
    #: For each study, where its proteins stand among all; and (studies, proteins), zero where it has none.
    columns: Sequence[np.ndarray]
    weights: np.ndarray
    #: (studies, proteins): the mean and the SD of each study's predictions of one set of cells from all studies.
    means: np.ndarray
    spreads: np.ndarray

    @classmethod
    def of(cls, models: Sequence[Imputer], columns: Sequence[np.ndarray], weights: np.ndarray, X: np.ndarray) -> Self:
        """With the scales that the models show on the cells `X`."""
        consensus = cls(models, columns, weights, *np.zeros((2, *weights.shape), np.float32))
        for study, own in enumerate(columns):
            values = consensus.of_study(study, X)
            consensus.means[study, own], consensus.spreads[study, own] = values.mean(axis=0), values.std(axis=0)
        return consensus

    @cached_property
    def gains(self) -> np.ndarray:
        """The slopes of g."""
        spreads = self.spreads + _MIN_SPREAD
        return np.sqrt((self.shares * spreads**2).sum(axis=0)) / spreads

    def on_common_scale(self, study: int, values: np.ndarray) -> np.ndarray:
        """The function g of one study's predictions."""
        means, gains = self.means[study, self.columns[study]], self.gains[study, self.columns[study]]
        return means + gains * (values - means)

    def of_study(self, study: int, X: np.ndarray) -> np.ndarray:
        """One study's prediction of its own proteins."""
        return self.models[study].proteins(X)

    def without(self, studies: np.ndarray | int) -> Self:
        """The consensus of the other studies."""
        return replace(self, weights=self.weights * ~np.isin(np.arange(len(self.models)), studies)[:, None])

    @cached_property
    def shares(self) -> np.ndarray:
        """The weights, summing to one for each protein."""
        return (self.weights / np.maximum(self.weights.sum(axis=0), 1e-30)).astype(np.float32)

    def __call__(self, X: np.ndarray) -> np.ndarray:
        """The proteins. NaN is what no study with a weight has."""
        values, shares = np.zeros((len(X), self.weights.shape[1]), np.float32), self.shares
        for rows in blocks(len(X), 2048):
            for study in np.flatnonzero(shares.any(axis=1)).tolist():
                columns = self.columns[study]
                values[rows, columns] += shares[study, columns] * self.on_common_scale(
                    study, self.of_study(study, X[rows])
                )
        values[:, ~shares.any(axis=0)] = np.nan
        return np.maximum(values, 0)

    def as_one_model(
        self, cells: TrainingCells, elsewhere: np.ndarray, rng: np.random.Generator, pool: FitPool
    ) -> tuple[Network, Mixture]:
        """One network and one mixture that predict as the consensus does, so that prediction costs as for one study.

        They are fitted to it on the cells, and on the cells with another cell's noise: a targeted study's cells do not
        vary in the genes that it lacks, as a query's will. `elsewhere` has the cells on other platforms.
        """
        residuals = cells.X - group_means(cells.domains, cells.X, cells.n_domains)[cells.domains]
        has_most = np.flatnonzero(cells.present.mean(axis=1)[cells.studies] >= cells.present.mean(axis=1).max() / 2)
        noisy = [cells.X - 0.3 * residuals + 0.7 * residuals[rng.choice(has_most, len(cells))] for _ in range(2)]
        parts = [cells.X, *noisy]
        X, Y = np.concatenate(parts), np.concatenate([job.result() for job in [pool.submit(self, x) for x in parts]])
        rows, domains = np.r_[: len(X), np.arange(len(elsewhere)) % len(cells)], np.tile(cells.domains, len(parts))
        n_steps = int(np.clip(len(rows) / _CELLS_PER_STEP, _MIN_STEPS, _MAX_STEPS))
        inputs = np.concatenate([X, elsewhere])
        network = train_network(inputs, rows, Y, domains, cells.n_domains, rng, n_steps=n_steps, batch=256, dropout=0.0)
        return network, self._mixture(network, X, Y)

    def _mixture(self, network: Network, X: np.ndarray, Y: np.ndarray) -> Mixture:
        """In each type, the ridge regression of what the network's share leaves, from the studies' own type models."""
        outputs, logits = network(X)
        left, routed = Y - _NETWORK_SHARE * outputs, logits.argmax(axis=1)
        n_domains, shares = logits.shape[1], self.shares
        some = balanced_rows(routed, np.random.default_rng(0), _ROUTED_CELLS)
        coefs = np.zeros((n_domains, X.shape[1], Y.shape[1]), np.float32)
        for study, model in enumerate(self.models):
            theirs = group_sums(routed[some], model.route(X[some])[1], n_domains)
            theirs /= np.maximum(theirs.sum(axis=1, keepdims=True), 1)
            linear = np.tensordot(theirs, model.mixture.coefs, 1) / np.maximum(
                1 - model.mixture.network_weights.mean(), 0.5
            )
            coefs[:, :, self.columns[study]] += (
                (1 - _NETWORK_SHARE)
                * shares[study, self.columns[study]]
                * self.gains[study, self.columns[study]]
                * linear
            )
        intercepts, penalty = np.tile(left.mean(axis=0), (n_domains, 1)), _RIDGE_CELLS * np.median(X.var(axis=0))
        for domain in np.unique(routed):
            x, y = X[routed == domain], left[routed == domain]
            centred = x - x.mean(axis=0)
            gram = (centred.T @ centred).astype(np.float64) + penalty * np.eye(x.shape[1])
            coefs[domain] += np.linalg.solve(gram, centred.T @ (y - centred @ coefs[domain]))
            intercepts[domain] = y.mean(axis=0) - x.mean(axis=0) @ coefs[domain]
        return Mixture(coefs, intercepts, np.full((1, *intercepts.shape), _NETWORK_SHARE, np.float32))
