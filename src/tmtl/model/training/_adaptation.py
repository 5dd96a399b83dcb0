"""A saved model as the base of a new one: a source for a pilot's cell types, and a member of their blend."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from ...arrays import spread_rows
from .._cell_types import ANY_NEW, Overrides, matching_types, shares_by_group
from .._clusters import group_means
from .._imputer import Imputer, Prediction
from .._mixture import Mixture
from .._model import Model
from .._network import Network
from .._reference import MIN_DOMAIN_CELLS, TrainingCells
from ..alignment import pilot_shift
from ._members import FitContext, Members
from ._recalibration import recalibration

ADAPTED_PRIOR = {"base": 0.35, "transfer": 0.35, "own": 0.1, "network": 0.2}


@dataclass(frozen=True, eq=False)
class Base:
    """A model, with the types and proteins of a pilot appended to its own."""

    model: Model
    domains: pd.Index
    proteins: pd.Index
    #: Where the pilot's types and proteins stand in these.
    pilot_domains: np.ndarray
    pilot_proteins: np.ndarray

    @classmethod
    def extended(cls, model: Model, domains: Sequence[str], proteins: Sequence[str]) -> Self:
        """Match the pilot's names to the model's."""
        all_domains, all_proteins = (
            pd.Index(list(dict.fromkeys([*known, *new])), dtype=object)
            for known, new in ((model.domains, domains), (model.proteins, proteins))
        )
        positions = (all_domains.get_indexer(list(domains)), all_proteins.get_indexer(list(proteins)))
        return cls(model, all_domains, all_proteins, *positions)

    def padded(
        self, array: np.ndarray, *, domains: int | None = None, proteins: int | None = None, fill: float = 0
    ) -> np.ndarray:
        """One of the model's arrays, with `fill` for the new types and proteins along the axes given."""
        widths = [(0, 0)] * array.ndim
        for axis, names in ((domains, self.domains), (proteins, self.proteins)):
            if axis is not None:
                widths[axis] = (0, len(names) - array.shape[axis])
        return np.pad(array, widths, constant_values=fill)

    def align_pilot(self, pilot: TrainingCells, context: FitContext) -> tuple[TrainingCells, FitContext]:
        """The pilot, aligned to the base and coded in the joint names, and the context in which to fit it."""
        imputer = self.model.imputer
        sample = pilot.take(spread_rows(len(pilot), Model.SAMPLE_CELLS))
        shift = pilot_shift(sample.counts, sample.X, context.present, imputer.features, imputer.prototypes)
        Y, counts = np.full((2, len(pilot), len(self.proteins)), np.nan, np.float32)
        Y[:, self.pilot_proteins] = pilot.Y
        counts[:, self.pilot_proteins] = pilot.protein_counts
        pilot = replace(pilot, X=pilot.X + shift, Y=Y, protein_counts=counts)
        pilot = replace(pilot, domains=self.pilot_domains[pilot.domains], n_domains=len(self.domains))
        sources = self.padded(imputer.mixture.coefs, proteins=2)
        return pilot, replace(context, shift=shift, sources=sources, whitening=imputer.prototypes.whitening)

    def candidates(self, members: Members) -> tuple[Imputer, dict[str, Mixture]]:
        """The joint imputer, and the members. Where the base or the pilot knows nothing, the other stands in."""
        old = self.model.imputer
        networks = [self._padded_network(network) for network in old.networks]
        outputs = [network(members.cells.X)[0] for network in networks]
        base = self._recalibrated(members.cells, outputs)
        no_network = np.zeros_like(base.network_weights[:1])
        base = replace(base, network_weights=np.concatenate([base.network_weights, no_network]))
        mixtures = {
            name: replace(m, network_weights=np.concatenate([*[no_network] * len(networks), m.network_weights]))
            for name, m in members.mixtures().items()
        }
        is_old = np.arange(len(self.proteins)) < len(self.model.proteins)
        by_pilot = np.array([model.measured for model in members.own]) | ~is_old
        mixtures = {name: mixture.where(by_pilot, base) for name, mixture in mixtures.items()}
        mixtures["base"] = base.where(np.broadcast_to(is_old, by_pilot.shape), mixtures["transfer"])
        imputer = Imputer(
            features=old.features,
            prototypes=old.prototypes.joined(members.prototypes),
            networks=(*networks, members.network),
            mixture=mixtures["base"],
            max_values=np.maximum(self.padded(old.max_values, proteins=0), members.max_values),
            default_shift=members.context.shift,
            keeps_base_types=True,
        )
        return imputer, mixtures

    def _padded_network(self, network: Network) -> Network:
        return replace(
            network,
            proteins=self.padded(network.proteins, proteins=1),
            protein_bias=self.padded(network.protein_bias, proteins=0),
            logits=self.padded(network.logits, domains=1),
            logit_bias=self.padded(network.logit_bias, domains=0, fill=-np.inf),
        )

    def _recalibrated(self, cells: TrainingCells, outputs: list[np.ndarray]) -> Mixture:
        """The base's mixture on the pilot's scale."""
        old = self.model.imputer.mixture
        mixture = Mixture(
            self.padded(old.coefs, domains=0, proteins=2),
            self.padded(old.intercepts, domains=0, proteins=1),
            self.padded(old.network_weights, domains=1, proteins=2),
        )
        n_old = len(self.model.domains)
        mixture.network_weights[0, n_old:] = 1  # of a new type, only a network of all cells knows anything
        own_types = np.eye(cells.n_domains, dtype=np.float32)[cells.domains]
        gains, offsets = recalibration(mixture.predict(cells.X, own_types, outputs), cells)
        intercepts = gains * mixture.intercepts + offsets
        return Mixture(gains[:, None] * mixture.coefs, intercepts, gains * mixture.network_weights)


