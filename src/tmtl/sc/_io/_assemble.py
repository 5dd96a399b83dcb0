"""From one or two AnnData objects to a MuData."""

import logging
import re

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl.sc._mudata import build_mudata, no_pulling
from tmtl.sc._resolve import (
    GEX_ONLY_HINT,
    feature_types,
    find_modality,
    kind_of,
    labels_as_text,
    layer_names,
    require_unique_cells,
    shared_cells,
    unique_names,
)
from tmtl.sc._text import sample, suggest

logger = logging.getLogger(__name__)


def from_anndata(adata: AnnData, *, prot_obsm_key: str | None = None) -> MuData:
    """Split an AnnData that holds both RNA and proteins into a MuData.

    The proteins are found by ``var["feature_types"]`` (``Antibody Capture`` or ``ADT``), or else in ``obsm``, as
    scvi-tools stores them. Feature names are made unique after the split, so a gene and its protein keep their name.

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
    if not isinstance(adata, AnnData):
        raise TypeError(f"Expected an AnnData, not {type(adata).__name__}. For a file, use ts.read.")
    require_unique_cells({"the AnnData": adata.obs_names})
    with no_pulling():
        modalities = _split(adata.to_memory() if adata.isbacked else adata, prot_obsm_key)
    if "prot" not in modalities:
        raise ValueError(
            f"The data holds no antibodies, in var['feature_types'] or in obsm. {GEX_ONLY_HINT} If the proteins are "
            "in a file of their own, pass both files; if they are in obsm, use ts.from_anndata(adata, prot_obsm_key=)."
        )
    if "rna" not in modalities:
        raise ValueError("The data holds no RNA features. Pass the RNA file first, and the protein file second.")
    for modality in modalities.values():
        modality.obs = modality.obs[[]]
    return build_mudata(modalities, adata.obs)


def protein_obsm_keys(keys: list[str]) -> list[str]:
    """The entries of `obsm` that are named like proteins."""
    return [key for key in keys if kind_of(key.removesuffix("_counts")) == "prot"]


def _split(adata: AnnData, prot_obsm_key: str | None = None, untyped: str = "rna") -> dict[str, AnnData]:
    types = feature_types(adata.var)
    names = np.full(adata.n_vars, untyped) if types is None else np.array([_modality_name(t) for t in types])
    modalities = {}
    for name in sorted(set(names.tolist()), key=lambda name: (name != "rna", name != "prot", name)):
        part = adata[:, names == name]
        if name == "rna":
            modalities[name] = part.copy()
        else:
            layers = {layer: part.layers[layer].copy() for layer in layer_names(part)}
            values = None if part.X is None else part.X.copy()
            modalities[name] = AnnData(values, obs=adata.obs.copy(), var=part.var.copy(), layers=layers)

    found = protein_obsm_keys(list(adata.obsm)) if "prot" not in modalities else []
    if prot_obsm_key is None and len(found) > 1:
        raise ValueError(
            f"Several entries of obsm could be the proteins: {sample(found)}. "
            "Choose with ts.from_anndata(adata, prot_obsm_key=), or keep only one in the file."
        )
    if key := prot_obsm_key or next(iter(found), None):
        modalities["prot"] = _from_obsm(adata, key)
        if "rna" in modalities:
            del modalities["rna"].obsm[key]
    for modality in modalities.values():
        modality.var_names = unique_names(modality.var_names)
    return modalities


def _modality_name(feature_type: str) -> str:
    return kind_of(feature_type) or ("atac" if feature_type == "Peaks" else re.sub(r"\W+", "_", feature_type.lower()))


def _from_obsm(adata: AnnData, key: str) -> AnnData:
    if key not in adata.obsm:
        raise KeyError(f"prot_obsm_key={key!r} is not in obsm. {suggest(key, adata.obsm)}")
    values = adata.obsm[key]
    if isinstance(values, pd.DataFrame):
        names, values = values.columns, values.to_numpy(dtype=np.float32, na_value=np.nan)
    else:
        names = adata.uns.get("protein_names", [])
        if len(names) != values.shape[1]:
            logger.warning("obsm[%r] has no column names, so the proteins are numbered.", key)
            names = [f"protein{number + 1}" for number in range(values.shape[1])]
    return AnnData(values.copy(), obs=adata.obs.copy(), var=pd.DataFrame(index=unique_names(names)))


def take_modality(data: AnnData | MuData, kind: str, place: object) -> AnnData:
    """The RNA ("rna") or the proteins ("prot") of one of two files, with all its annotations of cells."""
    if isinstance(data, MuData):
        adata = data.mod[find_modality(list(data.mod), kind, None)]
        for name in data.obs.columns.difference(adata.obs.columns):
            adata.obs[name] = data.obs[name].reindex(adata.obs_names)
        return adata
    types = feature_types(data.var)
    if types is None or (len(set(types)) == 1 and kind_of(types[0]) in (kind, None)):
        data.var_names = unique_names(data.var_names)
        return data
    modalities = _split(data)
    if kind not in modalities:
        raise ValueError(
            f"{place} has only features of type {sample(sorted(set(types)))}. "
            f"Pass the RNA file first, and the protein file second. {GEX_ONLY_HINT if kind == 'prot' else ''}".strip()
        )
    return modalities[kind]


def join(rna: AnnData, prot: AnnData) -> MuData:
    """The cells that both hold. Their annotations move to `.obs`, except those on which the two disagree."""
    cells = shared_cells({"the RNA file": rna.obs_names, "the protein file": prot.obs_names})
    if len(cells) < max(rna.n_obs, prot.n_obs):
        only = (rna.n_obs - len(cells), prot.n_obs - len(cells))
        message = "Dropped %d cells that are in only one file (%d RNA, %d protein); %d remain."
        logger.warning(message, sum(only), *only, len(cells))
    rna, prot = (adata if adata.obs_names.equals(cells) else adata[cells].copy() for adata in (rna, prot))
    in_both = rna.obs.columns.intersection(prot.obs.columns)
    disputed = [name for name in in_both if (labels_as_text(rna.obs[name]) != labels_as_text(prot.obs[name])).any()]
    obs = pd.concat([rna.obs.drop(columns=disputed), prot.obs.drop(columns=in_both)], axis=1)
    rna.obs, prot.obs = rna.obs[disputed].copy(), prot.obs[disputed].copy()
    return build_mudata({"rna": rna, "prot": prot}, obs)
