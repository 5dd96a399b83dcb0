"""Seurat and SingleCellExperiment objects as AnnData or MuData."""

import logging
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData
from scipy import sparse

from tmtl._limits import require_memory
from tmtl._text import sample, warn, words_of
from tmtl.data import build_mudata, labels_as_text, split, with_distinct_names
from tmtl.data.names import feature_types, kind_of, kinds_of, may_mean_proteins, unique_names
from tmtl.io._delimited import CELL_HEADER
from tmtl.io._files import InputError
from tmtl.io._r_tables import as_column, as_table, readable_columns
from tmtl.io._r_values import NotInFile, RValue

logger = logging.getLogger(__name__)

# Given the list that Read10X returns, Seurat 5 makes one assay with a layer for each of these.
_TYPED_LAYER = re.compile(
    r"[a-z.]+\.(Gene Expression|(?:Antibody|Multiplexing|CRISPR Guide|Antigen) Capture|Custom|Peaks)(?:\.|$)"
)
_OTHER_MODALITY = re.compile(
    r"(hto|hash|hashtag|cmo|peak|guide|sgrna|grna|gdo|prediction)s?"
    r"|hashing|multiplex(ing)?|(sc|sn)?atac(seq)?|crispr|unspliced|ambiguous|predicted",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class _Assay:
    """One modality, before its matrix is converted."""

    n_features: int
    has_counts: bool
    read: Callable[[], AnnData]
    is_corrected: bool = False


def is_experiment(value: RValue) -> bool:
    """Whether it is a Seurat object, one of its assays, a SummarizedExperiment, or of a class that extends these."""
    is_assay = value["key"] and (value["layers"] or value["counts"])
    return value.type == "S4" and bool(value["assays"] or is_assay or _is_seurat_2(value))


def _is_seurat_2(value: RValue) -> bool:
    return bool(value["cell.names"] and (value["raw.data"] or value["data"]))


def cells_of(experiment: RValue) -> list[str]:
    """The names of an experiment's cells."""
    if experiment["colData"]:
        return list(_named_cells(readable_columns(experiment["colData"])[0]).index)
    named = experiment["meta.data"]["row.names"] if experiment["assays"] else experiment["cell.names"]
    return named.texts() or experiment["cells"].dimnames()[0] or experiment["counts"].dimnames()[1]


def read_experiment(value: RValue, path: Path) -> AnnData | MuData:
    """The counts of each assay, with the cells' annotations and embeddings. One assay alone gives an AnnData."""
    if value["colData"]:
        obs = _named_cells(as_table(value["colData"]))
        assays = _experiment_assays(value, obs.index)
        stored = (value["reducedDims"] or value["int_colData"].entry("reducedDims")).entries()
        embeddings = {name: (matrix, obs.index) for name, matrix in stored.items()}
    else:
        if _is_seurat_2(value):
            cells = _index(value["cell.names"].texts())
            obs = _seurat_obs(value["meta.data"] or value["data.info"], value["ident"]).reindex(cells)
            assays = dict(_seurat_2_assays({"RNA": value} | value["assay"].entries(), cells))
        else:
            obs = _seurat_obs(value["meta.data"], value["active.ident"]) if value["assays"] else None
            named = value["assays"].entries() or {"RNA": value}
            assays = dict(found for name, assay in named.items() for found in _seurat_assays(name, assay))
        reductions = (value["reductions"] or value["dr"]).entries()
        stored = {name: reduction["cell.embeddings"] for name, reduction in reductions.items()}
        embeddings = {name: (matrix, pd.Index(matrix.dimnames()[0])) for name, matrix in stored.items()}
    modalities = _read_modalities(assays, path)
    first = next(iter(modalities.values()))
    for name, (matrix, cells) in embeddings.items():
        if matrix.type == "REAL" and matrix.is_matrix:
            is_same = cells.equals(first.obs_names)
            rows = np.arange(len(cells)) if is_same else cells.get_indexer(first.obs_names)
            if (rows >= 0).all():
                first.obsm[f"X_{name.lower().replace('/', '_')}"] = matrix.transposed().toarray().T[rows]
    if obs is None:
        return first
    if len(modalities) == 1:
        first.obs = obs if obs.index.equals(first.obs_names) else obs.reindex(first.obs_names)
        return first
    if "prot" not in modalities and "prot" in kinds_of(feature_types(first.var)):
        modalities |= split(first)
    for adata in modalities.values():
        adata.var_names = unique_names(adata.var_names)
    if "rna" in modalities and all(adata.obs_names.equals(obs.index) for adata in modalities.values()):
        return with_distinct_names(modalities, obs, str(path), None)
    return build_mudata(modalities, obs)


def _read_modalities(assays: dict[str, _Assay], path: Path) -> dict[str, AnnData]:
    """The RNA, the proteins, and the other assays that have counts of their own."""
    proteins = [name for name in assays if kind_of(name) == "prot"] or list(filter(may_mean_proteins, assays))
    proteins = proteins or [name for name in assays if "prot" in kinds_in(name) and assays[name].has_counts]

    def fitness(name: str) -> tuple[int, ...]:
        assay = assays[name]
        return kind_of(name) == "rna", assay.has_counts, not assay.is_corrected, name != "spliced"

    others = sorted((name for name in assays if name not in proteins), key=lambda name: -assays[name].n_features)
    rna = max((name for name in others if not _names_other_modality(name)), key=fitness, default=None)
    names = {} if rna is None else {rna: "rna"}
    names |= {name: "prot" if len(proteins) == 1 else name for name in proteins}
    if not names:
        raise InputError(f"{path} has no assay of RNA or antibodies. Its assays with values: {sample(assays, 10)}.")
    if rna is not None and assays[rna].is_corrected:
        warn(f"{path} has no assay of raw RNA counts, so the counts that SCTransform corrected, in {rna!r}, are read.")
    modalities = {}
    for name, modality in names.items():
        try:
            modalities[modality] = assays[name].read()
        except NotInFile as error:
            raise InputError(
                f"In {path}, the assay {name!r} is {error}. In R, bring the counts into memory with "
                "as(counts, 'dgCMatrix') and save the object again. For a large one, pass the .h5 or .h5ad file "
                "that it came from, or write one with BPCells::write_matrix_10x_hdf5 or zellkonverter::writeH5AD."
            ) from None
    for name in others:
        if name != rna and assays[name].has_counts and not assays[name].is_corrected and not kind_of(name):
            with suppress(NotInFile):
                modalities[name.replace("/", "_")] = assays[name].read()
    logger.info("Reading the assays %s of %s.", sample(names), path)
    return modalities


def kinds_in(name: str) -> set[str]:
    """Which of "rna" and "prot" the words of a name such as `adt_raw` or `rnaCounts` stand for."""
    return {kind for word in (name, *words_of(name)) if (kind := "prot" if may_mean_proteins(word) else kind_of(word))}


def _names_other_modality(name: str) -> bool:
    return any(map(_OTHER_MODALITY.fullmatch, (name, *words_of(name))))


def _annotated(matrix: sparse.csr_matrix, cells: pd.Index, features: pd.Index, var: pd.DataFrame) -> AnnData:
    if len(var) != len(features):
        var = var.reindex(features)
    return AnnData(matrix, obs=pd.DataFrame(index=cells), var=var.set_axis(features))


def _index(names: list[str]) -> pd.Index:
    return pd.Index(names, dtype=object)


def _seurat_obs(meta_data: RValue, idents: RValue) -> pd.DataFrame:
    """`meta.data`, and `Idents` as "ident" if no column holds them: RenameIdents changes no column."""
    obs = as_table(meta_data)
    if "ident" not in obs and obs.index.equals(_index(idents["names"].texts())):
        labels = pd.Series(as_column(idents), obs.index)
        texts = labels_as_text(labels)
        if not any((labels_as_text(column) == texts).all() for _, column in obs.select_dtypes("category").items()):
            obs["ident"] = labels
    return obs


def _seurat_assays(name: str, assay: RValue) -> Iterator[tuple[str, _Assay]]:
    if assay["layers"]:
        for own_name, layers in _layers_by_modality(name, assay).items():
            counts, data = ({k: layers[k] for k in layers if k.split(".")[0] == stem} for stem in ("counts", "data"))
            if chosen := counts or data:
                read = partial(_joined_layers, own_name, assay, chosen)
                yield own_name, _Assay(assay["features"].shape[0], bool(counts), read)
        return
    # A slot that was never filled holds a matrix of no rows.
    slot = next((slot for slot in ("counts", "data") if assay[slot] and 0 not in assay[slot].shape), None)
    if slot is not None:
        features, cells = map(_index, assay[slot].dimnames())

        def read_slot() -> AnnData:
            return _annotated(assay[slot].transposed(), cells, features, as_table(assay["meta.features"]))

        yield name, _Assay(len(features), slot == "counts", read_slot, "SCTAssay" in assay.classes or name == "SCT")


def _seurat_2_assays(assays: dict[str, RValue], cells: pd.Index) -> Iterator[tuple[str, _Assay]]:
    for name, assay in assays.items():
        if slot := next((slot for slot in ("raw.data", "data") if assay[slot].is_matrix or assay[slot].is_table), None):
            n_features = len(assay[slot].dimnames()[0] or assay[slot]["row.names"].texts())
            yield name, _Assay(n_features, slot == "raw.data", partial(_kept_cells, assay[slot], cells))


def _kept_cells(values: RValue, cells: pd.Index) -> AnnData:
    """Seurat 2 leaves in `raw.data` the cells that it has filtered out."""
    if values.is_table:
        table = as_table(values)
        matrix = sparse.csr_matrix(table.to_numpy(np.float32).T)
        features, columns = table.index, table.columns
    else:
        matrix = values.transposed()
        features, columns = map(_index, values.dimnames())
    if matrix.shape != (len(columns), len(features)):
        raise ValueError("a matrix does not fit its names")
    kept = cells[cells.isin(columns)]
    return _annotated(matrix[columns.get_indexer(kept)], kept, features, pd.DataFrame())


def _layers_by_modality(name: str, assay: RValue) -> dict[str, dict[str, RValue]]:
    """A layer's name ends in a type of feature, or in a sample's name. Types share their cells, and samples do not."""
    layers = assay["layers"].entries()
    groups: dict[str, dict[str, RValue]] = defaultdict(dict)
    for layer, matrix in layers.items():
        groups[typed[1] if (typed := _TYPED_LAYER.match(layer)) else name][layer] = matrix
    cells = _membership(assay["cells"])
    n_groups = sum(cells[list(group)].any(axis=1).to_numpy() for key, group in groups.items() if key != name)
    return groups if np.any(n_groups > 1) else {name: layers}


def _membership(table: RValue) -> pd.DataFrame:
    """Which cells, or which features, each layer has."""
    return pd.DataFrame(table.numbers().reshape(table.shape, order="F") == 1, *map(_index, table.dimnames()))


def _joined_layers(name: str, assay: RValue, layers: dict[str, RValue]) -> AnnData:
    """What JoinLayers gives. A cell that is in several layers is taken from the first."""
    cells = _membership(assay["cells"])
    features = _membership(assay["features"])
    is_taken, is_present = np.zeros(len(cells), bool), features[list(layers)].any(axis=1).to_numpy()
    blocks, positions = [], []
    for layer in sorted(layers, key=lambda layer: "." in layer):
        rows, columns = np.flatnonzero(cells[layer]), np.flatnonzero(features[layer].to_numpy()[is_present])
        if not (is_new := ~is_taken[rows]).any():
            continue
        block = layers[layer].transposed()
        if block.shape != (len(rows), len(columns)):
            raise ValueError(f"the layer {layer} does not fit its assay's names")
        if len(columns) < is_present.sum():
            block = sparse.csr_matrix((block.data, columns[block.indices], block.indptr), (len(rows), is_present.sum()))
            if "prot" in kinds_in(name):
                absent = sample(features.index[is_present & ~features[layer].to_numpy()])
                warn(f"The layer {layer!r} of {name!r} lacks {absent}, which are read as zeros.", kind="layers")
        blocks.append(block if is_new.all() else block[is_new])
        positions.append(rows[is_new])
        is_taken[rows] = True
    if not is_taken.all():
        warn(f"{(~is_taken).sum()} cells of the assay {name!r} are in none of its layers {sample(layers)}.")
    if blocks[1:]:
        remedy = "Call JoinLayers in R, and save the object again."
        require_memory(16 * sum(block.nnz for block in blocks), f"Joining the layers of {name!r}", remedy)
    matrix, order = sparse.vstack(blocks, format="csr") if blocks[1:] else blocks[0], np.concatenate(positions)
    var = as_table(assay["meta.data"])
    var = var[is_present] if len(var) == len(features) else var[[]]
    matrix = matrix if (np.diff(order) > 0).all() else matrix[np.argsort(order)]
    return _annotated(matrix, cells.index[is_taken], features.index[is_present], var)


def _named_cells(obs: pd.DataFrame) -> pd.DataFrame:
    """DropletUtils::read10xCounts leaves the cells without names, and their barcodes in a column."""
    if not isinstance(obs.index, pd.RangeIndex):
        return obs
    names = next((obs[name] for name in obs if CELL_HEADER.fullmatch(name)), obs.index + 1)
    return obs.set_axis(_index([str(name) for name in names]))


def _experiment_assays(experiment: RValue, cells: pd.Index) -> dict[str, _Assay]:
    parts = {name: part["se"] for name, part in experiment["int_colData"].entry("altExps").entries().items()}
    unnamed = "ADT" if any(kind_of(name) == "rna" for name in parts) else "RNA"
    main = next(iter(experiment["int_metadata"].entry("mainExpName").texts()), unnamed)
    assays = {}
    for name, part in ({main: experiment} | parts).items():
        if matrices := _list_of_matrices(part["assays"]).entries():
            ranges = part["rowRanges"]
            features = (part["NAMES"] or ranges["partitioning"]["NAMES"] or ranges["ranges"]["NAMES"]).texts()
            var = as_table((ranges or part)["elementMetadata"])
            read = partial(_experiment_values, matrices, cells, _index(features), var)
            assays[name] = _Assay(len(var), "counts" in matrices, read)
    return assays


def _list_of_matrices(assays: RValue) -> RValue:
    """A slot since Bioconductor 3.10. Before that, it is a field of an environment, and hidden if it has a type."""
    # An environment that was given to `new` without a name is kept only among the arguments of that call.
    given = assays[".xData"].enclosure.entry("args").entry("1")
    return assays["data"] or assays.entry(".->data") or assays.entry("data") or given.entry("data")


def _experiment_values(matrices: dict[str, RValue], cells: pd.Index, features: pd.Index, var: pd.DataFrame) -> AnnData:
    """The assay "counts", or else the first, in X. The others that may be counts are layers."""
    main = "counts" if "counts" in matrices else next(iter(matrices))
    features = features if len(features) else _index([str(number + 1) for number in range(len(var))])
    adata = _annotated(matrices[main].transposed(), cells, features, var)
    for name, matrix in matrices.items():
        if name != main and matrix.is_matrix and not re.search("(?<![a-z])log|norm|scale", name):
            with suppress(NotInFile):
                adata.layers[name.replace("/", "_")] = matrix.transposed()
    return adata
