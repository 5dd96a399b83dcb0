"""Scoring a prediction against antibody counts of the same cells."""

import logging
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._text import sample, warn
from tmtl.analysis._access import as_prediction, labels_of
from tmtl.arrays import SMALL_PANEL, clr, group_sums, measured_mean, pearson, spread_rows
from tmtl.data import (
    GEX_ONLY_HINT,
    MatrixView,
    as_dense,
    check_counts,
    find_counts,
    find_modality,
    has_labels,
    in_memory,
    layer_names,
    match_cells,
    matrix_of,
    names,
    no_pulling,
    protein_obsm_keys,
    require_layer,
    resolve_labels,
    split,
    take_part,
)
from tmtl.data.names import MAX_PANEL, Overrides, check_overrides, declared_types, match_antibodies

logger = logging.getLogger(__name__)

VERDICTS = ("stain shows nothing", "RNA does not predict it", "partly predicted", "well predicted")
#: A correlation from the first is of some use, and from the second is good.
FAIR, GOOD = 0.4, 0.7
#: Less of a stain's variance than this is real, and it shows nothing.
_MIN_SIGNAL = 0.2
_MIN_CELLS = 10
_GENE_SHARE = 0.15
_MAX_CELLS = 100_000  # they fix a correlation to within 0.003


@dataclass(frozen=True, eq=False)
class Comparison:
    """Predictions and antibody counts of the same cells."""

    proteins: pd.Index
    #: The name of each protein's antibody, and its column in `counts`.
    antibodies: pd.Index
    columns: np.ndarray
    #: (cells, proteins) on the model's scale, and (cells, the whole panel). NaN was not measured.
    values: np.ndarray
    counts: np.ndarray
    groups: pd.Categorical
    batches: np.ndarray

    @classmethod
    def of(
        cls,
        predicted: AnnData,
        cite: MuData | AnnData,
        *,
        groupby: str | None = None,
        batch_key: str | None = None,
        antibodies: Overrides | None = None,
        layer: str | None = None,
        prot_mod: str | None = None,
    ) -> Self:
        """Match the cells by barcode, and the antibodies by antigen."""
        predicted = as_prediction(predicted)
        prot = antibodies_of(cite, prot_mod)
        require_layer(layer_names(prot), layer)
        found = find_counts(prot, layer)
        proteins, columns = _matched_proteins(predicted, found.var.index, antibodies)
        in_panel = ~names.antibodies(found.var.index, antibodies)["kind"].isin(["hashtag", "other"]).to_numpy()
        in_panel[columns] = True

        if batch_key is None and (used_key := predicted.uns.get("tmtl", {}).get("batch_key")) in predicted.obs:
            batch_key = used_key
        tables = {"the prediction": predicted.obs, "the antibodies": _annotations(cite, prot)}
        cite_rows = match_cells(tables, batch_key)
        rows = np.flatnonzero(cite_rows >= 0)
        if len(rows) < predicted.n_obs:
            warn(f"{predicted.n_obs - len(rows):,} of the {predicted.n_obs:,} predicted cells have no antibody counts.")
        rows = rows[spread_rows(len(rows), _MAX_CELLS)]
        counts = as_dense(MatrixView(found.matrix, cite_rows[rows], np.flatnonzero(in_panel)))
        panel = found.var.index[in_panel]
        remedy = "Pass the antibodies' raw counts, or name their layer with layer=."
        check_counts(counts, predicted.obs_names[rows], panel, what="The protein matrix", allow_nan=True, remedy=remedy)

        def labels(key: str | None) -> pd.Categorical:
            if key is None:
                return pd.Categorical([""] * len(rows))
            if has_labels(predicted, key) or not has_labels(cite, key):
                return labels_of(predicted, key)[rows]
            return pd.Categorical(resolve_labels(cite, key)[prot.obs_names[cite_rows[rows]]])

        if groupby is None:
            groupby = next((key for key in ("tmtl_domain", "cell_type") if has_labels(predicted, key)), None)
        batches = labels(batch_key).codes.astype(np.intp) + 1
        return cls(
            predicted.var_names[proteins],
            found.var.index[columns],
            np.cumsum(in_panel)[columns] - 1,
            as_dense(MatrixView(matrix_of(predicted, None), rows, proteins)),
            _without_unmeasured(counts, batches),
            labels(groupby),
            batches,
        )

    def on_one_scale(self) -> tuple[np.ndarray, np.ndarray]:
        """The predicted and the measured values, each less its cell's mean over the shared proteins."""
        observed = self._measured(self.counts)
        return _centred(np.where(np.isnan(observed), np.nan, self.values)), observed

    def scores(self) -> pd.DataFrame:
        """The table of `evaluate`."""
        predicted, observed = self.on_one_scale()
        is_labelled = np.where(self.groups.codes < 0, np.nan, 1).astype(np.float32)[:, None]
        within = np.unique(self.batches * (len(self.groups) + 1) + self.groups.codes, return_inverse=True)[1]
        first = np.random.default_rng(0).binomial(np.nan_to_num(self.counts).astype(np.int64), 0.5).astype(np.float32)
        halves = (self.counts - first, np.where(np.isnan(self.counts), np.nan, first))
        a, b = map(self._measured, halves)
        signal = _reliability(self._above_background(halves[0]), self._above_background(halves[1]), self.batches)
        table = pd.DataFrame(
            {
                "antibody": self.antibodies.to_numpy(),
                "n_cells": np.isfinite(predicted).sum(axis=0),
                "pearson": pearson(predicted, observed, self.batches, min_cells=_MIN_CELLS),
                "pearson_within": pearson(predicted * is_labelled, observed, within, min_cells=_MIN_CELLS),
                "ceiling": np.sqrt(_reliability(a, b, self.batches)),
                "ceiling_within": np.sqrt(_reliability(a * is_labelled, b, within)),
                "baseline": _type_baseline(observed * is_labelled, within, self.batches),
                "stain_signal": signal,
            },
            index=pd.Index(self.proteins.to_numpy(), name="protein"),
        )
        r = table["pearson"]
        is_short = [r.isna(), signal < _MIN_SIGNAL, r < FAIR * table["ceiling"], r < GOOD * table["ceiling"]]
        return table.assign(verdict=np.select(is_short, ["too few cells", *VERDICTS[:-1]], VERDICTS[-1]))

    def _measured(self, counts: np.ndarray) -> np.ndarray:
        return _centred(clr(counts)[:, self.columns])

    def _above_background(self, counts: np.ndarray) -> np.ndarray:
        """Log counts less their regression on the cell's mean of the other antibodies.

        On the CLR scale, an antibody that binds nothing would mirror those that do.
        """
        logs = _less_group_means(np.log1p(counts), self.batches)
        own, filled = logs[:, self.columns], np.nan_to_num(logs)
        others = filled.sum(axis=1, keepdims=True) - filled[:, self.columns]
        if logs.shape[1] <= SMALL_PANEL:
            return own
        return own - others * measured_mean(own * others, 0) / (measured_mean(0 * own + others**2, 0) + 1e-12)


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


