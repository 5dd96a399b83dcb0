"""The antibody counts of measured cells, with the annotations that a design needs."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._limits import require_memory
from tmtl._text import sample
from tmtl.analysis import dense_part
from tmtl.analysis.evaluation import antibodies_of
from tmtl.data import (
    check_counts,
    find_counts,
    in_memory,
    layer_names,
    names,
    require_layer,
    resolve_labels,
    row_slices,
)

_NEITHER = "The data is not a trained model's prediction, and so must be measured CITE-seq."
_FEW_COUNTS = 5


@dataclass(frozen=True, eq=False)
class AntibodyCounts:
    """A panel's raw (cells, antibodies) counts, without hashtags. NaN was not measured."""

    counts: np.ndarray
    antibodies: pd.Index
    is_isotype: np.ndarray
    #: The same cells, with nothing but `.obs`.
    cells: AnnData

    @classmethod
    def read(cls, cite: Any, keys: Iterable[str], layer: str | None, prot_mod: str | None) -> Self:
        """From a MuData, or an AnnData with or without genes. `keys` name the annotations to keep."""
        try:
            prot = antibodies_of(cite, prot_mod)
        except ValueError as error:
            raise ValueError(f"{_NEITHER} {error} For RNA alone, predict the proteins first.") from None
        require_layer(layer_names(prot), layer)
        found = find_counts(prot, layer)
        described = names.antibodies(found.var.index)
        kinds = described["kind"].to_numpy()
        columns = np.flatnonzero(~np.isin(kinds, ["hashtag", "other"]))
        if not prot.n_obs or not len(columns):
            raise ValueError(f"There is nothing to compare in {prot.n_obs} cells of {sample(found.var.index)}.")
        panel = found.var.index[columns]
        require_memory(4 * prot.n_obs * len(panel), "The antibody counts", "Compare some cell types at a time.")
        counts = dense_part(found.matrix, np.arange(prot.n_obs), columns)
        remedy = f"{_NEITHER} Pass the antibodies' raw counts, or name their layer with layer=."
        for rows in row_slices(*counts.shape):
            cells = prot.obs_names[rows]
            check_counts(counts[rows], cells, panel, what="The protein matrix", allow_nan=True, remedy=remedy)
        is_undeclared = prot is cite and names.declared_types(found.var) is None
        known_share = (described["gene"] != "").mean()
        if is_undeclared and known_share < 0.1 and (counts < _FEW_COUNTS).mean() > 0.5:
            raise ValueError(
                f"{_NEITHER} Its features ({sample(panel)}) are hardly known antigens, and have few counts, as genes "
                "do. For RNA alone, predict the proteins first. For antibodies, set var['feature_types'] to 'ADT'."
            )
        obs = pd.DataFrame({key: _annotation(cite, prot.obs_names, key) for key in keys})
        return cls(counts, panel, kinds[columns] == "control", AnnData(obs=obs.set_axis(obs.index.astype(str))))


def _annotation(cite: MuData | AnnData, cells: pd.Index, key: str) -> pd.Series:
    """A column for these cells, from whichever table has it. Numbers, dates and the order of categories are kept."""
    texts = resolve_labels(cite, key)  # which refuses tables that disagree
    modality, _, name = key.partition(":")
    modalities = cite.mod if isinstance(cite, MuData) else {}
    sources = [(modalities[modality], name)] if modality in modalities else []
    sources += [(data, column) for column in (key, name, f"rna:{key}") for data in (cite, *modalities.values())]
    columns = [in_memory(data.obs)[column] for data, column in sources if column in data.obs]
    # The first that covers all the labelled cells.
    for column in [*columns, texts]:
        if column.index.equals(cells):
            return column.reset_index(drop=True)
        if column.index.is_unique and (column is texts or texts.dropna().index.isin(column.index).all()):
            return column.reindex(cells).reset_index(drop=True)
    raise ValueError(f"Barcodes repeat, so {key!r} cannot be matched with the antibodies. Make them unique.")
