"""From one AnnData with both RNA and proteins to a MuData."""

import logging
import re

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._text import sample, suggest
from tmtl.data._barcodes import BARCODE_KEY, batch_column, distinct_names
from tmtl.data._counts import layer_names
from tmtl.data._matrices import in_memory
from tmtl.data._matrix_view import MatrixView
from tmtl.data._mudata import build_mudata, colors_of, no_pulling, take_part
from tmtl.data._resolve import GEX_ONLY_HINT
from tmtl.data.names import declared_types, feature_types, kind_of, kinds_of, unique_names

logger = logging.getLogger(__name__)


def from_anndata(adata: AnnData, *, prot_obsm_key: str | None = None) -> MuData:
    """Split an AnnData that holds both RNA and proteins into a MuData.

    The proteins are found by ``var["feature_types"]`` (``Antibody Capture`` or ``ADT``), or else in ``obsm``, as
    scvi-tools stores them. Failing both, they are the features of type ``Custom``, or those named like antibodies
    (``CD3_TotalSeqB``). Feature names are made unique after the split, so a gene and its protein keep their name.
    Barcodes that repeat between batches get their batch's name, and are kept in ``.obs["tmtl_barcode"]``.

    Parameters
    ----------
    adata
        It is left unchanged.
    prot_obsm_key
        The entry of ``obsm`` that holds the proteins, if it is not called ``protein_expression``,
        ``protein_counts``, ``protein`` or ``ADT``.

    Returns
    -------
    The modalities ``"rna"`` and ``"prot"``, and one for each further feature type, each with its part of ``X`` and
    of the layers. The cells' annotations are in ``.obs``. Embeddings, graphs and ``uns`` stay with the RNA.

    Examples
    --------
    >>> import anndata, numpy as np, pandas as pd, tmtl.sc as ts
    >>> var = pd.DataFrame({"feature_types": ["GEX", "GEX", "ADT"]}, index=["CD3E", "MS4A1", "CD3"])
    >>> mdata = ts.from_anndata(anndata.AnnData(np.ones((5, 3)), var=var))
    >>> list(mdata["rna"].var_names), list(mdata["prot"].var_names)
    (['CD3E', 'MS4A1'], ['CD3'])
    """
    _require_anndata(adata)
    if is_on_disk(adata):
        return view_as_mudata(adata, prot_obsm_key)
    with no_pulling():
        is_lazy = adata.isbacked or not isinstance(adata.obs, pd.DataFrame)
        return as_mudata(adata.to_memory() if is_lazy else adata, prot_obsm_key)


def view_as_mudata(
    adata: AnnData, prot_obsm_key: str | None = None, *, batch_key: str | None = None, prot_mod: str | None = None
) -> MuData:
    """Like `from_anndata`, but no matrix is read or copied: X, the layers and `.raw` are `MatrixView`s."""
    _require_anndata(adata)
    return as_mudata(take_part(adata), prot_obsm_key, batch_key=batch_key, prot_mod=prot_mod)


def _require_anndata(adata: object) -> None:
    if not isinstance(adata, AnnData):
        raise TypeError(f"Expected an AnnData, not {type(adata).__name__}. For a file, use ts.read.")


def is_on_disk(adata: AnnData) -> bool:
    """Whether its matrices are `MatrixView`s, which anndata cannot subset."""
    if adata.isbacked or adata.is_view:
        return False
    return any(isinstance(matrix, MatrixView) for matrix in (adata.X, *adata.layers.values()))


def as_mudata(
    adata: AnnData,
    prot_obsm_key: str | None = None,
    *,
    batch_key: str | None = None,
    prot_mod: str | None = None,
    needs_proteins: bool = True,
) -> MuData:
    """Split `adata`. With `prot_mod`, the features of that type may stand for the proteins."""
    with no_pulling():
        modalities = split(adata, prot_obsm_key)
        has_proteins = "prot" in modalities or prot_mod in modalities
        if needs_proteins and not has_proteins:
            raise ValueError(_no_antibodies(adata))
        if "rna" not in modalities:
            raise ValueError("The data holds no RNA features. Pass the RNA file first, and the protein file second.")
        for modality in modalities.values():
            modality.obs = modality.obs[[]]
        obs = adata.obs
        if not has_proteins and not obs.index.is_unique and batch_column(obs, batch_key) is None:
            obs = _with_numbered_repeats(obs)
            for modality in modalities.values():
                modality.obs_names = obs.index
        return with_distinct_names(modalities, obs, "the AnnData", batch_key)


def _with_numbered_repeats(obs: pd.DataFrame) -> pd.DataFrame:
    """Cells of RNA alone are matched with nothing, so their barcodes may repeat. A MuData's names may not."""
    message = "%d barcodes repeat, and were numbered. obs[%r] has them as they were."
    logger.warning(message, obs.index.duplicated().sum(), BARCODE_KEY)
    return obs.assign(**{BARCODE_KEY: obs.index}).set_axis(unique_names(obs.index))


def with_distinct_names(modalities: dict[str, AnnData], obs: pd.DataFrame, place: str, batch_key: str | None) -> MuData:
    """A MuData of modalities that all have the rows of `obs`. They are renamed in place where barcodes repeat."""
    if not obs.index.is_unique:
        names = distinct_names(obs, place, batch_key)
        obs = obs.assign(**{BARCODE_KEY: obs.index}).set_axis(names)
        for modality in modalities.values():
            modality.obs_names = names
    return build_mudata(modalities, obs, uns=colors_of(modalities["rna"].uns))


