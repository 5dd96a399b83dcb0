"""From a file of RNA and a file of proteins, or from a file for each sample, to a MuData."""

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData, concat
from mudata import MuData
from scipy import sparse

from tmtl._text import sample
from tmtl.data import (
    GEX_ONLY_HINT,
    as_csr,
    as_mudata,
    build_mudata,
    colors_of,
    find_modality,
    is_on_disk,
    labels_as_text,
    layer_names,
    match_cells,
    protein_obsm_keys,
    split,
    take_part,
    with_distinct_names,
)
from tmtl.data.names import MAX_PANEL, declared_types, feature_types, kind_of, kinds_of, unique_names
from tmtl.io._files import InputError
from tmtl.io._label_table import add_labels

logger = logging.getLogger(__name__)

_ORDER = "Pass the RNA file first, and the protein file second."
_SAMPLE_CELLS = 500


def join_files(
    contents: Sequence[AnnData | MuData],
    paths: Sequence[Path],
    labels: Path | None,
    encoding: str | None,
    batch_key: str | None,
) -> MuData:
    """The cells that both hold. Their annotations move to `.obs`, except those on which the two disagree."""
    rna, prot = _rna_of(contents[0], paths[0], contents[1].var_names), _proteins_of(contents[1], paths[1])
    _require_two_modalities(rna, prot, paths)
    rows = match_cells({"the RNA file": rna.obs, "the protein file": prot.obs}, batch_key)
    kept = np.flatnonzero(rows >= 0)
    if len(kept) < max(rna.n_obs, prot.n_obs):
        only = (rna.n_obs - len(kept), prot.n_obs - len(kept))
        message = "Dropped %d cells that are in only one file (%d RNA, %d protein); %d remain."
        logger.warning(message, sum(only), *only, len(kept))
    rna, prot = _rows_of(rna, kept), _rows_of(prot, rows[kept])
    prot.obs_names = rna.obs_names

    in_both = rna.obs.columns.intersection(prot.obs.columns)
    disputed = [name for name in in_both if (labels_as_text(rna.obs[name]) != labels_as_text(prot.obs[name])).any()]
    parts = rna.obs.drop(columns=disputed), prot.obs.drop(columns=in_both)
    cells = AnnData(obs=pd.concat([part.reset_index(drop=True) for part in parts], axis=1).set_axis(rna.obs_names))
    if labels is not None:  # before the cells are named, since the batches may be among the labels
        added = add_labels(cells, labels, encoding, batch_key)
        disputed = [name for name in disputed if name not in added]
    rna.obs, prot.obs = rna.obs[disputed].copy(), prot.obs[disputed].copy()
    return with_distinct_names({"rna": rna, "prot": prot}, cells.obs, "the RNA file", batch_key)


def join_samples(
    contents: Sequence[AnnData | MuData], paths: Sequence[Path], annotations: Sequence[Mapping[str, object]]
) -> MuData:
    """The cells of files that have the same features. Each name ends in its file's number, as Cell Ranger's do."""
    samples = [data if isinstance(data, MuData) else as_mudata(data, needs_proteins=False) for data in contents]
    features = [{name: set(adata.var_names) for name, adata in mdata.mod.items()} for mdata in samples]
    if odd := [path for path, own in zip(paths, features, strict=True) if own != features[0]]:
        raise InputError(f"{odd[0]} has other features than {paths[0]}. Give each of the two a manifest of its own.")
    numbers = [str(number) for number in range(1, len(samples) + 1)]
    modalities = {
        name: concat([mdata.mod[name] for mdata in samples], keys=numbers, index_unique="-", merge="same")
        for name in samples[0].mod
    }
    tables = [
        mdata.obs.assign(**columns).set_axis(mdata.obs_names + f"-{number}")
        for mdata, columns, number in zip(samples, annotations, numbers, strict=True)
    ]
    obs = pd.concat(tables)
    texts = [name for name in obs if pd.api.types.is_string_dtype(obs[name].dtype)]
    return build_mudata(modalities, obs.astype(dict.fromkeys(texts, "category")))


def _rows_of(adata: AnnData, rows: np.ndarray) -> AnnData:
    if np.array_equal(rows, np.arange(adata.n_obs)):
        return adata
    return take_part(adata, rows) if is_on_disk(adata) else adata[rows].copy()


def _modality_of(mdata: MuData, kind: str) -> AnnData:
    """One modality, with all the annotations of its cells."""
    adata = mdata.mod[find_modality(list(mdata.mod), kind, None)]
    in_step = adata.obs_names.equals(mdata.obs_names)
    for name in mdata.obs.columns.difference(adata.obs.columns):
        adata.obs[name] = mdata.obs[name].array if in_step else mdata.obs[name].reindex(adata.obs_names)
    adata.uns = colors_of(mdata.uns) | dict(adata.uns)
    return adata


