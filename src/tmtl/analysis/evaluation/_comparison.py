"""Laying a prediction beside the antibody counts of the same cells."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._text import sample, warn
from tmtl.analysis._access import as_prediction, dense_part, labels_of
from tmtl.arrays import MIN_SCORED_CELLS, SMALL_PANEL, Measurement, blocks, group_sums, judge_stains, spread_rows
from tmtl.data import (
    Counts,
    check_counts,
    find_counts,
    has_labels,
    layer_names,
    match_cells,
    matrix_of,
    names,
    require_layer,
    resolve_labels,
)
from tmtl.data.names import Overrides, check_overrides, match_antibodies

from ._given import given_to_the_model, scorable
from ._modalities import annotations_of, antibodies_of, rna_of
from ._own_mrna import CellRna

_MAX_CELLS = 100_000  # they fix a correlation to within 0.003


@dataclass(frozen=True, eq=False)
class SampleStains:
    """Which stains failed. The masks are (samples, proteins), and the first sample is that of the cells without one."""

    names: np.ndarray
    codes: np.ndarray
    has_failed: np.ndarray
    is_sound: np.ndarray

    @classmethod
    def judge(cls, counts: np.ndarray, columns: np.ndarray, samples: pd.Categorical) -> Self:
        """Those of some `columns` of a panel."""
        codes = samples.codes.astype(np.intp) + 1
        is_judged, has_failed = (mask[:, columns] for mask in judge_stains(counts, codes))
        names = np.array(["", *samples.categories], dtype=object)[: len(has_failed)]
        return cls(names, codes, has_failed, is_judged & ~has_failed)

    def failed_samples(self) -> list[list[str]]:
        """For each protein, the names of the samples in which its stain failed."""
        return [[name for name in self.names[column] if name] for column in self.has_failed.T]

    def failed_everywhere(self) -> np.ndarray:
        """The mask of the proteins without a sound stain."""
        return np.asarray(self.has_failed.any(axis=0) & ~self.is_sound.any(axis=0))

    def left_out(self) -> np.ndarray:
        """(cells, proteins): the failed stains of the proteins that can be scored in other samples."""
        return (self.has_failed & ~self.failed_everywhere())[self.codes]


@dataclass(frozen=True, eq=False)
class Comparison:
    """Predictions and antibody counts of the same cells."""

    proteins: pd.Index
    #: The name of each protein's antibody, and that of its gene or "".
    antibodies: pd.Index
    genes: np.ndarray
    #: (cells, proteins) on the model's scale.
    values: np.ndarray
    #: Its counts are NaN where they are not to be scored: not measured, given to the model, or from a failed stain.
    measurement: Measurement
    groups: pd.Categorical
    stains: SampleStains
    rna: CellRna | None

    @classmethod
    def of(
        cls,
        predicted: AnnData,
        cite: MuData | AnnData,
        *,
        groupby: str | None = None,
        batch_key: str | None = None,
        sample_key: str | None = None,
        antibodies: Overrides | None = None,
        layer: str | None = None,
        rna_mod: str | None = None,
        prot_mod: str | None = None,
    ) -> Self:
        """Match the cells by barcode and the antibodies by antigen, and judge the stains."""
        predicted = as_prediction(predicted)
        prot = antibodies_of(cite, prot_mod)
        require_layer(layer_names(prot), layer)
        found = find_counts(prot, layer)
        if batch_key is None and (used_key := predicted.uns.get("tmtl", {}).get("batch_key")) in predicted.obs:
            batch_key = used_key
        if groupby is None:
            groupby = next((key for key in ("tmtl_domain", "cell_type") if has_labels(predicted, key)), None)

        proteins, columns = _matched_proteins(predicted, found.var.index, antibodies)
        rows, cite_rows = _matched_cells(predicted, annotations_of(cite, prot), batch_key)
        was_given = given_to_the_model(predicted, rows, proteins)
        is_scored = scorable(predicted.var_names[proteins], was_given)
        proteins = proteins[is_scored]
        columns = columns[is_scored]

        def labels(key: str | None) -> pd.Categorical:
            if key is None:
                return pd.Categorical([""] * len(rows))
            if has_labels(predicted, key) or not has_labels(cite, key):
                return labels_of(predicted, key)[rows]
            own = resolve_labels(cite, key)
            in_order = own.index.equals(prot.obs_names)
            return pd.Categorical(own.iloc[cite_rows] if in_order else own.reindex(prot.obs_names[cite_rows]))

        described = names.antibodies(found.var.index, antibodies)
        panel = np.union1d(np.flatnonzero(described["kind"].isin(["antigen", "control"])), columns)
        counts = _read_counts(found, cite_rows, panel, predicted.obs_names[rows])
        batches = labels(batch_key).codes.astype(np.intp) + 1
        _mark_unmeasured(counts, batches)

        in_panel = np.searchsorted(panel, columns)
        stains = SampleStains.judge(counts, in_panel, labels(batch_key if sample_key is None else sample_key))
        measurement = Measurement.of(counts, batches, in_panel)
        measurement.counts[was_given[:, is_scored] | stains.left_out()] = np.nan
        del counts  # as large as the predictions, which are read next

        own_genes = names.antibodies(predicted.var_names[proteins])["gene"].to_numpy()
        rna = rna_of(cite, prot, rna_mod)
        return cls(
            proteins=predicted.var_names[proteins],
            antibodies=found.var.index[columns],
            genes=np.where(own_genes != "", own_genes, described["gene"].to_numpy()[columns]),
            values=dense_part(matrix_of(predicted, None), rows, proteins),
            measurement=measurement,
            groups=labels(groupby),
            stains=stains,
            rna=None if rna is None else CellRna(rna, _rna_rows(cite, rna, prot, batch_key)[cite_rows], layer),
        )

    def residuals(self, protein: int, cells: np.ndarray) -> pd.DataFrame:
        """One protein's `predicted` and `observed` values, whose correlation is its score in the mask of `cells`."""
        column = slice(protein, protein + 1)
        predicted, observed = self.measurement.take(cells, column).residuals(self.values[cells, column])
        table = pd.DataFrame({"observed": observed[:, 0], "predicted": predicted[:, 0]}, np.flatnonzero(cells))
        return table.dropna()


