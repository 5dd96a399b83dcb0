"""One fit of all the members of a model, on some of the cells."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ...arrays import Features, FitPool, group_sums, with_values
from .._imputer import Imputer
from .._mixture import Mixture
from .._network import Network, train_network
from .._prototypes import Prototypes
from .._reference import TrainingCells
from ._augmentation import on_other_platforms
from ._batches import BatchEffects
from ._type_models import TypeModel, TypeRegression, read_features

#: The members' weights before any held-out cell is seen.
PRIOR = {"transfer": 0.45, "own": 0.15, "network": 0.4}
_HEADROOM = 1.25


@dataclass(frozen=True, eq=False)
class FitContext:
    """What all fits of one training share."""

    features: Features
    n_batches: int
    seed: int
    workers: FitPool
    #: The genes that the cells have, and what has been added to their features.
    present: np.ndarray
    shift: np.ndarray
    #: From a base model: its types' coefficients as further sources, and the metric of its prototypes.
    sources: np.ndarray | None = None
    whitening: np.ndarray | None = None


@dataclass(frozen=True, eq=False)
class Members:
    """The network, and each type's own and transfer model, all on the scale of the average batch."""

    context: FitContext
    offsets: BatchEffects
    prototypes: Prototypes
    #: It takes longest, so further fits are started while it trains.
    training: Future[Network]
    own: Sequence[TypeModel]
    transfer: Sequence[TypeModel]
    max_values: np.ndarray
    #: The cells that were fitted, as `BatchEffects.for_fitting` gives them.
    cells: TrainingCells

    @classmethod
    def fit(cls, cells: TrainingCells, context: FitContext) -> Self:
        """Fit every member."""
        offsets = BatchEffects.fit(cells, context.n_batches)
        cells = offsets.for_fitting(cells)
        submit = context.workers.submit
        network = _start_network(cells, context, offsets)  # the longest first
        order = np.argsort(-np.bincount(cells.domains, minlength=cells.n_domains), kind="stable")
        fits = {domain: submit(TypeRegression, cells, domain, context.features) for domain in order}
        prototypes = submit(
            Prototypes.fit, cells, context.features, np.random.default_rng([context.seed, 1]), context.whitening
        )
        max_values = submit(max_values_of, cells.Y)
        own = [fits[domain].result().own for domain in range(cells.n_domains)]
        transfer = _transfer(fits, own, context)
        models = [transfer[domain] for domain in range(cells.n_domains)]
        return cls(context, offsets, prototypes.result(), network, own, models, max_values.result(), cells)

    @property
    def network(self) -> Network:
        """The network, once it is trained."""
        return self.training.result()

    def refitted(self, cells: TrainingCells, domains: np.ndarray) -> Self:
        """With the linear models of some types fitted again, on `cells`."""
        cells = self.offsets.for_fitting(cells.take(np.flatnonzero(np.isin(cells.domains, domains))))
        fits = {
            domain: self.context.workers.submit(TypeRegression, cells, domain, self.context.features)
            for domain in domains
        }
        own = [fits[d].result().own if d in fits else model for d, model in enumerate(self.own)]
        transfer = _transfer(fits, own, self.context)
        return replace(self, own=own, transfer=[transfer.get(d, model) for d, model in enumerate(self.transfer)])

    def mixtures(self) -> dict[str, Mixture]:
        """Each member. The network stands in for a type's linear model where the type lacks a protein."""
        members = {}
        for name, models in (("transfer", self.transfer), ("own", self.own)):
            coefs, intercepts, measured = map(
                np.array, zip(*((m.coef, m.intercept, m.measured) for m in models), strict=True)
            )
            members[name] = Mixture(coefs, intercepts, (~measured[None]).astype(np.float32))
        network = Mixture(np.zeros_like(coefs), np.zeros_like(intercepts), np.ones_like(intercepts)[None])
        return members | {"network": network}

    def gene_sds(self) -> np.ndarray:
        """(types, selected genes): each gene's SD within each type."""
        if self.context.features.directions is not None:
            return gene_sds(self.cells, self.context.features)
        return np.sqrt([model.variances[: self.context.features.n_genes] for model in self.own])

    def imputer(self, mixture: Mixture) -> Imputer:
        """What predicts with `mixture`, a member or a blend of them."""
        return Imputer(
            self.context.features, self.prototypes, (self.network,), mixture, self.max_values, self.context.shift
        )


def _start_network(cells: TrainingCells, context: FitContext, offsets: BatchEffects) -> Future[Network]:
    rng = np.random.default_rng([context.seed, 2])
    removed = offsets.X - context.shift
    pool, rows = on_other_platforms(cells, context.features, removed, rng, context.present, context.workers)
    return context.workers.submit(train_network, pool, rows, cells.Y, cells.domains, cells.n_domains, rng)


def _transfer(
    regressions: Mapping[int, Future[TypeRegression]], own: Sequence[TypeModel], context: FitContext
) -> dict[int, TypeModel]:
    """The transfer models of some types, with all other types' own models and the base's as sources."""
    read = read_features(context.features)
    models = [model.coef for model in own]
    sources = np.array(
        [coef.take(read, axis=0) for coef in (*models, *(() if context.sources is None else context.sources))]
    )
    fits = {domain: context.workers.submit(fit.result().transfer, sources) for domain, fit in regressions.items()}
    return {domain: fit.result() for domain, fit in fits.items()}


def gene_sds(cells: TrainingCells, features: Features) -> np.ndarray:
    """(types, genes): the SD of each gene's scaled z within each type, or of all cells where no study measured it."""
    sums = np.zeros((3, cells.n_domains, len(features.means)))
    for study, present in enumerate(cells.present):
        own = np.flatnonzero(cells.studies == study)
        values = features.normalize(cells.counts[own], features.measured_genes(present))[0]
        domains = cells.domains[own]
        sums[0] += np.bincount(domains, minlength=cells.n_domains)[:, None] * present
        sums[1:] += [group_sums(domains, with_values(values, values.data**k), cells.n_domains) for k in (1, 2)]
    means, squares = sums[1:] / np.maximum(sums[0], 1)
    return (features.scale * np.sqrt(np.where(sums[0] > 1, squares - means**2, features.variances).clip(0))).astype(
        "f4"
    )


def max_values_of(Y: np.ndarray) -> np.ndarray:
    """Above all that was seen, rounded so that it is no cell's value."""
    return np.ceil(_HEADROOM * np.nan_to_num(Y).max(axis=0).clip(0))
