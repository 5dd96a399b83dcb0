"""Finding the antibodies and the RNA in whatever object holds the measured cells."""

from typing import Any

import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._text import sample
from tmtl.data import GEX_ONLY_HINT, find_modality, in_memory, names, no_pulling, protein_obsm_keys, split, take_part
from tmtl.data.names import MAX_PANEL, declared_types, kind_of

_GENE_SHARE = 0.15


def antibodies_of(cite: Any, prot_mod: str | None) -> AnnData:
    """The antibodies of an object, which may hold nothing else."""
    if not isinstance(cite, MuData | AnnData):
        raise TypeError(f"Expected the measured cells as a MuData or an AnnData, not {type(cite).__name__}.")
    if isinstance(cite, MuData):
        return cite.mod[find_modality(list(cite.mod), "prot", prot_mod)]
    with no_pulling():
        modalities = split(take_part(cite))
    name = next((name for name in (prot_mod, "prot") if name in modalities), None)
    if declared_types(in_memory(cite.var)) is None and "rna" in modalities:
        # `split` takes whatever has no vendor's tag for a gene.
        rest = modalities["rna"].var_names
        if _may_be_antibodies(rest, min_known=0 if name is None else 0.5) and not protein_obsm_keys(list(cite.obsm)):
            return cite
    if name is None:
        raise ValueError(
            f"The measured cells have no antibodies: their features ({sample(cite.var_names)}) look like genes. Pass "
            f"the data with its antibody counts. {GEX_ONLY_HINT}"
        )
    return modalities[name]


def rna_of(cite: MuData | AnnData, prot: AnnData, rna_mod: str | None) -> AnnData | None:
    """The RNA that stands beside the antibodies `prot`, if there is one."""
    if isinstance(cite, MuData):
        if rna_mod is None and sum(kind_of(name) == "rna" for name in cite.mod) != 1:
            return None
        return cite.mod[find_modality(list(cite.mod), "rna", rna_mod)]
    if prot is cite:
        return None
    with no_pulling():
        return split(take_part(cite)).get("rna")


def _may_be_antibodies(features: pd.Index, min_known: float) -> bool:
    """Genes such as CD4 would pass for antibodies, but not those whose antigens have other names, such as PTPRC."""
    if len(features) > MAX_PANEL:
        return False
    table = names.antibodies(features)
    is_symbol = (table["gene"] == table.index) & (table["antigen"] != table.index)
    return is_symbol.mean() <= _GENE_SHARE and (table["gene"] != "").mean() >= min_known


def annotations_of(cite: MuData | AnnData, modality: AnnData) -> pd.DataFrame:
    """A modality's `.obs`, with the columns that may tell apart cells of one barcode."""
    own, shared = in_memory(modality.obs), in_memory(cite.obs)
    if own.index.is_unique or not own.index.equals(shared.index):
        return own
    return own.assign(**{column: shared[column].array for column in shared.columns.difference(own.columns)})
