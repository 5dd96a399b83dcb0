"""One set of genes and features for several studies, and each study's own model in terms of those."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from ...arrays import Features, FitPool, pooled_features, principal_axes
from .._clusters import group_means
from .._imputer import Imputer
from .._network import slopes
from .._reference import TrainingCells
from ..training import SampledReference, counts_of, transformed
from ._fitted import FittedReference

N_GENES = 2000
_N_DIRECTIONS = 256
# Their counts follow the platform, and the state of the cell when it was captured, more than its type.
_TECHNICAL_GENES = r"(?i)MT-|MALAT1$"
_LOGIT_WEIGHT = 0.1  # of routing, beside the proteins


@dataclass(frozen=True, eq=False)
class GeneMap:
    """How a study's features follow from the shared z: its own z is a multiple, in the genes that both have."""

    features: Features
    #: Each of its genes' position among the shared ones, or -1.
    positions: np.ndarray

    def in_shared_genes(self, effects: np.ndarray, shared: Features) -> np.ndarray:
        """Effects of its own genes' z as effects of the shared genes' z. The others are estimated by the components."""
        own = self.features
        has = self.positions >= 0
        measured = own.measured_genes(has)
        result = np.zeros((len(shared.means), effects.shape[1]), np.float32)
        squares = shared.variances + shared.means**2
        factor = np.sqrt(
            (1.0 if measured is None else measured.shares[2]) * squares.sum() / squares[self.positions[has]].sum()
        )
        result[self.positions[has]] = effects[has]
        if measured is not None:
            result[self.positions[has]] += measured.projection[has] @ (own.loadings[~has].T @ effects[~has])
        return np.float32(factor) * result


@dataclass(frozen=True, eq=False)
class CommonSpace:
    """The genes, features and proteins of all the studies, and where each one's own stand among them."""

    fitted: Mapping[str, FittedReference]
    genes: pd.Index
    features: Features
    gene_maps: Sequence[GeneMap]
    proteins: pd.Index
    columns: Sequence[np.ndarray]
    #: For each protein, the weight of each batch's stain and of each study.
    stain_weights: np.ndarray
    weights: np.ndarray
    pool: FitPool

    @classmethod
    def of(cls, fitted: Mapping[str, FittedReference], pool: FitPool) -> tuple[Self, TrainingCells]:
        """The space, and all the cells in it. Their types are still each study's."""
        members = list(fitted.values())
        studies = [each.study for each in members]
        panels = [study.reference.proteins for study in studies]
        proteins = pd.Index(list(dict.fromkeys(name for panel in panels for name in panel)), dtype=object)
        columns = [proteins.get_indexer(panel) for panel in panels]
        stain_weights, weights = _weights(members, columns, len(proteins))

        all_slopes = _weighted_slopes(members, columns, weights, pool)
        genes = _shared_genes(studies, all_slopes)
        found = np.array([pd.Index(study.reference.genes).get_indexer(genes) for study in studies])
        counts = [counts_of(study.reference, study.rows, own) for study, own in zip(studies, found, strict=True)]
        features = pooled_features(counts, found >= 0)
        gene_maps = [GeneMap(study.context.features, genes.get_indexer(study.genes)) for study in studies]
        pairs = zip(gene_maps, all_slopes, strict=True)
        features = with_directions(features, [gene_map.in_shared_genes(own, features) for gene_map, own in pairs])

        space = cls(fitted, genes, features, gene_maps, proteins, columns, stain_weights, weights, pool)
        return space, space._stacked(counts, found >= 0)

    @property
    def references(self) -> list[SampledReference]:
        """Each study's cells, in its own features."""
        return [each.study for each in self.fitted.values()]

    def models(self, cells: TrainingCells) -> list[Imputer]:
        """Each study's own model, as one that reads the features of `cells`."""
        means = group_means(cells.studies, cells.X, len(self.fitted))
        jobs = []
        for each, gene_map, mean in zip(self.fitted.values(), self.gene_maps, means, strict=True):
            own_mean = each.study.cells.X.mean(axis=0)
            arguments = (each.fit.imputer, gene_map, self.features, own_mean, mean)
            jobs.append(self.pool.submit(model_in_common_features, *arguments))
        return [job.result() for job in jobs]

    def _stacked(self, counts: Sequence[sparse.csr_matrix], present: np.ndarray) -> TrainingCells:
        """All the cells, given each study's counts of the shared genes and the mask of those that it measured."""
        parts = [study.cells for study in self.references]
        study_of = np.repeat(np.arange(len(parts)), [len(cells) for cells in parts])
        Y, protein_counts = np.full((2, len(study_of), len(self.proteins)), np.nan, np.float32)
        for code, cells in enumerate(parts):
            place = np.ix_(study_of == code, self.columns[code])
            Y[place] = cells.Y
            protein_counts[place] = cells.protein_counts

        def numbered(codes: Sequence[np.ndarray], sizes: Sequence[int]) -> np.ndarray:
            joined = np.concatenate(codes)
            return np.where(joined < 0, -1, joined + np.cumsum([0, *sizes])[study_of])

        X = [transformed(self.features, own, has, self.pool) for own, has in zip(counts, present, strict=True)]
        n_batches = [study.context.n_batches for study in self.references]
        return TrainingCells(
            counts=sparse.vstack(counts, format="csr"),
            X=np.concatenate(X),
            Y=Y,
            domains=numbered([cells.domains for cells in parts], [cells.n_domains for cells in parts]),
            batches=numbered([cells.batches for cells in parts], n_batches),
            n_domains=sum(cells.n_domains for cells in parts),
            protein_counts=protein_counts,
            controls=np.concatenate([cells.controls for cells in parts]),
            samples=numbered([cells.samples for cells in parts], [cells.samples.max() + 1 for cells in parts]),
            studies=study_of,
            present=present,
        )


