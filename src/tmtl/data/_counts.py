"""Which of an AnnData's matrices holds the counts. Preprocessing, training and prediction all ask here."""

import logging
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from anndata import AnnData
from scipy import sparse

from tmtl._limits import require_memory
from tmtl._text import sample, suggest
from tmtl.data._matrices import Matrix, in_memory, is_dask
from tmtl.data._matrix_view import MatrixView
from tmtl.data._normalization import Kind, Normalization
from tmtl.data.names import feature_types, kind_of

logger = logging.getLogger(__name__)

COUNTS_LAYER = "counts"
PREVIOUS_X = "tmtl_previous_X"  # a layer for values in X that preprocessing would otherwise overwrite

_RAW_NAMES = ("raw", ".raw")  # what `layer=` calls `.raw`, unless a layer has that name
_PLAINLY_COUNTS = re.compile(r"(raw|counts?|(raw|umi|rna)[\W_]?counts?|counts?[\W_]?(raw|umi|rna))", re.IGNORECASE)
_LIKE_COUNTS = re.compile(r"^(?!.*(log|norm|scale)).*(count|raw)", re.IGNORECASE)
# Layers for RNA velocity hold whole numbers too, but of a part of each gene's molecules.
_VELOCITY = re.compile(r"splic|ambiguous|spanning|nascent|mature|intron|exon|velo|^M[su]$", re.IGNORECASE)
_SAMPLED_CELLS, _SAMPLED_RUNS = 200, 10


@dataclass(eq=False)
class Counts:
    """One matrix of a modality. `.raw` has features of its own, so use this `var`."""

    matrix: Matrix
    var: pd.DataFrame
    place: str
    layer: str | None

    @property
    def is_raw(self) -> bool:
        """Whether it is `.raw`."""
        return self.place == ".raw"

    @cached_property
    def is_gene(self) -> np.ndarray:
        """The mask that leaves out any antibodies which stand among genes."""
        types = feature_types(self.var)
        genes = [] if types is None else [name for name in set(types) if kind_of(name) != "prot"]
        return np.isin(types, genes) if types is not None and genes else np.ones(len(self.var), dtype=bool)

    @cached_property
    def sample(self) -> sparse.csr_matrix:
        """The values of a few cells, in the columns of `is_gene`."""
        view = MatrixView(self.matrix, None, self.is_gene)
        is_slow = is_dask(view.base) or getattr(view.base, "format", None) == "csc"  # a row may cost the whole file
        return view[rows_in_runs(view.shape[0], _SAMPLED_CELLS, 1 if is_slow else _SAMPLED_RUNS)]

    @cached_property
    def normalization(self) -> Normalization:
        """What the sample shows to have been done to the counts."""
        return Normalization.of(self.sample)

    @property
    def kind(self) -> Kind:
        """What it holds."""
        return self.normalization.kind


def find_counts(
    adata: AnnData,
    layer: str | None = None,
    *,
    preferred: str | None = None,
    allow_fractional: bool = False,
    allow_normalized: bool = False,
    most_genes: bool = False,
) -> Counts:
    """The first of `candidates` with whole counts, or else with fractional ones, or else the first.

    With `allow_fractional` the two rank alike. With `allow_normalized`, values whose normalisation can be undone come
    third. With `most_genes`, `.raw` wins if it has the same kind of values for more genes, unless another matrix was
    named. Only a few rows are read, and no values are refused: pass each chunk to `check_counts`.
    """
    ranks = {Kind.COUNTS: 0, Kind.FRACTIONAL: 0 if allow_fractional else 1}
    ranks |= {Kind.LOGS: 2, Kind.LINEAR: 2} if allow_normalized else {}
    tried = []
    for found in candidates(adata, layer, preferred):
        tried.append(found)
        if ranks.get(found.kind) == 0:
            break
    best = min(tried, key=lambda found: ranks.get(found.kind, 3))
    if best.layer not in (None, layer) and has_x(adata):
        best = _unless_zero_filled(best, _in_layer(adata, PREVIOUS_X if PREVIOUS_X in adata.layers else None))
    is_named = (best.layer or "X") in (layer, preferred if preferred != COUNTS_LAYER else None)
    raw = wider_raw(adata, best) if most_genes and not is_named else None
    return raw if raw is not None and raw.kind in ranks and raw.kind == best.kind else best


def _unless_zero_filled(found: Counts, in_x: Counts) -> Counts:
    """A join fills a layer with zeros for the samples that lacked it. Their counts may be in X."""
    is_empty = np.diff(found.sample.indptr) == 0
    if not is_empty.any() or in_x.kind != found.kind or in_x.sample.shape != found.sample.shape:
        return found
    if not in_x.sample[is_empty].nnz:
        return found
    message = "%s is all zero for some cells that have counts in %s, as after a join. So the latter is read."
    logger.warning(message, found.place, in_x.place)
    return in_x


def zero_filled_advice(place: str) -> str:
    """What to add to a message about cells without counts in this matrix."""
    if not place.startswith("layers["):
        return ""
    return (
        f" They were looked for in {place}, which a join fills with zeros for the samples that lack that layer. "
        "If so, give every sample the layer before joining them, or pass layer='X'. If not, drop those cells."
    )


