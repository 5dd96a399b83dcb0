"""What a model of several studies predicts for cells, samples and whole studies that its parts did not see."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import FitPool, measured_mean, pearson, spread_rows
from .._evidence import HeldOut
from .._imputer import Imputer
from .._prototypes import Prototypes
from .._reference import TrainingCells
from ._consensus import Consensus

_MAX_FOLDS = 8
# Every study's model predicts these cells of all studies together, so that the cost grows as the studies do.
_SKILL_CELLS, _HELD_OUT_CELLS = 4800, 24_000
_MIN_CELLS, _SKILL_PRIOR = 100, 0.5
_PROTOTYPE_CELLS, _ALIGNED_CELLS = 6000, 1000


def skills(within: Sequence[HeldOut], cells: TrainingCells, consensus: Consensus) -> np.ndarray:
    """How well each study's model predicts the other studies, as a share of what their own models reach.

    The share is of summed squared correlations on those studies' held-out cells. A study of few cells, of few genes or
    from a remote platform falls short. One that shares no protein gets the others' mean.
    """
    reached, possible = np.zeros((2, len(within)))
    for study, held_out in enumerate(within):
        some = spread_rows(len(held_out.rows), max(_SKILL_CELLS // max(len(within), _MAX_FOLDS), _MIN_CELLS))
        X, observed = cells.X[np.flatnonzero(cells.studies == study)[held_out.rows[some]]], held_out.observed[some]
        own = np.nan_to_num(pearson(held_out.predicted[some], observed)).clip(0) ** 2
        for other, columns in enumerate(consensus.columns):
            _, ours, theirs = np.intersect1d(consensus.columns[study], columns, return_indices=True)
            if other != study and len(ours):
                r = np.nan_to_num(pearson(consensus.of_study(other, X)[:, theirs], observed[:, ours])).clip(0)
                reached[other] += (r**2).sum()
                possible[other] += own[ours].sum()
    usual = (reached.sum() + 1e-3) / (possible.sum() + 1e-3)
    return np.clip((reached + usual * _SKILL_PRIOR) / (possible + _SKILL_PRIOR), 0.05, 1)


def with_the_other_studies(
    within: Sequence[HeldOut | None], cells: TrainingCells, consensus: Consensus, imputer: Imputer, *, centred: bool
) -> HeldOut:
    """The consensus, with each study's own model replaced by the held-out predictions `within` that study.

    If `centred`, each study's measured values are moved to the mean of the predictions.
    """
    parts = []
    for study, own in enumerate(within):
        if own is not None:
            rows, columns = np.flatnonzero(cells.studies == study)[own.rows], consensus.columns[study]
            X = cells.X[rows]
            predicted = consensus(X)
            change = consensus.gains[study, columns] * (own.predicted - consensus.of_study(study, X))
            predicted[:, columns] = np.maximum(predicted[:, columns] + consensus.shares[study, columns] * change, 0)
            observed = np.full_like(predicted, np.nan)
            observed[:, columns] = own.observed
            if centred:
                observed += measured_mean(predicted - observed, axis=0)
            parts.append(_held_out(predicted, observed, cells, rows, imputer, own.distances))
    return HeldOut.joined(parts)


def held_out_studies(
    cells: TrainingCells, joint_rows: np.ndarray, consensus: Consensus, imputer: Imputer, seed: int, pool: FitPool
) -> HeldOut | None:
    """Each study as the other studies' models predict it, and its distance from their cells.

    None if they share no protein. Those models have seen none of its cells. The shared genes and features have seen
    its RNA and, through the slopes of its model, its proteins.
    """

    def of_fold(left_out: np.ndarray) -> HeldOut:
        others = joint_rows[~np.isin(cells.studies[joint_rows], left_out)]
        sample, rng = cells.take(others[spread_rows(len(others), _PROTOTYPE_CELLS)]), np.random.default_rng([seed, 6])
        without, parts = replace(imputer, prototypes=Prototypes.fit(sample, imputer.features, rng)), []
        for study in left_out:
            rows = np.flatnonzero(cells.studies == study)
            rows = rows[spread_rows(len(rows), max(_HELD_OUT_CELLS // max(len(cells.present), _MAX_FOLDS), _MIN_CELLS))]
            counts = cells.counts[rows[spread_rows(len(rows), _ALIGNED_CELLS)]]
            distance = without.fit_alignment(counts, cells.present[study], align=False).distance
            predicted = consensus.without(left_out)(cells.X[rows])
            observed = np.where(np.isnan(predicted), np.float32(np.nan), cells.Y[rows])
            parts.append(
                _held_out(np.nan_to_num(predicted), observed, cells, rows, imputer, np.full(len(rows), distance))
            )
        return HeldOut.joined(parts)

    studies = np.arange(len(cells.present))
    jobs = [pool.submit(of_fold, studies[fold::_MAX_FOLDS]) for fold in studies[:_MAX_FOLDS]]
    held_out = HeldOut.joined([job.result() for job in jobs])
    return None if np.isnan(held_out.observed).all() else held_out


def _held_out(
    predicted: np.ndarray,
    observed: np.ndarray,
    cells: TrainingCells,
    rows: np.ndarray,
    imputer: Imputer,
    distances: np.ndarray,
) -> HeldOut:
    routed = imputer.route(cells.X[rows])[0].argmax(axis=1)
    return HeldOut(predicted, observed, cells.domains[rows], routed, cells.batches[rows], rows, distances)