def _matched_proteins(
    predicted: AnnData, panel: pd.Index, overrides: Overrides | None
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the proteins that have an antibody, and of those antibodies."""
    check_overrides(overrides, panel)
    positions = match_antibodies(panel, predicted.var_names, overrides)
    columns = np.flatnonzero(positions >= 0)
    if not len(columns):
        raise ValueError(
            f"None of the antibodies ({sample(panel)}) is against a predicted protein ({sample(predicted.var_names)}). "
            "Name them by their antigens, or give those with antibodies={name: antigen}."
        )
    columns = columns[np.argsort(positions[columns])]
    return positions[columns], columns


def _matched_cells(predicted: AnnData, measured: pd.DataFrame, batch_key: str | None) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the cells to score, in the prediction and among the antibodies."""
    cite_rows = match_cells({"the prediction": predicted.obs, "the antibodies": measured}, batch_key)
    rows = np.flatnonzero(cite_rows >= 0)
    if len(rows) < predicted.n_obs:
        warn(f"{predicted.n_obs - len(rows):,} of the {predicted.n_obs:,} predicted cells have no antibody counts.")
    rows = rows[spread_rows(len(rows), _MAX_CELLS)]
    return rows, cite_rows[rows]


def _rna_rows(cite: MuData | AnnData, rna: AnnData, prot: AnnData, batch_key: str | None) -> np.ndarray:
    """For each cell of the antibodies, its row in the RNA, or -1."""
    if rna.obs_names.equals(prot.obs_names):
        return np.arange(prot.n_obs)
    tables = {"the antibodies": annotations_of(cite, prot), "the RNA": annotations_of(cite, rna)}
    try:
        return match_cells(tables, batch_key)
    except ValueError as error:
        warn(f"There is no own_mrna, since the RNA's cells cannot be matched. {error}")
        return np.full(prot.n_obs, -1)


def _read_counts(found: Counts, rows: np.ndarray, columns: np.ndarray, cells: pd.Index) -> np.ndarray:
    counts = dense_part(found.matrix, rows, columns)
    panel = found.var.index[columns]
    remedy = "Pass the antibodies' raw counts, or name their layer with layer=."
    for block in blocks(len(rows), 8192):
        check_counts(counts[block], cells[block], panel, what="The protein matrix", allow_nan=True, remedy=remedy)
    return counts


def _mark_unmeasured(counts: np.ndarray, batches: np.ndarray) -> None:
    """Write NaN for cells without any count, and for an antibody in a batch that lacks it while others have it."""
    is_counted = counts > 0
    if counts.shape[1] > SMALL_PANEL:
        counts[~is_counted.any(axis=1)] = np.nan
    in_batch = group_sums(batches, is_counted, batches.max() + 1) > 0
    counts[(in_batch.any(axis=0) & ~in_batch)[batches]] = np.nan
    if (n_cells := np.isfinite(counts).any(axis=1).sum()) < MIN_SCORED_CELLS:
        raise ValueError(
            f"{n_cells} predicted cells have antibody counts, and a score needs at least {MIN_SCORED_CELLS}."
        )
