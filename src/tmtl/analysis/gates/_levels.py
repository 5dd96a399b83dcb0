"""What a gate is drawn on: measured counts, or a prediction with the noise that a measurement would add."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._text import sample, suggest, warn
from tmtl.arrays import SMALL_PANEL, blocks, spread_rows
from tmtl.data import (
    Matrix,
    as_dense,
    check_counts,
    find_counts,
    layer_choices,
    matrix_of,
    protein_obsm_keys,
    require_layer,
    resolve_labels,
)
from tmtl.data.names import MAX_PANEL, antibody_kinds, match_antibodies

from .._access import JOIN_ADVICE, as_prediction, dense_part, novel_cells
from .._transformed import warn_if_rescaled
from ..evaluation import MIN_SCORE, antibodies_of

_BLOCK_CELLS = 8192
_SAMPLED_CELLS = 20_000
_NO_SKILL = 0.1  # a correlation
_TYPICAL_NOISE = 0.35  # about the median of human_immune's usable proteins, on the CLR scale


@dataclass(frozen=True, eq=False)
class ProteinLevels:
    """Cells by proteins, which are read only when they are asked for."""

    data: AnnData | MuData
    matrix: Matrix
    cells: pd.Index
    proteins: pd.Index
    is_predicted: bool
    #: By protein: the SD of a measurement around the value, and whether the protein may be in a gate.
    noise: np.ndarray
    is_usable: np.ndarray
    #: By cell: whether it has values, and whether it is unlike any that the model knows.
    has_values: np.ndarray
    is_novel: np.ndarray

    def __post_init__(self) -> None:
        if not self.proteins.is_unique:
            raise ValueError(
                f"Several proteins are named {sample(self.proteins[self.proteins.duplicated()].unique())}, and a gate "
                "must say which it means. Rename them, as with .var_names_make_unique()."
            )

    def values(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Predictions as they are, or log(1 + count). As on a sorter, no antibody's value depends on another's."""
        part = dense_part(self.matrix, rows, columns)
        return part if self.is_predicted else np.log1p(part)

    def labels(self, key: str, group: Iterable[str]) -> pd.Categorical:
        """Each cell's label as text. Those of the `group` must be in use."""
        texts = resolve_labels(self.data, key)
        labels = pd.Categorical(texts if texts.index.equals(self.cells) else texts.reindex(self.cells))
        for label in group:
            if label not in labels.categories:
                raise KeyError(f"No cell has the label {label!r} in {key!r}. {suggest(label, labels.categories)}")
        return labels

    def columns(self, names: Iterable[str]) -> np.ndarray:
        """The position of each protein, by its name or else by its antigen."""
        columns = []
        for name in map(str, names):
            column = match_antibodies([name], self.proteins)[0]
            if column < 0:
                kind = "predicted protein" if self.is_predicted else "antibody"
                raise KeyError(f"There is no {kind} {name!r}. {suggest(name, self.proteins)}")
            columns.append(column)
        return np.array(columns, np.intp)


def read_levels(data: Any, layer: str | None, prot_mod: str | None) -> ProteinLevels:
    """Of a model's prediction, or of CITE-seq."""
    if not isinstance(data, AnnData | MuData):
        raise TypeError(f"Expected what ts.tl.predict returns, or CITE-seq cells, not {type(data).__name__}.")
    if isinstance(data, MuData) or not _is_prediction(data):
        return _measured(data, layer, prot_mod)
    if layer is not None or prot_mod is not None:
        raise ValueError("`layer` and `prot_mod` apply to measured antibodies, and this is a prediction. Omit them.")
    return _predicted(as_prediction(data))


def _is_prediction(data: AnnData) -> bool:
    """A join may have emptied its `.var`. Measured cells may have a prediction's `.obs`, but they hold counts."""
    if {"expected_pearson", "pearson"} & set(data.var.columns):
        return True
    if len(data.var.columns) or not 0 < data.n_vars <= MAX_PANEL or protein_obsm_keys(list(data.obsm)):
        return False
    if not data.n_obs or not {"tmtl_domain", "tmtl_model"} & set(data.obs.columns):
        return False
    values = find_counts(data).sample.data
    return bool((values != np.rint(values)).any())