def _whole(adata: AnnData) -> AnnData:
    adata.var_names = unique_names(adata.var_names)
    return adata


def _rna_of(data: AnnData | MuData, path: Path, proteins: pd.Index) -> AnnData:
    if isinstance(data, MuData):
        return _modality_of(data, "rna")
    types = feature_types(data.var)
    if types is None or (len(set(types)) == 1 and kinds_of(types) != {"prot"}):
        return _whole(data)
    if "rna" not in kinds_of(types):
        raise InputError(f"{path} has only features of type {sample(sorted(set(types)))}. {_ORDER}")
    declared = declared_types(data.var)
    if "prot" in kinds_of(types) and (declared is None or kinds_of(declared[types != declared]) == {"rna"}):
        names = data.var_names[[kind_of(name) == "prot" for name in types]]
        if 2 * len(names) > data.n_vars:
            raise InputError(f"{path} holds antibodies, such as {sample(names)}. {_ORDER}")
        if len(shared := names.intersection(proteins)):
            raise InputError(
                f"{path} holds the protein file's {sample(shared)} among its genes, so they would predict themselves. "
                "Pass it alone, or set their var['feature_types'] to 'Antibody Capture'."
            )
        logger.warning(
            "%s holds %d antibodies among its genes, which are left out: %s.", path, len(names), sample(names)
        )
    return split(data)["rna"]


def _proteins_of(data: AnnData | MuData, path: Path) -> AnnData:
    if isinstance(data, MuData):
        return _modality_of(data, "prot")
    declared, types = declared_types(data.var), feature_types(data.var)
    n_antibodies = 0 if types is None else sum(kind_of(name) == "prot" for name in types)
    if declared is None:  # a panel in which only some names show it, or antibodies among many genes
        return split(data)["prot"] if n_antibodies and data.n_vars > MAX_PANEL else _whole(data)
    if len(set(declared)) == 1 and kinds_of(declared) != {"rna"}:
        return _whole(data)
    # Tools that count antibodies as if they were genes type them so.
    is_panel = 2 * n_antibodies > data.n_vars or (not n_antibodies and data.n_vars <= MAX_PANEL)
    if is_panel and kinds_of(declared) == {"rna"} and not protein_obsm_keys(list(data.obsm)):
        return _whole(data)
    modalities = split(data)
    if "prot" not in modalities:
        raise InputError(f"{path} has only features of type {sample(sorted(set(declared)))}. {_ORDER} {GEX_ONLY_HINT}")
    return modalities["prot"]


def _require_two_modalities(rna: AnnData, prot: AnnData, paths: Sequence[Path]) -> None:
    """Refuse one matrix given twice, and files that are plainly in the wrong order."""
    if "prot" in kinds_of(declared_types(prot.var)):
        return
    values = [_first_rows(adata) for adata in (rna, prot)]
    if rna.var_names.equals(prot.var_names) and values[0].shape == values[1].shape and not (values[0] != values[1]).nnz:
        what = "is given" if paths[0].samefile(paths[1]) else f"and {paths[1]} hold the same matrix, which is given"
        raise InputError(
            f"{paths[0]} {what} for both the RNA and the proteins, so each protein would predict itself. {_ORDER}"
        )
    if prot.n_vars > rna.n_vars:
        # Antibodies are fewer than genes, and found in most cells.
        detected = [matrix.nnz / max(1, matrix.shape[0] * matrix.shape[1]) for matrix in values]
        if prot.n_vars > MAX_PANEL or (prot.n_vars > 2 * rna.n_vars and prot.n_vars > 20 and detected[0] > detected[1]):
            raise InputError(
                f"The files look swapped: {paths[0]} has {rna.n_vars} features, such as {sample(rna.var_names)}, and "
                f"{paths[1]} has {prot.n_vars}, such as {sample(prot.var_names)}. {_ORDER} If they are in order, set "
                "the proteins' var['feature_types'] to 'Antibody Capture'."
            )


def _first_rows(adata: AnnData) -> sparse.csr_matrix:
    matrices = [adata.layers[name] for name in layer_names(adata) if name == "counts"] + [adata.X]
    matrices += [adata.layers[name] for name in layer_names(adata)]
    matrix = next((matrix for matrix in matrices if matrix is not None), np.zeros((0, adata.n_vars)))
    return as_csr(matrix[: min(_SAMPLE_CELLS, matrix.shape[0])])
