"""One set of genes and features for several studies, and each study's own model in terms of those."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from ...arrays import Features, FitPool, pooled_features, principal_axes
from .._imputer import Imputer
from .._network import slopes
from .._reference import TrainingCells
from ..training import ReferenceFit, SampledReference, counts_of, transformed

N_GENES, _N_DIRECTIONS = 2000, 256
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
        own, has = self.features, self.positions >= 0
        measured, result = own.measured_genes(has), np.zeros((len(shared.means), effects.shape[1]), np.float32)
        squares = shared.variances + shared.means**2
        factor = np.sqrt(
            (1.0 if measured is None else measured.shares[2]) * squares.sum() / squares[self.positions[has]].sum()
        )
        result[self.positions[has]] = effects[has]
        if measured is not None:
            result[self.positions[has]] += measured.projection[has] @ (own.loadings[~has].T @ effects[~has])
        return np.float32(factor) * result


def cells_in_common_features(
    studies: Sequence[SampledReference],
    fits: Sequence[ReferenceFit],
    columns: Sequence[np.ndarray],
    weights: np.ndarray,
    pool: FitPool,
) -> tuple[pd.Index, Features, list[GeneMap], TrainingCells]:
    """The shared genes and features, how each study reads them, and all cells. Their types are still each study's."""
    shares = weights / np.maximum(weights.sum(axis=0), 1e-30)
    jobs = []
    for study, fit, own, share in zip(studies, fits, columns, shares, strict=True):
        sds = np.nanstd(study.cells.Y, axis=0)
        jobs.append(pool.submit(gene_slopes, fit.imputer, np.sqrt(share[own] / (sds + 0.05)).astype(np.float32)))
    all_slopes = [job.result() for job in jobs]
    importances = [
        np.linalg.norm(J, axis=1) * np.sqrt(s.context.features.variances + s.context.features.variances.mean())
        for J, s in zip(all_slopes, studies, strict=True)
    ]
    genes = union_of_genes([study.genes for study in studies], importances)
    found = np.array([pd.Index(study.reference.genes).get_indexer(genes) for study in studies])
    counts = [
        counts_of(study.reference, study.rows, positions) for study, positions in zip(studies, found, strict=True)
    ]
    features = pooled_features(counts, found >= 0)
    gene_maps = [GeneMap(study.context.features, genes.get_indexer(study.genes)) for study in studies]
    features = with_directions(
        features, [r.in_shared_genes(J, features) for r, J in zip(gene_maps, all_slopes, strict=True)]
    )

    parts = [study.cells for study in studies]
    study_of = np.repeat(np.arange(len(parts)), [len(cells) for cells in parts])
    Y, protein_counts = np.full((2, len(study_of), weights.shape[1]), np.nan, np.float32)
    for code, cells in enumerate(parts):
        place = np.ix_(study_of == code, columns[code])
        Y[place], protein_counts[place] = cells.Y, cells.protein_counts

    def numbered(codes: Sequence[np.ndarray], sizes: Sequence[int]) -> np.ndarray:
        joined = np.concatenate(codes)
        return np.where(joined < 0, -1, joined + np.cumsum([0, *sizes])[study_of])

    return (
        genes,
        features,
        gene_maps,
        TrainingCells(
            counts=sparse.vstack(counts, format="csr"),
            X=np.concatenate([transformed(features, c, has, pool) for c, has in zip(counts, found >= 0, strict=True)]),
            Y=Y,
            domains=numbered([cells.domains for cells in parts], [cells.n_domains for cells in parts]),
            batches=numbered([cells.batches for cells in parts], [study.context.n_batches for study in studies]),
            n_domains=sum(cells.n_domains for cells in parts),
            protein_counts=protein_counts,
            controls=np.concatenate([cells.controls for cells in parts]),
            samples=numbered([cells.samples for cells in parts], [cells.samples.max() + 1 for cells in parts]),
            studies=study_of,
            present=found >= 0,
        ),
    )


def gene_slopes(imputer: Imputer, protein_weights: np.ndarray) -> np.ndarray:
    """(genes, columns): a matrix J whose J J' sums the outer products of the model's slopes in each type."""
    prototypes, mixture, (network,) = imputer.prototypes, imputer.mixture, imputer.networks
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


def union_of_genes(genes: Sequence[pd.Index], importances: Sequence[np.ndarray]) -> pd.Index:
    """The genes that the studies' models rely on most, the first first."""
    total = pd.concat([pd.Series(*pair) for pair in zip(importances, genes, strict=True)]).groupby(level=0).sum()
    total = total[~total.index.str.match(_TECHNICAL_GENES)]
    return pd.Index(total.sort_values(ascending=False, kind="stable").index[:N_GENES], dtype=object)


def with_directions(shared: Features, all_slopes: Sequence[np.ndarray]) -> Features:
    """The features with the combinations of genes that keep most of the slopes, beyond what the components keep."""
    sds = np.sqrt(shared.variances + shared.variances.mean())[:, None]
    stacked, components = np.hstack(all_slopes) * sds, np.linalg.qr(shared.loadings * sds)[0]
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
    own, is_depth = gene_map.features, np.zeros(shared.size, bool)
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
    origin, mixture, (network,) = own_mean - shared_mean @ A, imputer.mixture, imputer.networks
    network = replace(network, first=A @ network.first, first_bias=network.first_bias + origin @ network.first)
    mixture = replace(mixture, coefs=A @ mixture.coefs, intercepts=mixture.intercepts + origin @ mixture.coefs)
    return replace(imputer, networks=(network,), mixture=mixture)
