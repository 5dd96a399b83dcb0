"""Which cells and batches are held out, and what the members predict for them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...arrays import spread_rows
from .._evidence import HeldOut
from .._imputer import Imputer
from .._mixture import Mixture, blend_weights
from .._reference import TrainingCells, balanced_rows, rank_in_group
from ._members import FitContext, Members

# Few cells are cross-validated and then all fitted. Of many, one part stays out for good, except in small types:
# fitting twice would double the time, and gains about 0.002 in correlation.
_CROSS_VALIDATED_CELLS = 600
_N_FOLDS = 3
_REFITTED_CELLS = 3000
_REFITTED_TYPE_CELLS = 300
_HELD_OUT_SHARE = 0.2  # of each type
_MAX_HELD_OUT = 200
# What is fitted and what is predicted when batches are held out.
_FOLD_TRAINING_CELLS = 6000
_FOLD_QUERY_CELLS = 8000
_MIN_FOLD_CELLS = 50
_OWN_ALIGNMENT_CELLS = 1000

#: From one fit: an imputer, which routes and holds the networks, and the mixtures to choose among.
Candidates = Callable[[Members], tuple[Imputer, dict[str, Mixture]]]


@dataclass(frozen=True, eq=False)
class Validated:
    """The final members, their weights, and the scores of that blend on held-out cells."""

    members: Members
    weights: dict[str, float]
    held_out: HeldOut

    @classmethod
    def fit(cls, cells: TrainingCells, context: FitContext, candidates: Candidates, prior: Mapping[str, float]) -> Self:
        """Fit, weigh the candidates on held-out cells, and score their blend there."""
        masks = held_out_masks(cells.domains, np.random.default_rng([context.seed, 3]))
        folds = [Members.fit(cells.take(np.flatnonzero(~held_out)), context) for held_out in masks]
        final = _final_members(cells, context, folds[-1])
        predictions = []
        parts = []
        for held_out, members in zip(masks, folds, strict=True):
            tested = members.offsets.remove(cells.take(np.flatnonzero(held_out)))
            imputer, mixtures = candidates(members)
            probabilities, *routing = imputer.route(tested.X)
            jobs = {name: context.workers.submit(m.predict, tested.X, *routing) for name, m in mixtures.items()}
            predictions.append({name: job.result() for name, job in jobs.items()})
            rows = np.flatnonzero(held_out)
            routed = probabilities.argmax(axis=1)
            parts.append(HeldOut(tested.Y, tested.Y, tested.domains, routed, tested.batches, rows, np.zeros(len(rows))))
        joined = HeldOut.joined(parts)
        by_member = {m: np.concatenate([p[m] for p in predictions]) for m in prior}
        weights = blend_weights(by_member, joined.observed, prior)
        blended = np.maximum(sum(weight * by_member[name] for name, weight in weights.items()), 0)
        return cls(final, weights, replace(joined, predicted=blended))


def _final_members(cells: TrainingCells, context: FitContext, fold: Members) -> Members:
    if len(cells) <= _REFITTED_CELLS:
        return Members.fit(cells, context)
    sizes = np.bincount(cells.domains, minlength=cells.n_domains)
    return fold.refitted(cells, np.flatnonzero((sizes > 0) & (sizes <= _REFITTED_TYPE_CELLS)))


def held_out_masks(domains: np.ndarray, rng: np.random.Generator) -> list[np.ndarray]:
    """For each fit, the cells that it does not see. Every type has its share in each."""
    ranks = rank_in_group(domains, rng)
    if len(domains) <= _CROSS_VALIDATED_CELLS:
        return [ranks % _N_FOLDS == fold for fold in range(_N_FOLDS)]
    return [ranks < np.minimum(np.round(_HELD_OUT_SHARE * np.bincount(domains)), _MAX_HELD_OUT)[domains]]


def batch_halves(batches: np.ndarray) -> np.ndarray:
    """For each cell, which of two halves of about equal size its batch is in."""
    sizes = np.bincount(batches)
    totals = [0, 0]
    halves = np.empty(len(sizes), np.intp)
    for batch in np.argsort(-sizes, kind="stable"):
        halves[batch] = np.argmin(totals)
        totals[halves[batch]] += sizes[batch]
    return halves[batches]


def across_batches(cells: TrainingCells, context: FitContext, blended: Callable[[Members], Imputer]) -> HeldOut | None:
    """Scores of each half of the batches, as queries of a model of the other half. None if a half is too small.

    Two fits of bounded size keep the cost the same however many batches there are. They see fewer cells and batches
    than the final model, so the scores err on the low side.
    """
    has_samples = cells.samples.max() > 0
    groups = cells.samples + 1 if has_samples and not cells.batches.any() else cells.batches
    halves = batch_halves(groups)
    rng = np.random.default_rng([context.seed, 4])
    parts = []
    if np.bincount(halves, minlength=2).min() < _MIN_FOLD_CELLS:
        return None
    others = (np.flatnonzero(halves != half) for half in (0, 1))
    samples = (rows[balanced_rows(cells.domains[rows], rng, _FOLD_TRAINING_CELLS)] for rows in others)
    for half, members in enumerate([Members.fit(cells.take(rows), context) for rows in samples]):
        imputer = blended(members)
        training = members.cells
        held_out = np.flatnonzero(halves == half)
        # A type or a protein that the other half lacks would score what the final model is not: ignorant of it.
        unseen = np.isnan(training.Y).all(axis=0)
        held_out = held_out[np.isin(cells.domains[held_out], training.domains)]
        held_out = held_out[spread_rows(len(held_out), len(held_out) if has_samples else _FOLD_QUERY_CELLS)]
        # Small batches are aligned together, as a query's samples are: the cost then does not grow with their number.
        is_large = np.bincount(cells.batches[held_out]) >= _OWN_ALIGNMENT_CELLS
        queries = np.where(is_large[cells.batches[held_out]], cells.batches[held_out], -1)
        for query in np.unique(queries):
            rows = held_out[queries == query]
            parts.append(context.workers.submit(_as_query, imputer, cells, rows, context.present, unseen))
    return HeldOut.joined([part.result() for part in parts]) if parts else None


def _as_query(
    imputer: Imputer, cells: TrainingCells, rows: np.ndarray, present: np.ndarray, unseen: np.ndarray
) -> HeldOut:
    query = cells.take(rows)
    alignment = imputer.fit_alignment(query.counts[spread_rows(len(query), 2000)], present, align=True)
    prediction = imputer.predict(query.counts, alignment)
    observed = np.where(unseen, np.float32(np.nan), query.Y)
    return HeldOut(
        prediction.values,
        observed,
        query.domains,
        prediction.domain,
        query.batches,
        rows,
        np.full(len(rows), alignment.distance),
    )