def _predicted(predicted: AnnData) -> ProteinLevels:
    var = predicted.var
    if "pearson" not in var and "expected_pearson" not in var:
        if "tmtl_domain" not in predicted.obs:
            raise ValueError("A study's prediction does not say how noisy it is. Predict with a model of ts.tl.train.")
        raise ValueError(f"The prediction has lost the model's errors, in .var. {JOIN_ADVICE}")
    matrix = matrix_of(predicted, None)
    has_values, is_complete = _coverage(np.isfinite(block) for _, block in _blocks(matrix))
    warn_if_rescaled(predicted, "the model's errors")

    expected = var["expected_pearson" if "expected_pearson" in var else "pearson"].to_numpy(float)
    held_out = var["pearson"].to_numpy(float) if "pearson" in var else expected
    # One of the two may be low: a marker of rare cells hardly varies in a query, or did not in the reference.
    is_usable = (np.maximum(expected, held_out) >= MIN_SCORE) & (np.minimum(expected, held_out) >= _NO_SKILL)
    is_usable &= is_complete & _are_antigens(var.index)
    if "stain" in var:
        is_usable &= (var["stain"] != "background").to_numpy(bool)
    return ProteinLevels(
        data=predicted,
        matrix=matrix,
        cells=predicted.obs_names,
        proteins=var.index,
        is_predicted=True,
        noise=_noise(predicted, np.flatnonzero(has_values), expected),
        is_usable=is_usable,
        has_values=has_values,
        is_novel=novel_cells(predicted),
    )


def _noise(predicted: AnnData, rows: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Sd sqrt(1 / r^2 - 1): the noise with which predictions of that SD have the correlation r with a measurement."""
    per_sd = np.sqrt(1 / np.nan_to_num(expected).clip(1e-3, 1) ** 2 - 1)
    var = predicted.var
    if "sd" in var and "expected_pearson" in var:
        return var["sd"].to_numpy(float) * per_sd
    rows = rows[spread_rows(len(rows), _SAMPLED_CELLS)]
    values = dense_part(matrix_of(predicted, None), rows, np.arange(predicted.n_vars))
    noise = values.std(axis=0, dtype=np.float64) * per_sd
    n_predicted = np.sum(predicted.uns.get("tmtl", {}).get("batch_cells", 0))
    if "expected_pearson" in var and n_predicted == predicted.n_obs:
        return noise
    warn(
        "The prediction was subset or joined, and lacks .var['sd'], so the noise of a measurement is a rough guess. "
        f"For a sounder purity, predict the cells again. {JOIN_ADVICE}"
    )
    return np.maximum(noise, _TYPICAL_NOISE)


def _measured(cite: AnnData | MuData, layer: str | None, prot_mod: str | None) -> ProteinLevels:
    prot = antibodies_of(cite, prot_mod)
    if not prot.n_obs or not prot.n_vars:
        raise ValueError(f"The data has {prot.n_obs} cells and {prot.n_vars} antibodies: it is empty.")
    require_layer(layer_choices(prot), layer)
    counts = find_counts(prot, layer)
    proteins = counts.var.index
    remedy = "Pass the antibodies' raw counts, or name their layer with layer=."

    def measured_entries() -> Iterator[np.ndarray]:
        for rows, block in _blocks(counts.matrix):
            check_counts(
                block, prot.obs_names[rows], proteins, what="The protein matrix", allow_nan=True, remedy=remedy
            )
            # A cell without any count was not stained, and would pass for negative.
            is_stained = (block > 0).any(axis=1, keepdims=True) | (len(proteins) <= SMALL_PANEL)
            yield np.isfinite(block) & is_stained

    has_values, is_complete = _coverage(measured_entries())
    return ProteinLevels(
        data=cite,
        matrix=counts.matrix,
        cells=prot.obs_names,
        proteins=proteins,
        is_predicted=False,
        noise=np.zeros(len(proteins)),
        is_usable=is_complete & _are_antigens(proteins),
        has_values=has_values,
        is_novel=np.zeros(prot.n_obs, bool),
    )


def _blocks(matrix: Matrix) -> Iterator[tuple[slice, np.ndarray]]:
    for rows in blocks(matrix.shape[0], _BLOCK_CELLS):
        yield rows, as_dense(matrix[rows])


def _coverage(masks: Iterable[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The cells that have any value, and the proteins that all those cells have, from each block's mask of values."""
    cells = []
    proteins = []
    for mask in masks:
        cells.append(mask.any(axis=1))
        proteins.append(mask[cells[-1]].all(axis=0))
    return np.concatenate(cells), np.all(proteins, axis=0)


def _are_antigens(names: pd.Index) -> np.ndarray:
    """Not isotype controls or hashtags."""
    return antibody_kinds(names) == "antigen"
