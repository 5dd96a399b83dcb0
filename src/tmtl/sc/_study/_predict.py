"""Predicting with the final models of a study."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from tmtl._checks import check_number
from tmtl._text import sample, warn
from tmtl.data import RnaTransform, why_dropped
from tmtl.data.checks import warn_of_cluster_numbers
from tmtl.data.names import GeneNames
from tmtl.data.results import StoredResult, load
from tmtl.predict.query import Query, QuerySampler, ReferenceRna, Request, open_query, predict_cells
from tmtl.study import StudyPredictor

logger = logging.getLogger(__name__)

_MAX_MISSING = 0.2
_SURVEYED_CELLS = 2000
_MAX_SPREAD = 5  # in the reference's standard deviations; its own cells have 1
_UNSEEN = -1  # what get_indexer gives for a label that has no model


class _UnlabelledQueryError(KeyError, ValueError):
    """A missing column that the user never named. Unlike a KeyError, it prints as a sentence."""

    __str__ = ValueError.__str__


def predict_with_study(
    data: AnnData | MuData, reference: MuData, request: Request, *, method: str, unseen: str, key: str
) -> AnnData:
    """What `predict` gives for a result of `tmtl`."""
    stored = load(reference, key)
    predictor = stored.predictor(method)
    if request.interval is not None:
        check_number("interval", request.interval, *predictor.level_range)
    query = open_query(data, _expected(stored, reference), layer=request.layer, rna_mod=request.rna_mod)
    labels = _labels(query, stored, request.domain_key, needed=unseen != "pooled")
    batches = query.batches(request.batch_key)
    served = [*predictor.cell_types, *predictor.small_types]
    types = pd.Index(served, dtype=object).get_indexer(labels.astype(object))

    sampler = QuerySampler(query, batches)
    present = _measured_genes(sampler, stored.transform, request.max_missing)
    batch_names = [name or None for name in batches.categories]
    models = _Models(
        predictor, stored.transform, query.expected.genes.names, present, served, batch_names, unseen, request.interval
    )
    result, _ = predict_cells(query, models, {"types": types, "batches": batches.codes}, stored.proteins, request)

    without_model = pd.Series(labels[types == _UNSEEN].astype(object))
    if len(without_model) and unseen == "nan":
        _warn_of_unseen(without_model, predictor, stored.info.dropped)
    if small := [name for name in predictor.small_types if name in labels.categories]:
        logger.info("Too small for a model of their own, and predicted by their nearest types: %s.", sample(small, 20))

    sources = [method] * len(predictor.cell_types) + ["nearest_types"] * len(predictor.small_types)
    result.obs["tmtl_model"] = pd.Categorical(
        np.array([*sources, "pooled_ridge" if unseen == "pooled" else None])[types]
    )
    result.varm["pearson"] = predictor.pearson.T.copy()
    result.uns["tmtl"] |= {
        "method": method,
        "domains": np.array(predictor.cell_types, dtype=object),
        "missing_genes": sampler.missing.to_numpy(dtype=object),
        "unseen_domains": np.array(without_model.dropna().unique(), dtype=object),
    }
    in_query = [name for name in served if name in labels.categories]
    if request.interval is not None and (caveat := predictor.interval_warning(request.interval, in_query)):
        warn(caveat)
    return result


@dataclass(frozen=True, eq=False)
class _Models:
    """Predicts a block of cells, each by the model of its type and batch."""

    predictor: StudyPredictor
    transform: RnaTransform
    genes: pd.Index
    present: list[np.ndarray]  # for each batch
    type_names: list[str]
    batch_names: list[str | None]
    unseen: str
    interval: float | None

    def __call__(self, block: sparse.csr_matrix, types: np.ndarray, batches: np.ndarray) -> dict[str, np.ndarray]:
        values, radii = np.full((2, len(types), self.predictor.pearson.shape[1]), np.nan, dtype=np.float32)
        for batch in np.unique(batches):
            rows = np.flatnonzero(batches == batch)
            X = _features(block[rows], self.present[batch], self.genes, self.transform)
            for code in np.unique(types[rows]):
                own, names = types[rows] == code, (self.type_names[code], self.batch_names[batch])
                if code != _UNSEEN:
                    values[rows[own]] = self.predictor.predict(X[own], *names)
                    if self.interval is not None:
                        radii[rows[own]] = self.predictor.radii(self.interval, *names)
                elif self.unseen == "pooled":
                    values[rows[own]] = self.predictor.predict_unlabelled(X[own])
        bounds = {} if self.interval is None else {"layers/lower": values - radii, "layers/upper": values + radii}
        return {"X": values} | bounds


def _features(block: sparse.csr_matrix, present: np.ndarray, genes: pd.Index, transform: RnaTransform) -> np.ndarray:
    return transform.apply(block if present.all() else block[:, present], genes[present])


def _expected(stored: StoredResult, reference: MuData) -> ReferenceRna:
    transform, profile = stored.transform, stored.transform.profile
    names = transform.library_genes.append(transform.genes.difference(transform.library_genes, sort=False))
    outside_library = (0, len(names) - len(transform.library_genes))
    rna = reference.mod.get(stored.info.rna_mod)
    return ReferenceRna(
        genes=GeneNames(names) if rna is None else GeneNames.described_by(names, rna.var),
        is_feature=names.isin(transform.genes),
        shares=np.pad(transform.library_shares, outside_library),
        detection=None if profile is None else np.pad(profile.detection, outside_library),
        depth=None if profile is None else profile.scale.depth,
        layer=None if profile is None else profile.layer,
        scale=None if profile is None else profile.scale,
        takes_counts=transform.takes_counts,
        allow_fractional=transform.allow_fractional,
    )


def _labels(query: Query, stored: StoredResult, domain_key: str | None, *, needed: bool) -> pd.Categorical:
    key = stored.info.domain_key if domain_key is None else domain_key
    try:
        labels = query.labels(key)
    except KeyError as error:
        if domain_key is not None:
            raise
        if not needed:
            return pd.Categorical([None] * len(query.cells))
        raise _UnlabelledQueryError(
            f"A study predicts each cell by the model of its type, and the query has no labels. {error.args[0]} "
            "Name the query's cell types with domain_key=. For a query without labels, pass "
            "unseen='pooled', or train a model with ts.tl.train, which needs none."
        ) from None
    type_names = stored.study.domain_names["domain"].to_numpy(dtype=object)
    rows = stored.cells.get_indexer(query.cells)
    own_labels = type_names[stored.cell_domains[rows[rows >= 0]]]
    clustered_together = 2 * len(own_labels) > len(rows) and (np.asarray(labels)[rows >= 0] == own_labels).all()
    if not clustered_together:
        remedy = "Name the clusters in both, or train a model with ts.tl.train, which needs no labels."
        warn_of_cluster_numbers(set(type_names).intersection(labels.categories), key, remedy)
    return labels


def _measured_genes(sampler: QuerySampler, transform: RnaTransform, max_missing: float | None) -> list[np.ndarray]:
    """The mask of each batch's genes. A missing feature is a warning, and too many are an error."""
    sampler.require_named_alike()
    limit, masks = _MAX_MISSING if max_missing is None else max_missing, []
    expected = sampler.query.expected
    for batch in sampler.samples(_SURVEYED_CELLS):
        if (~batch.present[expected.is_feature]).mean() > limit:
            raise ValueError(
                f"{sampler.lacks()}, which is more than max_missing={limit} allows.{sampler.cause()} Pass the query "
                "with all its genes, raise `max_missing`, or train a model with ts.tl.train, which estimates "
                "missing genes."
            )
        if not transform.takes_counts:  # also for a reference that recorded no scale
            _require_in_range(_features(batch.values, batch.present, expected.genes.names, transform))
        masks.append(batch.present)
    if len(sampler.missing):
        filled = "taken to be at the reference's mean" if transform.is_gene.all() else "estimated from the others"
        warn(f"{sampler.lacks()}. They are {filled}, so errors are larger than the held-out ones.{sampler.cause()}")
    sampler.warn()
    return masks


def _require_in_range(X: np.ndarray) -> None:
    spread = float(np.sqrt(np.square(X, dtype=np.float64).mean()))
    if spread > _MAX_SPREAD:
        raise ValueError(
            f"The query is on another scale than the reference: its values lie {spread:.0f} standard deviations from "
            "the reference's. Normalise it as you did the reference, or pass layer= to name a layer in which you did."
        )


def _warn_of_unseen(labels: pd.Series, predictor: StudyPredictor, dropped_types: dict[str, int]) -> None:
    causes, names = [], labels.dropna().unique()
    if len(names):
        causes.append(f"the reference has no model of {sample(names, 10)}, only of {sample(predictor.cell_types, 20)}")
    if labels.isna().any():
        causes.append(f"{labels.isna().sum()} have no label")
    dropped = why_dropped(dropped_types, names)
    warn(
        f"{len(labels)} cells are predicted as NaN: {'; '.join(causes)}. "
        f"Name cell types as in the reference, or pass unseen='pooled'. {dropped}".strip()
    )
