"""One network and one mixture that predict as a consensus does, so that prediction costs as for one study."""

import numpy as np

from ...arrays import Features, FitPool, group_sums
from .._clusters import group_means
from .._mixture import Mixture
from .._network import Network, train_network
from .._reference import TrainingCells, balanced_rows
from ..training import on_other_platforms
from ._consensus import Consensus

_N_NOISY_COPIES = 2
_OWN_NOISE_REMOVED = 0.3
_OTHER_NOISE_ADDED = 0.7
_CELLS_PER_STEP = 40
_STEP_RANGE = (150, 1500)
_BATCH = 256
_NETWORK_SHARE = 0.5
_RIDGE_CELLS = 100
_ROUTED_CELLS = 4000


def distilled(
    consensus: Consensus,
    cells: TrainingCells,
    features: Features,
    offsets: np.ndarray,
    rng: np.random.Generator,
    pool: FitPool,
) -> tuple[Network, Mixture]:
    """Fit both to the consensus on the cells. `offsets` is what was subtracted from each batch's features."""
    elsewhere = _on_platforms(cells, features, offsets, rng, pool)
    copies = [cells.X, *_with_other_noise(cells, rng)]
    jobs = [pool.submit(consensus, copy, cells.domains) for copy in copies]
    X = np.concatenate(copies)
    Y = np.concatenate([job.result() for job in jobs])

    # On any platform, a cell is to get the proteins of its corrected features.
    inputs = np.concatenate([X, elsewhere])
    rows = np.r_[: len(X), np.arange(len(elsewhere)) % len(cells)]
    domains = np.tile(cells.domains, len(copies))
    n_steps = int(np.clip(len(rows) / _CELLS_PER_STEP, *_STEP_RANGE))
    network = train_network(inputs, rows, Y, domains, cells.n_domains, rng, n_steps=n_steps, batch=_BATCH, dropout=0.0)
    return network, _mixture(consensus, network, X, Y)


def _on_platforms(
    cells: TrainingCells, features: Features, offsets: np.ndarray, rng: np.random.Generator, pool: FitPool
) -> np.ndarray:
    """The cells' features on their own platforms, and then on simulated ones."""
    parts = [cells.X + offsets[cells.batches]]
    for study, present in enumerate(cells.present):
        own = cells.take(np.flatnonzero(cells.studies == study))
        parts.append(on_other_platforms(own, features, offsets, rng, present, pool, n_copies=1)[0])
    return np.concatenate(parts)


def _with_other_noise(cells: TrainingCells, rng: np.random.Generator) -> list[np.ndarray]:
    """Copies with other cells' noise: a targeted study's cells do not vary in the genes that it lacks."""
    type_means = group_means(cells.domains, cells.X, cells.n_domains)
    noise = cells.X - type_means[cells.domains]
    coverage = cells.present.mean(axis=1)
    donors = np.flatnonzero(coverage[cells.studies] >= coverage.max() / 2)
    calmer = cells.X - _OWN_NOISE_REMOVED * noise
    return [calmer + _OTHER_NOISE_ADDED * noise[rng.choice(donors, len(cells))] for _ in range(_N_NOISY_COPIES)]


def _mixture(consensus: Consensus, network: Network, X: np.ndarray, Y: np.ndarray) -> Mixture:
    """In each type, the ridge regression of what the network's share leaves, from the studies' own type models."""
    outputs, logits = network(X)
    left = Y - _NETWORK_SHARE * outputs
    routed = logits.argmax(axis=1)
    n_domains = logits.shape[1]
    coefs = (1 - _NETWORK_SHARE) * _mean_type_models(consensus, X, routed, n_domains)
    intercepts = np.tile(left.mean(axis=0), (n_domains, 1))
    penalty = _RIDGE_CELLS * np.median(X.var(axis=0)) * np.eye(X.shape[1])
    for domain in np.unique(routed):
        x = X[routed == domain]
        y = left[routed == domain]
        centred = x - x.mean(axis=0)
        gram = (centred.T @ centred).astype(np.float64)
        coefs[domain] += np.linalg.solve(gram + penalty, centred.T @ (y - centred @ coefs[domain]))
        intercepts[domain] = y.mean(axis=0) - x.mean(axis=0) @ coefs[domain]
    return Mixture(coefs, intercepts, np.full((1, *intercepts.shape), _NETWORK_SHARE, np.float32))


def _mean_type_models(consensus: Consensus, X: np.ndarray, routed: np.ndarray, n_domains: int) -> np.ndarray:
    """(types, features, proteins): the mean of the linear models that the studies use for each type's cells."""
    some = balanced_rows(routed, np.random.default_rng(0), _ROUTED_CELLS)
    coefs = np.zeros((n_domains, X.shape[1], consensus.weights.shape[1]), np.float32)
    for model, columns, shares in zip(consensus.models, consensus.columns, consensus.shares, strict=True):
        type_weights = group_sums(routed[some], model.route(X[some])[1], n_domains)
        type_weights /= np.maximum(type_weights.sum(axis=1, keepdims=True), 1)
        linear_share = np.maximum(1 - model.mixture.network_weights.mean(), 0.5)
        own_coefs = np.tensordot(type_weights, model.mixture.coefs, 1) / linear_share
        coefs[:, :, columns] += shares[:, None, columns] * own_coefs
    return coefs