def in_types_of(
    base: Model, pilot: TrainingCells, labels: list[str], overrides: Overrides
) -> tuple[TrainingCells, list[str], dict[str, list[str]]]:
    """The pilot with the base's types where its labels stand for those, the names of its types, and each label's types.

    Cells of small types that the base has a model of are left out.
    """
    names = list(base.domains)
    found = {}
    given = {label: [overrides.get(label, label)] for label in labels if label in overrides or label in names}
    sample = pilot.counts[spread_rows(len(pilot), base.SAMPLE_CELLS)]
    prediction = base.predict(pilot.counts, base.fit_alignment(sample, pilot.present[0], align=True))
    codes = prediction.domain.copy()
    matches = _matches(base, pilot, labels, prediction)
    for code, (label, types) in enumerate(zip(labels, matches, strict=True)):
        matched = [overrides.get(ANY_NEW, label)] if types is None else list(base.domains[types])
        kept = [name for name in given.get(label, matched) if name is not None]
        found[label] = kept
        own = pilot.domains == code
        names += [name for name in kept if name not in names]
        positions = np.array([names.index(name) for name in kept], np.intp)
        if len(kept) == 1:
            codes[own] = positions[0]
        elif kept:
            codes[own] = positions[prediction.probabilities[own][:, positions].argmax(axis=1)]
    is_small = np.bincount(codes, minlength=len(names)) < MIN_DOMAIN_CELLS
    is_small &= ~is_small.all() & (np.arange(len(names)) < len(base.domains))
    pilot = replace(pilot, domains=codes).take(np.flatnonzero(~is_small[codes]))
    used, codes = np.unique(pilot.domains, return_inverse=True)
    return replace(pilot, domains=codes, n_domains=len(used)), [names[domain] for domain in used], found


def _matches(base: Model, pilot: TrainingCells, labels: list[str], prediction: Prediction) -> list[np.ndarray | None]:
    """For each label, the base's types that it stands for. Cells that the base finds novel look like none."""
    if not labels:
        return []
    features = base.imputer.features
    prototypes = base.imputer.prototypes
    shape = (len(labels), len(base.domains))
    routed = np.where(prediction.novel, shape[1], prediction.domain)
    forward = shares_by_group(pilot.domains, routed, (shape[0], shape[1] + 1))[:, :-1]
    rows = spread_rows(len(pilot), base.SAMPLE_CELLS)
    shift = pilot_shift(pilot.counts[rows], pilot.X[rows], pilot.present[0], features, prototypes)
    centres = group_means(pilot.domains, (pilot.X + shift)[:, features.components], len(labels))
    closest = prototypes.squared_distances(centres).argmin(axis=0)
    backward = shares_by_group(prototypes.domains, closest, shape[::-1], prototypes.sizes).T
    return [matching_types(label, forward, backward, code, list(base.domains)) for code, label in enumerate(labels)]