def _no_antibodies(adata: AnnData) -> str:
    types = declared_types(adata.var)
    if types is None:
        found = (
            "it has no var['feature_types'], and none in obsm. anndata.concat drops that column unless it is given "
            "merge='same'."
        )
    else:
        found = (
            f"its features are of type {sample(sorted(set(types)), 5)}, and obsm has none. If some are antibodies, "
            "set their var['feature_types'] to 'Antibody Capture'."
        )
    return (
        f"The data holds no antibodies: {found} {GEX_ONLY_HINT} If the proteins are in a file of their own, pass both "
        "files; if they are in obsm, use ts.from_anndata(adata, prot_obsm_key=)."
    )


def protein_obsm_keys(keys: list[str]) -> list[str]:
    """The entries of `obsm` that are named like proteins."""
    return [key for key in keys if kind_of(key.removesuffix("_counts")) == "prot"]


def split(adata: AnnData, prot_obsm_key: str | None = None) -> dict[str, AnnData]:
    """One AnnData for each type of feature, and for the proteins in `obsm`."""
    names, is_declared = _modality_names(adata.var), "prot" in kinds_of(declared_types(adata.var))
    modalities = {}
    for name in sorted(set(names.tolist()), key=lambda name: (name != "rna", name != "prot", name)):
        modalities[name] = _features_of(adata, names == name, is_rna=name == "rna")
        _set_raw(modalities[name], adata, name, others=adata.var_names[names != name])

    found = [] if is_declared else protein_obsm_keys(list(adata.obsm))
    if prot_obsm_key is None and len(found) > 1:
        raise ValueError(
            f"Several entries of obsm could be the proteins: {sample(found)}. "
            "Choose with ts.from_anndata(adata, prot_obsm_key=), or keep only one in the file."
        )
    if key := prot_obsm_key or next(iter(found), None):
        if "prot" in modalities and not is_declared:
            modalities["custom"] = modalities["prot"]
        modalities["prot"] = _from_obsm(adata, key)
        if "rna" in modalities:
            del modalities["rna"].obsm[key]
    elif "prot" in modalities and not is_declared:
        guessed = modalities["prot"].var_names
        logger.info("No feature is typed as an antibody; took %d for antibodies: %s.", len(guessed), sample(guessed, 5))
    for modality in modalities.values():
        modality.var_names = unique_names(modality.var_names)
    return modalities


def _modality_names(var: pd.DataFrame) -> np.ndarray:
    types = feature_types(var)
    if types is None:
        return np.full(len(var), "rna")
    distinct, codes = np.unique(types, return_inverse=True)
    return np.array([_modality_name(name) for name in distinct], dtype=str)[codes]


def _features_of(adata: AnnData, mask: np.ndarray, *, is_rna: bool) -> AnnData:
    """Only the RNA keeps the embeddings, graphs and `uns`."""
    on_disk = is_on_disk(adata)
    part = take_part(adata, None, mask) if on_disk else adata[:, mask]
    if is_rna:
        return part if on_disk else part.copy()
    values = {name: part.X if name is None else part.layers[name] for name in (None, *layer_names(part))}
    values = {name: matrix if on_disk or matrix is None else matrix.copy() for name, matrix in values.items()}
    return AnnData(values.pop(None), obs=adata.obs.copy(), var=part.var.copy(), layers=values)


def _set_raw(modality: AnnData, adata: AnnData, name: str, others: pd.Index) -> None:
    """Give a modality its own features of `.raw`, so that no antibody is taken from there for a gene."""
    if adata.raw is None or adata.raw.X is None:
        return
    var = adata.raw.var
    if var.index.equals(adata.var_names):
        mask = _modality_names(adata.var) == name
    elif feature_types(var) is not None:
        mask = _modality_names(var) == name
    else:
        mask = ~var.index.isin(others.difference(modality.var_names)) if name == "rna" else np.zeros(len(var), bool)
    if mask.all() and modality.raw is not None:
        return
    matrix = adata.raw.X
    part = MatrixView(matrix, None, mask) if isinstance(matrix, MatrixView) else matrix[:, mask]
    modality.raw = AnnData(part, var=var[mask].set_axis(unique_names(var.index[mask]))) if mask.any() else None


def _modality_name(feature_type: str) -> str:
    return kind_of(feature_type) or ("atac" if feature_type == "Peaks" else re.sub(r"\W+", "_", feature_type.lower()))


def _from_obsm(adata: AnnData, key: str) -> AnnData:
    if key not in adata.obsm:
        raise KeyError(f"prot_obsm_key={key!r} is not in obsm. {suggest(key, adata.obsm)}")
    values = in_memory(adata.obsm[key])
    if isinstance(values, pd.DataFrame):
        names, values = values.columns, values.to_numpy(dtype=np.float32, na_value=np.nan)
    else:
        names = adata.uns.get("protein_names", [])
        if len(names) != values.shape[1]:
            logger.warning("obsm[%r] has no column names, so the proteins are numbered.", key)
            names = [f"protein{number + 1}" for number in range(values.shape[1])]
    return AnnData(values.copy(), obs=in_memory(adata.obs).copy(), var=pd.DataFrame(index=unique_names(names)))
