"""How a query differs from the reference, judged on a sample of each batch's cells."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from tmtl._text import sample, warn
from tmtl.arrays import ValueScale, group_sums, row_sums, with_values
from tmtl.data import in_memory
from tmtl.predict.query._padding import PaddedCells, by_measured_genes, padded_genes
from tmtl.predict.query._query import Query
from tmtl.predict.query._values import require_same_normalization

_CELLS_READ_TOGETHER = 10_000
_SCALE_CELLS = 1000
_SURVEYED_CELLS, _MIN_SURVEYED_CELLS = 4000, 8  # of all batches; of each
_MIN_CELL_SHARE, _NOTABLE_DROPLET_SHARE = 0.02, 0.5  # of the barcodes
# The share of the reference's depth under which a query is shallow. Logarithms fall more slowly than counts.
_SHALLOW_COUNTS, _SHALLOW_LOGS = 0.2, 0.5
_MIN_DEPTH_CELLS = 30


#: From the numbers of genes that some barcodes show, the number under which one is an empty droplet.
DropletLimit = Callable[[np.ndarray], float]


@dataclass(frozen=True, eq=False)
class BatchSample:
    """Some cells of one batch or group of batches, and the mask of the genes that it measured."""

    values: sparse.csr_matrix
    present: np.ndarray


@dataclass(frozen=True, eq=False)
class BatchSurvey:
    """A few cells of each of some batches that measured the same genes."""

    #: The batches' codes, and each cell's position among them.
    members: np.ndarray
    batches: np.ndarray
    values: sparse.csr_matrix
    present: np.ndarray


@dataclass(eq=False)
class QuerySampler:
    """Samples each batch, and gathers what the user should know, so that each finding is said once."""

    query: Query
    batches: pd.Categorical
    #: What the messages call the cells.
    noun: str = "query"
    #: By the names of the batches concerned.
    _padded: dict[tuple[str, ...], np.ndarray] = field(default_factory=dict)
    _depths: dict[tuple[str, ...], float] = field(default_factory=dict)
    _droplet_share: float = 0.0
    _padded_cells: PaddedCells | None = None

    def samples(
        self, n_cells: int, groups: np.ndarray | None = None, droplets: DropletLimit | None = None
    ) -> Iterator[BatchSample]:
        """Up to `n_cells` of each batch, in the order of their codes, or of each group if `groups` has their codes."""
        measured: dict[int, np.ndarray] = {}
        if groups is None:
            groups = np.arange(len(self.batches.categories))
            if groups.any():  # small batches show only together that they were padded
                measured = {batch: survey.present for survey in self.survey(droplets) for batch in survey.members}
        runs = self._drawn(groups[self.batches.codes], n_cells, droplets)
        parts = (
            (values[end - size : end], rows[end - size : end])
            for values, rows, sizes in runs
            for size, end in zip(sizes, sizes.cumsum(), strict=True)
        )
        for group, (values, rows) in enumerate(parts):
            names = tuple(self.batches.categories[groups == group]) if groups.any() else ()
            batch = self._examined(names, _in_fixed_order(values), measured.get(group, self.query.genes.present))
            if self._padded_cells is None:
                genes = batch.present & self.query.expected.is_feature
                self._padded_cells = PaddedCells.find(values, genes, rows, self._annotations)
            yield batch

    def survey(self, droplets: DropletLimit | None = None) -> list[BatchSurvey]:
        """A few cells of every batch, grouped by the genes that they measured. Many batches give fewer each."""
        expected, present, names = self.query.expected, self.query.genes.present, self.batches.categories
        n_each = max(_SURVEYED_CELLS // len(names), _MIN_SURVEYED_CELLS)
        parts, _, sizes = zip(*self._drawn(self.batches.codes, n_each, droplets), strict=True)
        values, n_cells = sparse.vstack(parts, format="csr"), np.concatenate(sizes)
        batches, totals = np.repeat(np.arange(len(names)), n_cells), row_sums(values.data, values.indptr)
        depths = pd.Series(totals).groupby(batches).median().to_numpy() / (expected.depth or np.inf)
        groups = [(np.arange(len(names)), present)]
        if expected.detection is not None and expected.takes_counts:
            n_seen = group_sums(batches, with_values(values, np.ones_like(values.data)), len(names))
            exposure = n_cells * np.minimum(depths / expected.share_of(present), 1)
            groups = list(by_measured_genes(n_seen, exposure, expected.detection, present))
        surveys = []
        for members, genes in groups:
            judged = members[(n_cells[members] >= _MIN_DEPTH_CELLS) & expected.takes_counts]
            self._depths |= {(names[batch],): depths[batch] / expected.share_of(genes) for batch in judged}
            rows = np.flatnonzero(np.isin(batches, members))
            own = values if len(groups) == 1 else values[rows]
            surveys.append(BatchSurvey(members, np.searchsorted(members, batches[rows]), own, genes))
        return surveys

    @property
    def present(self) -> np.ndarray:
        """The mask of the genes that every batch so far has measured."""
        return self.query.genes.present & ~self._padded_anywhere

    @property
    def missing(self) -> pd.Index:
        """The features that some batch lacks."""
        expected = self.query.expected
        return expected.genes.names[expected.is_feature & ~self.present]

    @property
    def partly_padded(self) -> pd.Index:
        """The genes that were filled with zeros in some cells of a batch, and whose zeros are taken for real."""
        return self.query.expected.genes.names[[] if self._padded_cells is None else self._padded_cells.genes]

    def lacks(self) -> str:
        """A sentence on the missing features, without its full stop."""
        expected, missing = self.query.expected, self.missing
        text = f"The {self.noun} lacks {len(missing)} of the model's {expected.is_feature.sum()} genes"
        text += f" ({sample(missing)})"
        if n_padded := (self._padded_anywhere & expected.is_feature).sum():
            text += f", counting {n_padded} that are zero in every cell{_in_batches(self._padded)}, as if padded"
        return text

    def cause(self) -> str:
        """A sentence on why genes are missing, if their names show it."""
        return self.query.genes.cause(self.query.expected.genes.names)

    @property
    def is_padded(self) -> bool:
        """Whether some batch was filled with zeros for genes that it did not measure."""
        return bool(self._padded)

    def require_named_alike(self) -> None:
        """Refuse a query whose genes cannot be told by their names."""
        genes, is_feature = self.query.genes, self.query.expected.is_feature
        if not genes.present[is_feature].any():
            remedy = self.cause() or " Name genes in the same way in both, or add a column of such names to .var."
            raise ValueError(f"{self.lacks()}; its own are named {sample(genes.own_names)}.{remedy}")

    def warn(self) -> None:
        """Warn of cells that lack genes, of empty droplets, of a low depth, and of genes that may be mixed up."""
        expected = self.query.expected
        if self._padded_cells is not None:
            warn(self._padded_cells.message(self.noun, expected.genes.names))
        if self._droplet_share > _NOTABLE_DROPLET_SHARE:
            warn(
                f"Up to {self._droplet_share:.0%} of the {self.noun}'s barcodes show so few genes that they look like "
                "empty droplets. They play no part in the alignment, and tmtl_novel marks the emptiest. Drop them."
            )
        limit = _SHALLOW_COUNTS if expected.takes_counts else _SHALLOW_LOGS
        if shallow := {name: depth for name, depth in self._depths.items() if 0 < depth < limit}:
            warn(
                f"The {self.noun} is much shallower than the reference{_in_batches(shallow)}: its median cell has "
                f"{min(shallow.values()):.0%} of the reference's total in the same genes. Errors will be larger than "
                "the held-out ones, and intervals too narrow. Drop empty droplets, or use a shallower reference."
            )
        unsure = self.query.genes.by_order & expected.is_feature
        if unsure.sum() > 0.01 * expected.is_feature.sum():
            warn(
                f"Genes of the {self.noun} share a symbol ({sample(expected.genes.names[unsure])}), and were matched "
                "in their order. Give both it and the reference a column var['gene_ids'] to tell them apart."
            )

    @property
    def _padded_anywhere(self) -> np.ndarray:
        return np.any([np.zeros_like(self.query.genes.present), *self._padded.values()], axis=0)

    @cached_property
    def _annotations(self) -> list[pd.DataFrame]:
        """The tables whose rows are the query's cells."""
        query = self.query
        is_in_step = query.data is not query.rna and query.data.obs_names.equals(query.cells)
        return [query.obs, in_memory(query.data.obs)] if is_in_step else [query.obs]

    @cached_property
    def _hashes(self) -> np.ndarray:
        return pd.util.hash_array(self.query.cells.to_numpy(dtype=object), categorize=False)

    def _drawn(
        self, codes: np.ndarray, n_cells: int, droplets: DropletLimit | None
    ) -> Iterator[tuple[sparse.csr_matrix, np.ndarray, np.ndarray]]:
        """For runs of codes, their cells' values and rows one code after another, and each code's number of them.

        The cells are those whose names have the lowest hashes: the same ones in any order, chunks or storage.
        """
        sizes = np.bincount(codes)
        order = np.lexsort((self._hashes, codes)) if sizes.max() > n_cells else np.argsort(codes, kind="stable")
        for run in _read_together(np.split(order, np.cumsum(sizes)[:-1]), n_cells):
            sets = [rows[:n_cells] for rows in run]
            values, kept, shares = self._read(sets, droplets)
            self._droplet_share = max(self._droplet_share, 1 - float(shares.mean()))
            # Where most barcodes are empty, as many more are read as should hold the cells that are wanted.
            wanted = (n_cells / np.where(shares < 0.5, np.maximum(shares, _MIN_CELL_SHARE), 1)).astype(int)
            if any(min(n, len(rows)) > n_cells for n, rows in zip(wanted, run, strict=True)):
                sets = [rows[:n] for n, rows in zip(wanted, run, strict=True)]
                values, kept, _ = self._read(sets, droplets)
            kept = [rows[:n_cells] for rows in kept]
            drawn = np.concatenate(kept)
            yield values[drawn], np.sort(np.concatenate(sets))[drawn], np.array([len(rows) for rows in kept])

    def _read(
        self, sets: list[np.ndarray], droplets: DropletLimit | None
    ) -> tuple[sparse.csr_matrix, list[np.ndarray], np.ndarray]:
        """Sets of barcodes in one pass: their values, each set's rows there that hold a cell, and the share of those.

        A set of nothing but droplets keeps them.
        """
        all_rows = np.sort(np.concatenate(sets))
        values, kept, shares = self.query.read(all_rows), [], []
        n_detected = np.diff(values.indptr)
        for rows in (np.searchsorted(all_rows, own) for own in sets):
            cells = rows if droplets is None else rows[n_detected[rows] >= droplets(n_detected[rows])]
            kept.append(cells if len(cells) else rows)
            shares.append(len(cells) / len(rows))
        return values, kept, np.array(shares)

    def _examined(self, names: tuple[str, ...], values: sparse.csr_matrix, present: np.ndarray) -> BatchSample:
        expected = self.query.expected
        scale = ValueScale.of(values[:: -(-values.shape[0] // _SCALE_CELLS)])
        if expected.depth and scale.lowest >= 0 and scale.depth:
            if expected.detection is not None:
                depth = scale.depth / (expected.depth * expected.share_of(present))
                n_due = expected.detection * min(depth, 1) * (np.diff(values.indptr) > 0).sum()
                present = present & ~padded_genes(np.bincount(values.indices, minlength=len(present)), n_due, present)
            self._depths[names] = scale.depth / (expected.depth * expected.share_of(present))
        if (padded := self.query.genes.present & ~present).any():
            self._padded[names] = padded
        require_same_normalization(scale, expected, present)
        return BatchSample(values, present)


def _in_fixed_order(values: sparse.csr_matrix) -> sparse.csr_matrix:
    """The cells, shuffled by their own values, so that nothing depends on the order in which they came."""
    fingerprints = pd.util.hash_array(values @ np.sqrt(np.arange(2, values.shape[1] + 2)))
    return values[np.argsort(fingerprints)]


def _read_together(rows: list[np.ndarray], n_cells: int) -> Iterator[list[np.ndarray]]:
    """Runs of batches whose samples are read in one pass, and fit in memory together."""
    run: list[np.ndarray] = []
    total = 0
    for own in rows:
        if run and total + min(len(own), n_cells) > _CELLS_READ_TOGETHER:
            yield run
            run, total = [], 0
        run.append(own)
        total += min(len(own), n_cells)
    yield run


def _in_batches(by_batches: Iterable[tuple[str, ...]]) -> str:
    names = list(dict.fromkeys(name for names in by_batches for name in names if name))
    return f" (batch{'es' * (len(names) > 1)} {sample(names, 5)})" if names else ""