def wider_raw(adata: AnnData, found: Counts) -> Counts | None:
    """`.raw`, if it has more genes than `found`, and under the same names."""
    if found.is_raw or adata.raw is None or adata.raw.n_vars <= len(found.var) or (raw := _in_raw(adata)) is None:
        return None
    is_wider = raw.is_gene.sum() > found.is_gene.sum() and found.var.index.isin(raw.var.index).mean() > 0.5
    return raw if is_wider else None


def find_values(
    adata: AnnData, layer: str | None, *, are_counts: bool, allow_fractional: bool, most_genes: bool = False
) -> Counts:
    """A modality's counts, or else the values that the user normalised."""
    if are_counts:
        return find_counts(adata, layer, allow_fractional=allow_fractional, most_genes=most_genes)
    return next(candidates(adata, layer, counts=False))


def candidates(
    adata: AnnData, layer: str | None, preferred: str | None = None, *, counts: bool = True
) -> Iterator[Counts]:
    """The `layer` if it exists. Otherwise the `preferred` one, "counts", X, the layers named like counts, and `.raw`.

    Any other layer may hold counts of something else, so the user must name it. Without `counts`, the layers of
    counts are left out too.
    """
    layers, x = layer_names(adata), [None] if has_x(adata) else []
    if layer in layers:
        yield _in_layer(adata, layer)
        return
    if layer in _RAW_NAMES and (raw := _in_raw(adata, layer)) is not None:
        yield raw
        return
    names = [*(x if layer == "X" else []), *(name for name in [preferred] if name in layers)]
    if counts:
        plain = sorted(filter(_PLAINLY_COUNTS.fullmatch, layers))
        alike = [name for name in _not_velocity(layers) if _LIKE_COUNTS.search(name) and name not in plain]
        usual = [COUNTS_LAYER, None, PREVIOUS_X, *plain, *(alike if len(alike) == 1 else [])]
        names += [name for name in usual if name in layers or name in x]
    yield from (_in_layer(adata, name) for name in dict.fromkeys([*names, *x]))
    if (raw := _in_raw(adata)) is not None:
        yield raw
    elif not names and not x:
        offered = _not_velocity(layers)
        raise ValueError(
            f"X is empty. Pass layer= to name the layer to use: {sample(offered, 10)}."
            if offered or not layers
            else f"X is empty, and the layers ({sample(layers)}) each hold a part of the counts. Put their sum in X."
        )


def other_layers(adata: AnnData, found: Counts) -> Iterator[Counts]:
    """The layers that an error may offer in place of `found`."""
    return (_in_layer(adata, name) for name in _not_velocity(layer_names(adata)) if name != found.layer)


def layer_choices(*modalities: AnnData) -> list[str]:
    """What `layer=` may be."""
    raw = _RAW_NAMES if any(adata.raw is not None for adata in modalities) else ()
    return [*(name for adata in modalities for name in layer_names(adata)), *raw, "X"]


def layer_names(adata: AnnData) -> list[str]:
    """The named layers; anndata 0.13 also lists X, as None."""
    return [name for name in adata.layers if name is not None]


def require_layer(layers: Collection[str], layer: str | None) -> None:
    """Refuse a layer that does not exist."""
    if layer is not None and layer not in layers:
        raise KeyError(f"layer={layer!r} is not a layer of the data. {suggest(layer, layers)}")


def has_x(adata: AnnData) -> bool:
    """Whether there is an X, without loading it."""
    try:
        return (matrix_of(adata, None) if adata.isbacked and adata.is_view else adata.X) is not None
    except KeyError:  # a backed file without one
        return False


def matrix_of(adata: AnnData, layer: str | None) -> Matrix:
    """A layer, or X for None, in a format whose rows are quick to slice."""
    if layer is None and adata.isbacked and adata.is_view and hasattr(adata, "_adata_ref"):
        return MatrixView(adata._adata_ref.X, adata._oidx, adata._vidx)  # its `.X` would load all its cells
    return _by_rows(adata.X if layer is None else adata.layers[layer])


def rows_in_runs(n_rows: int, n_wanted: int, n_runs: int) -> np.ndarray:
    """Up to `n_wanted` rows in evenly spaced runs, which a file gives quickly."""
    if n_rows <= n_wanted:
        return np.arange(n_rows)
    length = n_wanted // n_runs
    return (np.linspace(0, n_rows - length, n_runs).astype(int)[:, None] + np.arange(length)).ravel()


def _in_layer(adata: AnnData, layer: str | None) -> Counts:
    return Counts(matrix_of(adata, layer), in_memory(adata.var), "X" if layer is None else f"layers[{layer!r}]", layer)


def _in_raw(adata: AnnData, name: str | None = None) -> Counts | None:
    matrix = None if adata.raw is None else adata.raw.X
    return None if matrix is None else Counts(_by_rows(matrix), in_memory(adata.raw.var), ".raw", name)


def _not_velocity(layers: Iterable[str]) -> list[str]:
    return [name for name in layers if not _VELOCITY.search(name)]


def _by_rows(matrix: Matrix) -> Matrix:
    if getattr(matrix, "format", None) == "csc" and hasattr(matrix, "to_memory"):  # anndata would read it all each time
        remedy = "Store it as CSR, or pass the file to `tmtl predict`, which streams it."
        require_memory(16 * matrix.group["data"].shape[0], "Reading a backed CSC matrix", remedy)
        matrix = matrix.to_memory()
    return matrix.tocsr() if sparse.issparse(matrix) else matrix
