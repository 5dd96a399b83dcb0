"""What a model of several studies predicts for cells, samples and whole studies that its parts did not see."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import FitPool, measured_mean, spread_rows
from .._evidence import HeldOut
from .._imputer import Imputer
from .._prototypes import Prototypes
from .._reference import TrainingCells
from ._consensus import Consensus

_MAX_FOLDS = 8
_HELD_OUT_CELLS = 24_000  # of all studies together, since every study's model predicts them
_MAX_STUDY_CELLS = 3000
_MIN_STUDY_CELLS = 100
_PROTOTYPE_CELLS = 6000
_ALIGNED_CELLS = 1000


def with_the_other_studies(
    within: Sequence[HeldOut | None], cells: TrainingCells, consensus: Consensus, imputer: Imputer, *, centred: bool
) -> HeldOut:
    """The consensus, with each study's own model replaced by the held-out predictions `within` that study.

    If `centred`, each study's measured values are moved to the mean of the predictions.
    """
    parts = []
    for study, own in enumerate(within):
        if own is None:
            continue
        rows = np.flatnonzero(cells.studies == study)[own.rows]
        columns = consensus.columns[study]
        X = cells.X[rows]
        predicted = consensus(X, cells.domains[rows])
        change = own.predicted - consensus.models[study].proteins(X)
        shares = consensus.shares[study][:, columns][cells.domains[rows]]
        predicted[:, columns] = np.maximum(predicted[:, columns] + shares * change, 0)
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
    studies = np.arange(len(cells.present))
    n_each = int(np.clip(_HELD_OUT_CELLS // len(studies), _MIN_STUDY_CELLS, _MAX_STUDY_CELLS))

    def of_study(study: int, others: Consensus, of_others: Imputer) -> HeldOut:
        rows = np.flatnonzero(cells.studies == study)
        rows = rows[spread_rows(len(rows), n_each)]
        sample = cells.counts[rows[spread_rows(len(rows), _ALIGNED_CELLS)]]
        distance = of_others.fit_alignment(sample, cells.present[study], align=False).distance
        predicted = others(cells.X[rows], cells.domains[rows])
        observed = np.where(np.isnan(predicted), np.float32(np.nan), cells.Y[rows])
        return _held_out(np.nan_to_num(predicted), observed, cells, rows, imputer, np.full(len(rows), distance))

    def of_fold(left_out: np.ndarray) -> HeldOut:
        kept = joint_rows[~np.isin(cells.studies[joint_rows], left_out)]
        sample = cells.take(kept[spread_rows(len(kept), _PROTOTYPE_CELLS)])
        prototypes = Prototypes.fit(sample, imputer.features, np.random.default_rng([seed, 6]))
        of_others = replace(imputer, prototypes=prototypes)
        return HeldOut.joined([of_study(study, consensus.without(left_out), of_others) for study in left_out])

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