def _weights(
    members: Sequence[FittedReference], columns: Sequence[np.ndarray], n_proteins: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each batch's and each study's weight for each protein.

    A study's is the root of its number of soundly stained cells, so that a large study does not drown a small one.
    """
    by_batch = []
    by_study = []
    for each, own in zip(members, columns, strict=True):
        stains = np.zeros((each.study.context.n_batches, n_proteins), np.float32)
        stains[:, own] = each.fit.members.offsets.stain_weights
        batch_sizes = np.bincount(each.study.cells.batches, minlength=len(stains))
        by_batch.append(stains)
        by_study.append(np.sqrt(batch_sizes @ stains))
    return np.concatenate(by_batch), np.array(by_study)


def _weighted_slopes(
    members: Sequence[FittedReference], columns: Sequence[np.ndarray], weights: np.ndarray, pool: FitPool
) -> list[np.ndarray]:
    """Each study's `gene_slopes`, in which a protein counts by the study's share of it."""
    shares = weights / np.maximum(weights.sum(axis=0), 1e-30)
    jobs = []
    for each, own, share in zip(members, columns, shares, strict=True):
        sds = np.nanstd(each.study.cells.Y, axis=0)
        protein_weights = np.sqrt(share[own] / (sds + 0.05)).astype(np.float32)
        jobs.append(pool.submit(gene_slopes, each.fit.imputer, protein_weights))
    return [job.result() for job in jobs]


def _shared_genes(studies: Sequence[SampledReference], all_slopes: Sequence[np.ndarray]) -> pd.Index:
    """The antigens' own genes that some study has, and those that the studies' models rely on most."""
    importances = []
    for study, own_slopes in zip(studies, all_slopes, strict=True):
        variances = study.context.features.variances
        importance = np.linalg.norm(own_slopes, axis=1) * np.sqrt(variances + variances.mean())
        importances.append(pd.Series(importance, study.genes))
    total = pd.concat(importances).groupby(level=0).sum()
    total = total[~total.index.str.match(_TECHNICAL_GENES)]
    ranked = total.sort_values(ascending=False, kind="stable").index

    wanted = pd.Index([gene for study in studies for gene in study.reference.own_genes or ()], dtype=object).unique()
    own_genes = wanted[np.any([wanted.isin(study.reference.genes) for study in studies], axis=0)]
    others = ranked[~ranked.isin(own_genes)][: N_GENES - min(len(own_genes), N_GENES // 4)]
    return pd.Index([*others, *own_genes], dtype=object)


def gene_slopes(imputer: Imputer, protein_weights: np.ndarray) -> np.ndarray:
    """(genes, columns): a matrix J whose J J' sums the outer products of the model's slopes in each type."""
    prototypes = imputer.prototypes
    mixture = imputer.mixture
    (network,) = imputer.networks
    sizes = np.bincount(prototypes.domains, prototypes.sizes, len(mixture.coefs)) ** 0.25
    sizes = (sizes / np.linalg.norm(sizes)).astype(np.float32)
    linear = np.hstack(mixture.coefs * protein_weights * sizes[:, None, None])
    of_proteins, of_logits = slopes(network, prototypes.means)
    shares = (sizes / np.sqrt(np.bincount(prototypes.domains, minlength=len(sizes)).clip(1)))[prototypes.domains]
    of_proteins = of_proteins * (mixture.network_weights[0][prototypes.domains] * protein_weights)[:, None]
    of_logits = of_logits * (_LOGIT_WEIGHT * np.linalg.norm(protein_weights) / of_logits.shape[2])
    hidden = np.hstack(np.concatenate([of_proteins, of_logits], axis=2) * shares[:, None, None])
    variances, axes = np.linalg.eigh(hidden @ hidden.T)
    root = (axes * np.sqrt(variances.clip(0))).astype(np.float32)
    return imputer.features.in_genes(np.c_[linear, network.first @ root])


def with_directions(shared: Features, all_slopes: Sequence[np.ndarray]) -> Features:
    """The features with the combinations of genes that keep most of the slopes, beyond what the components keep."""
    sds = np.sqrt(shared.variances + shared.variances.mean())[:, None]
    stacked = np.hstack(all_slopes) * sds
    components = np.linalg.qr(shared.loadings * sds)[0]
    stacked -= components @ (components.T @ stacked)
    n_wanted = min(_N_DIRECTIONS, len(sds) - components.shape[1])
    directions = principal_axes(stacked.T, n_wanted)[0] / sds
    return replace(shared, directions=directions / np.linalg.norm(directions, axis=0))


def model_in_common_features(
    imputer: Imputer, gene_map: GeneMap, shared: Features, own_mean: np.ndarray, shared_mean: np.ndarray
) -> Imputer:
    """A study's model for the shared features x, which give its own as own_mean + (x - shared_mean) A.

    A is the regression under the covariance V L V' + diag(noise) of z. The means are those of the study's cells, so
    each model sees a cell as its own platform would have measured it.
    """
    own = gene_map.features
    is_depth = np.zeros(shared.size, bool)
    is_depth[shared.depth] = True
    basis = shared.in_genes(np.eye(shared.size, dtype=np.float32)[:, ~is_depth])
    spread = shared.loadings * shared.component_variances
    noise = np.maximum(shared.variances - np.vecdot(spread, shared.loadings), 0) + 0.1 * shared.variances.mean()
    weighted = noise[:, None] * basis + spread @ (shared.loadings.T @ basis)
    gram = (weighted.T @ basis).astype(np.float64)
    gram += 1e-5 * gram.diagonal().mean() * np.eye(len(gram))
    wanted = gene_map.in_shared_genes(own.in_genes(np.eye(own.size, dtype=np.float32)), shared)
    A = np.zeros((shared.size, own.size), np.float32)
    A[~is_depth] = np.linalg.solve(gram, weighted.T @ wanted)
    A[shared.depth, own.depth] = np.diag(np.minimum(shared.depth_sds / own.depth_sds, 1))
    origin = own_mean - shared_mean @ A
    mixture = imputer.mixture
    (network,) = imputer.networks
    network = replace(network, first=A @ network.first, first_bias=network.first_bias + origin @ network.first)
    mixture = replace(mixture, coefs=A @ mixture.coefs, intercepts=mixture.intercepts + origin @ mixture.coefs)
    return replace(imputer, networks=(network,), mixture=mixture)
