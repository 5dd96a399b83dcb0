"""Where preprocessing leaves its results, and how the rest of the package reads them."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import StrEnum
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl.sc._counts import as_dense, check_finite
from tmtl.sc._resolve import resolve_modalities, shared_cells
from tmtl.sc._text import sample
from tmtl.sc._transform import RnaTransform

__all__ = ["Prepared", "RnaTransform", "prepared_data", "preprocessing_log"]

FORMAT_VERSION = 1
RECORD_KEY = "tmtl_pp"  # in the RNA modality's .uns, so that it follows the matrix it describes
SCALED_KEY = "X_tmtl"  # in the RNA modality's .obsm
SELECTED = "tmtl_selected"  # in both modalities' .var
IN_TOTAL = "tmtl_in_total"  # in both modalities' .var: the features that a cell's size factor is taken over
VARIABILITY = "tmtl_variability"
MAX_CORRELATION = "tmtl_max_correlation"
LOG_COLUMNS = ["step", "unit", "removed", "kept", "detail"]

_PREPARE_AGAIN = "Run ts.pp.prepare on the raw counts again."


class StepName(StrEnum):
    """The steps, as users' files name them. A value never changes, whatever its function comes to be called."""

    SELECT_COUNTS = "select_counts"
    EXCLUDE_PROTEINS = "exclude_proteins"
    FILTER_CELL_TYPES = "filter_cell_types"
    FILTER_GENES = "filter_genes"
    FILTER_CELLS = "filter_cells"
    LOG_NORMALIZE = "log_normalize"
    SELECT_VARIABLE_GENES = "select_variable_genes"
    PRUNE_CORRELATED_GENES = "prune_correlated_genes"
    SCALE_GENES = "scale_genes"
    DROP_SPARSE_PROTEINS = "drop_sparse_proteins"
    CLR = "clr"
    SCREEN_PROTEINS = "screen_proteins"


@dataclass(frozen=True, eq=False)
class Prepared:
    """The dense float32 matrices that models are fitted to. `X` is read-only; NaN in `Y` means not measured."""

    X: np.ndarray
    Y: np.ndarray
    cells: pd.Index
    genes: pd.Index
    proteins: pd.Index
    transform: RnaTransform


def stored_record(rna: AnnData) -> Mapping[str, Any] | None:
    """What preprocessing has recorded so far, if it has begun."""
    record = rna.uns.get(RECORD_KEY)
    if record is not None and record.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"uns[{RECORD_KEY!r}] has format version {record.get('format_version')}, but this version of tmtl reads "
            f"format {FORMAT_VERSION}. Upgrade tmtl."
        )
    return record


def preprocessing_log(mdata: MuData, rna_mod: str | None = None, prot_mod: str | None = None) -> pd.DataFrame:
    """One row a filter: step, unit ("cells", "genes" or "proteins"), removed, kept and detail. Empty if none ran."""
    record = stored_record(mdata.mod[resolve_modalities(mdata, rna_mod, prot_mod)[0]])
    return pd.DataFrame(columns=LOG_COLUMNS) if record is None else record["log"].reset_index(drop=True)


def scaled_genes(rna: AnnData, record: Mapping[str, Any]) -> tuple[np.ndarray, RnaTransform]:
    """The standardised matrix and its transform, without the genes that the user has dropped since."""
    transform = RnaTransform.from_dict(record["transform"])
    if SCALED_KEY not in rna.obsm or rna.obsm[SCALED_KEY].shape[1] != len(transform.genes):
        raise ValueError(f"The RNA modality's obsm[{SCALED_KEY!r}] was removed or changed. {_PREPARE_AGAIN}")
    selected = rna.var_names[selection(rna, "gene")]
    unknown = selected.difference(transform.genes)
    if len(unknown):
        raise ValueError(f"Genes were renamed or selected after preprocessing: {sample(unknown)}. {_PREPARE_AGAIN}")
    scaled, keep = np.asarray(rna.obsm[SCALED_KEY], dtype=np.float32), transform.genes.isin(selected)
    return (scaled, transform) if keep.all() else (np.ascontiguousarray(scaled[:, keep]), transform.subset(keep))


def selection(adata: AnnData, noun: str, column: str = SELECTED) -> np.ndarray:
    """The mask of the features that a column of `.var` marks."""
    if column not in adata.var or not adata.var[column].any():
        raise ValueError(f"No {noun} is marked in var[{column!r}]. {_PREPARE_AGAIN}")
    return adata.var[column].to_numpy(dtype=bool, copy=True)


def prepared_data(mdata: MuData, rna_mod: str | None = None, prot_mod: str | None = None) -> Prepared:
    """The selected genes and proteins of the cells that both modalities hold, in the RNA modality's order."""
    rna_mod, prot_mod = resolve_modalities(mdata, rna_mod, prot_mod)
    rna, prot = mdata.mod[rna_mod], mdata.mod[prot_mod]
    record = stored_record(rna)
    if record is None:
        raise ValueError(
            "The data is not prepared. Call ts.pp.prepare(mdata) first; if you normalised it yourself, "
            "pass normalize_rna=False and normalize_prot=False to it."
        )
    if missing := [step for step in (StepName.SCALE_GENES, StepName.CLR) if step not in list(record["steps"])]:
        raise ValueError(f"The data is only partly prepared. Call ts.pp.{missing[0]}, or ts.pp.prepare on raw counts.")

    cells = shared_cells({repr(rna_mod): rna.obs_names, repr(prot_mod): prot.obs_names})
    X, transform = scaled_genes(rna, record)
    X = X.view() if len(cells) == rna.n_obs else X[rna.obs_names.get_indexer(cells)]
    X.flags.writeable = False  # it may be the user's own array
    keep = selection(prot, "protein")
    proteins = prot.var_names[keep]
    Y = as_dense(prot.X)[np.ix_(prot.obs_names.get_indexer(cells), keep)]
    check_finite(X, cells, transform.genes, what=f"mdata[{rna_mod!r}].obsm[{SCALED_KEY!r}]")
    check_finite(Y, cells, proteins, what=f"mdata[{prot_mod!r}].X", allow_nan=True)
    return Prepared(X, Y, cells, transform.genes, proteins, transform)