def _may_be_antibodies(features: pd.Index, min_known: float) -> bool:
    """Genes such as CD4 would pass for antibodies, but not those whose antigens have other names, such as PTPRC."""
    if len(features) > MAX_PANEL:
        return False
    table = names.antibodies(features)
    is_symbol = (table["gene"] == table.index) & (table["antigen"] != table.index)
    return is_symbol.mean() <= _GENE_SHARE and (table["gene"] != "").mean() >= min_known


def _annotations(cite: MuData | AnnData, prot: AnnData) -> pd.DataFrame:
    """The antibodies' `.obs`, with the columns that may tell apart cells of one barcode."""
    own, shared = in_memory(prot.obs), in_memory(cite.obs)
    if own.index.is_unique or not own.index.equals(shared.index):
        return own
    return own.assign(**{column: shared[column].array for column in shared.columns.difference(own.columns)})


def _matched_proteins(
    predicted: AnnData, panel: pd.Index, overrides: Overrides | None
) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the proteins to score, and of their antibodies."""
    check_overrides(overrides, panel)
    positions, columns = match_antibodies(panel, predicted.var_names, overrides), np.full(predicted.n_vars, -1)
    columns[positions[positions >= 0]] = np.flatnonzero(positions >= 0)
    if (columns < 0).all():
        raise ValueError(
            f"None of the antibodies ({sample(panel)}) is against a predicted protein ({sample(predicted.var_names)}). "
            "Name them by their antigens, or give those with antibodies={name: antigen}."
        )
    was_given = (columns >= 0) & np.asarray(predicted.var.get("measured", False), bool)
    if was_given.sum() == (columns >= 0).sum():
        raise ValueError(
            "Every antibody was given to the model with `measured`, so none can score it. Predict without "
            "`measured`, or keep some antibodies out of the query."
        )
    if was_given.any():
        logger.info("Not scored, since they were given to the model: %s.", sample(predicted.var_names[was_given], 20))
    proteins = np.flatnonzero((columns >= 0) & ~was_given)
    return proteins, columns[proteins]


def _without_unmeasured(counts: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """NaN for cells without any count, and for an antibody in a batch that lacks it while others have it."""
    is_counted = counts > 0
    if counts.shape[1] > SMALL_PANEL:
        counts[~is_counted.any(axis=1)] = np.nan
    in_batch = group_sums(batches, is_counted.astype(np.float32), batches.max() + 1) > 0
    counts[(in_batch.any(axis=0) & ~in_batch)[batches]] = np.nan
    if (n_cells := (~np.isnan(counts)).any(axis=1).sum()) < _MIN_CELLS:
        raise ValueError(f"{n_cells} predicted cells have antibody counts, and a score needs at least {_MIN_CELLS}.")
    return counts


def _centred(values: np.ndarray) -> np.ndarray:
    """Less each cell's mean, which depends on the panel. So few proteins would lose their signal with it."""
    if values.shape[1] <= SMALL_PANEL:
        return values
    levels = measured_mean(values, axis=0)
    return values - measured_mean(values - levels, axis=1)[:, None] - levels.mean()


def _less_group_means(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    sums, sizes = (group_sums(groups, a, groups.max() + 1) for a in (np.nan_to_num(values), np.isfinite(values)))
    return values - (sums / np.maximum(sizes, 1))[groups]


def _reliability(first: np.ndarray, second: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """The share of variance that is not counting noise, 2r / (1 + r), from the r between two halves of the counts."""
    r = pearson(first, second, groups, min_cells=_MIN_CELLS).clip(min=0)
    return 2 * r / (1 + r)


def _type_baseline(observed: np.ndarray, within: np.ndarray, batches: np.ndarray) -> np.ndarray:
    """The correlation that each type's measured mean reaches: the root of R^2, adjusted for the number of means."""

    def variance(groups: np.ndarray) -> np.ndarray:
        n_means = np.count_nonzero(group_sums(groups, np.isfinite(observed), groups.max() + 1), axis=0)
        df = np.isfinite(observed).sum(axis=0) - n_means
        return np.nansum(_less_group_means(observed, groups) ** 2, axis=0, dtype=np.float64) / np.where(df, df, np.nan)

    return np.sqrt((1 - (variance(within) + 1e-12) / (variance(batches) + 1e-12)).clip(min=0))
