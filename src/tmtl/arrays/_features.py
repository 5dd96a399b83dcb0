"""Features for sparse RNA counts: informative genes, principal components and depth. No protein is looked at."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy import sparse

from tmtl.arrays._sparse import CountRows, blocks, column_sums, read_rows, row_sums, spread_rows, with_values
from tmtl.solver import single_thread

N_GENES = 1000  # more did not help on any of the development data
MIN_DETECTION = 0.002
_N_READ_GENES = 4000  # the components and the depth are taken over these
_N_COMPONENTS = 30
_N_DEPTH_FEATURES = 2
_TARGET_MULTIPLE = 3  # of the median total
_RANKING_CELLS, _COMPONENT_CELLS = 20_000, 6000
_DEPTH_LIMIT = 4.0  # standard deviations: a cell far deeper or shallower than any seen is not extrapolated to


@dataclass(frozen=True, eq=False)
class MeasuredGenes:
    """How features are computed when only some of the genes were measured."""

    present: np.ndarray
    #: The measured genes' usual share of a cell's total, of its detected genes and of its squared length.
    shares: tuple[float, float, float]
    #: (genes, components): from the measured genes to the expected scores of all genes.
    projection: np.ndarray
    #: The same for the `directions` of the features, if they have any.
    directions: np.ndarray | None = None

    @cached_property
    def axes(self) -> np.ndarray:
        """Both side by side, since one product is quicker than two."""
        return _side_by_side(self.projection, self.directions)


@dataclass(frozen=True, eq=False)
class Features:
    """The map from counts c to a cell's features: `n_genes` genes, then the components, then two measures of depth.

    z = log1p(target_sum c / sum(c)), scaled to length one. The genes are z - mean, the components are V'(z - mean),
    and both are multiplied by one common scale: standardising each gene would magnify the noise of rare ones.
    """

    LAYOUT: ClassVar[Mapping[str, str]] = {
        "columns": "genes",
        "n_genes": "",
        "variability": "genes",
        "target_sum": "",
        "means": "genes",
        "variances": "genes",
        "loadings": "genes components",
        "component_variances": "components",
        "scale": "",
        "depth_means": "depths",
        "depth_sds": "depths",
        "count_shares": "genes",
        "detection": "genes",
        "directions": "? genes directions",
    }

    #: The input's columns that are read, the `n_genes` selected ones first. Other arrays follow this order.
    columns: np.ndarray
    n_genes: int
    #: Each gene's variance beyond that of Poisson counts of the same mean.
    variability: np.ndarray
    target_sum: float
    means: np.ndarray
    variances: np.ndarray
    loadings: np.ndarray
    component_variances: np.ndarray
    scale: float
    #: Of log(1 + total) and log(1 + genes detected).
    depth_means: np.ndarray
    depth_sds: np.ndarray
    count_shares: np.ndarray
    detection: np.ndarray
    #: (genes, directions): further combinations of genes, which a model of several studies reads in place of single
    #: genes. Their scores follow the depth.
    directions: np.ndarray | None = None

    @classmethod
    def fit(
        cls,
        counts: CountRows,
        *,
        n_genes: int = N_GENES,
        min_detection: float = MIN_DETECTION,
        target_sum: float | None = None,
        selected: np.ndarray | None = None,
        required: np.ndarray | None = None,
    ) -> Self:
        """Learn the features from a sample of the cells.

        `selected` names the genes in place of the ranking. The columns `required` are read, however little they vary.
        """
        sample = read_rows(counts, spread_rows(counts.shape[0], _RANKING_CELLS))
        detection = np.bincount(sample.indices, minlength=sample.shape[1]) / sample.shape[0]
        variability = excess_variance(sample, target_sum or _default_target(sample))
        ranked = np.argsort(-variability, kind="stable")
        ranked = ranked[(detection[ranked] >= min_detection) & (detection[ranked] > 0)]
        genes = ranked[:n_genes] if selected is None else np.arange(sample.shape[1])[selected]
        if len(genes) < 2:
            raise ValueError(
                f"{len(genes)} of {sample.shape[1]} genes are detected in at least {min_detection:.1%} of the cells, "
                "and two are needed. Pass more genes, or check that the matrix holds RNA counts."
            )
        columns = np.r_[genes, ranked[~np.isin(ranked, genes)][: max(_N_READ_GENES - len(genes), 0)]]
        if required is not None:
            columns = np.r_[columns, np.setdiff1d(required, columns)]

        sample = sample[:, columns]
        target_sum = target_sum or _default_target(sample)
        values, depth = _normalize(sample, target_sum)
        means, variances = _moments(values)
        centred = values[spread_rows(values.shape[0], _COMPONENT_CELLS)].toarray() - means
        loadings, component_variances = principal_axes(centred, min(_N_COMPONENTS, len(columns) // 2))
        totals = column_sums(sample)
        return cls(
            columns=columns,
            n_genes=len(genes),
            variability=variability[columns],
            target_sum=float(target_sum),
            means=means,
            variances=variances,
            loadings=loadings,
            component_variances=component_variances,
            scale=float(variances[: len(genes)].mean() or 1.0) ** -0.5,
            depth_means=depth.mean(axis=0),
            depth_sds=np.maximum(depth.std(axis=0), np.float32(0.05)),
            count_shares=totals / totals.sum(),
            detection=detection[columns],
        )

    @property
    def components(self) -> slice:
        """Where the components stand among the features."""
        return slice(self.n_genes, self.n_genes + self.loadings.shape[1])

    @property
    def depth(self) -> slice:
        """Where log total and log number of genes stand among the features."""
        return slice(self.components.stop, self.components.stop + _N_DEPTH_FEATURES)

    @property
    def size(self) -> int:
        """The number of features."""
        return self.depth.stop + (0 if self.directions is None else self.directions.shape[1])

    @property
    def derived_names(self) -> list[str]:
        """Names for the features that follow the genes."""
        return [*(f"PC{k + 1}" for k in range(self.loadings.shape[1])), "log total", "log genes detected"]

    def in_genes(self, weights: np.ndarray) -> np.ndarray:
        """(genes, columns): what the weights of the features amount to for each gene's z, through any feature."""
        effects = self.loadings @ weights[self.components]
        effects[: self.n_genes] += weights[: self.n_genes]
        if self.directions is not None:
            effects += self.directions @ weights[self.depth.stop :]
        return np.float32(self.scale) * effects

    def measured_genes(self, present: np.ndarray) -> MeasuredGenes | None:
        """What is needed to estimate the genes that are not `present`. None if all are.

        Under z = mean + V s + e, with s ~ N(0, L) and e ~ N(0, P) diagonal, the measured genes o give
        E[s] = (V_o' P^-1 V_o + L^-1)^-1 V_o' P^-1 (z_o - mean_o), and the missing genes m are mean_m + V_m E[s].
        """
        if present.all():
            return None
        V, prior = self.loadings.astype(np.float64), np.maximum(self.component_variances, 1e-12)
        noise = np.maximum(self.variances - V**2 @ prior, 0.1 * self.variances) + 0.1 * self.variances.mean() + 1e-12
        weighted = V * (present / noise)[:, None]
        expected = np.linalg.solve(weighted.T @ V + np.diag(1 / prior), weighted.T).T
        projection = V * present[:, None] + expected @ (V[~present].T @ V[~present])
        total, detected, length = (
            max(float(amounts[present].sum() / amounts.sum()), 1e-6)
            for amounts in (self.count_shares, self.detection, self.variances + self.means**2)
        )
        directions = self.directions
        if directions is not None:
            directions = (directions * present[:, None] + expected @ (V[~present].T @ directions[~present])).astype(
                "f4"
            )
        return MeasuredGenes(present, (total, detected, length), projection.astype(np.float32), directions)

    def normalize(
        self, counts: sparse.csr_matrix, measured: MeasuredGenes | None = None
    ) -> tuple[sparse.csr_matrix, np.ndarray]:
        """The values z of counts whose columns are `columns`, and each cell's depth in standard deviations."""
        values, depth = _normalize(counts, self.target_sum, (1.0, 1.0, 1.0) if measured is None else measured.shares)
        return values, (depth - self.depth_means) / self.depth_sds

    def assemble(self, values: np.ndarray, depth: np.ndarray, measured: MeasuredGenes | None = None) -> np.ndarray:
        """Float32 features from what `normalize` gives, made dense."""
        axes = self._axes if measured is None else measured.axes
        scores = values @ axes - self.means @ axes
        n_components = self.loadings.shape[1]
        X = np.empty((len(values), self.size), np.float32)
        np.subtract(values[:, : self.n_genes], self.means[: self.n_genes], out=X[:, : self.n_genes])
        X[:, self.components] = scores[:, :n_components]
        if measured is not None:
            missing = np.flatnonzero(~measured.present[: self.n_genes])
            X[:, missing] = X[:, self.components] @ self.loadings[missing].T
        X[:, self.depth.stop :] = scores[:, n_components:]
        X[:, self.depth] = 0
        X *= np.float32(self.scale)
        X[:, self.depth] = depth.clip(-_DEPTH_LIMIT, _DEPTH_LIMIT)
        return X

    @cached_property
    def _axes(self) -> np.ndarray:
        return _side_by_side(self.loadings, self.directions)

    def transform(self, counts: sparse.csr_matrix, measured: MeasuredGenes | None = None) -> np.ndarray:
        """Dense float32 features of counts whose columns are `columns`. Genes outside `measured` must be zero."""
        X = np.empty((counts.shape[0], self.size), np.float32)
        with single_thread():
            for rows in blocks(len(X)):
                values, depth = self.normalize(counts[rows], measured)
                X[rows] = self.assemble(values.toarray(), depth, measured)
        return X

    def to_arrays(self) -> dict[str, np.ndarray]:
        """Plain arrays, for a model file or `.uns`."""
        return {name: np.asarray(value) for name in self.LAYOUT if (value := getattr(self, name)) is not None}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `to_arrays`."""
        values = {name: np.asarray(arrays[name]) for name in cls.LAYOUT if name in arrays}
        plain: dict[str, Any] = {name: value if value.ndim else value.item() for name, value in values.items()}
        return cls(**plain)


def _side_by_side(components: np.ndarray, directions: np.ndarray | None) -> np.ndarray:
    return components if directions is None else np.hstack([components, directions])


def _default_target(counts: sparse.csr_matrix) -> float:
    totals = row_sums(counts.data, counts.indptr)
    return _TARGET_MULTIPLE * float(np.median(totals[totals > 0])) if totals.any() else 1.0


def _normalize(
    counts: sparse.csr_matrix, target_sum: float, shares: tuple[float, float, float] = (1.0, 1.0, 1.0)
) -> tuple[sparse.csr_matrix, np.ndarray]:
    """The values z, and log(1 + total) beside log(1 + genes detected). Missing genes count by their usual `shares`."""
    n_detected = np.diff(counts.indptr)
    totals = row_sums(counts.data, counts.indptr) / np.float32(shares[0])
    values = np.repeat(np.float32(target_sum) / np.maximum(totals, np.float32(1e-12)), n_detected)
    values *= counts.data
    values += 1
    np.log(values, out=values)  # several times faster than log1p
    lengths = np.sqrt(row_sums(values * values, counts.indptr) / np.float32(shares[2]))
    values /= np.repeat(np.maximum(lengths, np.float32(1e-12)), n_detected)
    return with_values(counts, values), np.log1p(np.c_[totals, n_detected / shares[1]], dtype=np.float32)


def _moments(values: sparse.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    means, squares = (column_sums(values, v) / values.shape[0] for v in (values.data, values.data**2))
    return means.astype(np.float32), np.maximum(squares - means**2, 0).astype(np.float32)


def excess_variance(counts: sparse.csr_matrix, target_sum: float) -> np.ndarray:
    """Each gene's variance of z, less that of Poisson counts with the same mean in the same cells."""
    values, _ = _normalize(counts, target_sum)
    means, variances = _moments(values)
    cells = counts[spread_rows(counts.shape[0], 4000)]
    totals = np.maximum(row_sums(cells.data, cells.indptr), 1e-12)
    logs = np.log1p(cells.data * np.repeat(target_sum / totals, np.diff(cells.indptr)))
    lengths = np.sqrt(np.maximum(row_sums(logs**2, cells.indptr), 1e-12))
    # Genes without biology, from the rarest to one that holds half of all counts, trace variance against mean.
    draws = np.random.default_rng(0).poisson(np.geomspace(1e-6, 0.5, 80)[:, None] * totals)
    null = np.log1p(draws * (target_sum / totals)) / lengths
    order = np.argsort(null.mean(axis=1))
    return variances - np.interp(means, np.r_[0, null.mean(axis=1)[order]], np.r_[0, null.var(axis=1)[order]])


def principal_axes(centred: np.ndarray, n_components: int) -> tuple[np.ndarray, np.ndarray]:
    """The leading right singular vectors and their variances, by randomised subspace iteration."""
    n_components = max(min(n_components, len(centred) - 1), 1)
    basis = np.random.default_rng(0).standard_normal((centred.shape[1], n_components + 15), dtype=np.float32)
    with single_thread():
        for _ in range(4):
            basis = np.linalg.qr(centred.T @ (centred @ basis))[0]
        scores = (centred @ basis).astype(np.float64)
        variances, axes = np.linalg.eigh(scores.T @ scores / len(centred))
        top = slice(-1, -n_components - 1, -1)
        return np.ascontiguousarray(basis @ axes[:, top], np.float32), variances[top].astype(np.float32)
