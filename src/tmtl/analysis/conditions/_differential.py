"""Comparing conditions on samples' mean predictions, with the model's own error in the uncertainty."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from anndata import AnnData

from tmtl._text import sample, warn
from tmtl.analysis._access import JOIN_ADVICE, group_means, labels_of, novel_cells, warn_if_transformed
from tmtl.data import as_dense, matrix_of

from ._design import MIN_SAMPLES, Design, contrasts

logger = logging.getLogger(__name__)

ALL_CELLS = "all cells"
_OF_SAMPLES = ("sample_pearson", "sample_error", "sample_leak", "sample_df")
_OF_ALIGNMENT = ("batch_key", "batches", "batch_cells", "batch_strength", "correction")
#: The correlation between held-out cells counts as much as that between so many samples.
_PRIOR_SAMPLES = 10
#: The one-sided 5% point of the normal distribution.
_MIN_EVIDENCE = 1.645
#: That of 20 samples against 20. Errors have not been shown to average out any further.
_MIN_LEVERAGE = 0.1
#: Without held-out samples, a sample is taken to vary at least as much as a mean of so many of its cells.
_FALLBACK_CELLS = 10
_NOTABLE_NOVEL_SHARE = 0.2


@dataclass(frozen=True, eq=False)
class _ModelErrors:
    """What the model knows of itself, as (proteins, types) or, for one group, (proteins,). See `SampleErrors`."""

    cell_pearson: np.ndarray
    pearson: np.ndarray
    error: np.ndarray
    leak: np.ndarray
    df: np.ndarray

    @classmethod
    def read(cls, predicted: AnnData) -> Self:
        cell_pearson = as_dense(predicted.varm["pearson"])
        unknown = np.full(cell_pearson.shape, np.nan)
        return cls(cell_pearson, *(as_dense(predicted.varm.get(name, unknown)) for name in _OF_SAMPLES))

    def of_group(self, shares: np.ndarray) -> Self:
        """The means over a group's mix of types. NaN unless most of its cells are of types that have a value."""

        def mean(values: np.ndarray) -> np.ndarray:
            known = ~np.isnan(values) @ shares
            return np.nan_to_num(values) @ shares / np.where(known >= 0.5, known, np.nan)

        return type(self)(*map(mean, vars(self).values()))

    def reliability(self) -> tuple[np.ndarray, np.ndarray]:
        """The correlation between samples, drawn towards that between cells, and whether it is clearly positive."""
        weights = np.array([np.nan_to_num(self.df), _PRIOR_SAMPLES * ~np.isnan(self.cell_pearson)])
        fisher = np.arctanh(np.nan_to_num([self.pearson, self.cell_pearson]).clip(-0.999, 0.999))
        n = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
        r = np.tanh((weights * fisher).sum(axis=0) / n)
        return r, r * np.sqrt(n / (1 - r**2)) > _MIN_EVIDENCE

    def variance(self, leverage: float, spread: np.ndarray) -> np.ndarray:
        """What the model adds to an effect's variance: its error as far as that averages out, and all of its leak.

        Without held-out samples, whatever held-out cells leave unexplained of the query's `spread` is taken for leak.
        """
        of_samples = max(leverage, _MIN_LEVERAGE) * self.error + self.leak
        of_cells = (1 + leverage) * spread * (1 - self.cell_pearson.clip(0, 1) ** 2)
        return np.where(np.isnan(self.df), of_cells, of_samples)


def compare_conditions(predicted: AnnData, design: Design, groupby: str | None, min_cells: int) -> pd.DataFrame:
    """The table of `differential`."""
    from scipy import stats

    domains, errors = _domain_codes(predicted), _ModelErrors.read(predicted)
    groups = pd.Categorical([ALL_CELLS] * predicted.n_obs) if groupby is None else labels_of(predicted, groupby)
    used = (design.units >= 0) & (groups.codes >= 0) & ~_left_out_as_novel(predicted, design)
    _warn_of_alignment(predicted, design)
    if predicted.uns["tmtl"].get("measured"):
        warn(
            "The prediction was made with `measured`, but the model's errors were learned from RNA alone. A sample "
            "that was stained more strongly moves every protein, which can give false discoveries. Predict without "
            "`measured`, and compare the antibodies that you have by their own counts."
        )

    # A pseudobulk is the cells of one unit in one group.
    codes, n_units = np.full(len(used), -1), len(design.unit_levels)
    pairs = groups.codes.astype(np.int64) * n_units + design.units
    pairs, codes[used], sizes = np.unique(pairs[used], return_inverse=True, return_counts=True)
    means, squares = group_means(matrix_of(predicted, None), codes, len(pairs), np.square)
    if not np.isfinite(means).all():
        names = predicted.var_names[~np.isfinite(means).all(axis=0)]
        raise ValueError(f"The predictions of {sample(names)} hold NaN or infinity. Drop those proteins or cells.")
    warn_if_transformed(predicted, means, "the model's errors")
    covariates, tables = design.covariate_means(codes, len(pairs)), []
    for code, group in enumerate(groups.categories):
        rows = (pairs // n_units == code) & (sizes >= min_cells)
        mix = np.bincount(domains[used & (groups.codes == code)] + 1, minlength=errors.df.shape[1] + 1)
        pseudobulks = (means[rows], squares[rows], design.unit_levels[pairs[rows] % n_units], covariates[rows])
        for table in _of_group(*pseudobulks, design.levels, errors.of_group(mix[1:] / max(mix.sum(), 1)), min_cells):
            tables.append(pd.DataFrame({"group": group, "protein": predicted.var_names.to_numpy(), **table}))
    if not tables:
        raise ValueError(f"No cell has a label in {groupby!r}. Fill in that column, or name another.")

    table = pd.concat(tables, ignore_index=True)
    tested = table["testable"]
    table.loc[tested, "pvalue"] = 2 * stats.t.sf((table["effect"] / table["se"]).abs()[tested], table["df"][tested])
    table.loc[tested, "qvalue"] = stats.false_discovery_control(table["pvalue"][tested])
    _say_what_was_tested(table, has_samples=not np.isnan(errors.df).all())
    return table


def _of_group(
    means: np.ndarray,
    squares: np.ndarray,
    levels: np.ndarray,
    covariates: np.ndarray,
    names: list[str],
    errors: _ModelErrors,
    min_cells: int,
) -> Iterator[dict[str, object]]:
    """The columns for each level, without p-values."""
    n_samples = np.bincount(levels, minlength=len(names))
    reliability, is_predictable = errors.reliability()
    for level in range(1, len(names)):
        effect, se, df = *np.full((2, means.shape[1]), np.nan), 0
        if min(n_samples[[0, level]]) < MIN_SAMPLES:
            obstacle = f"too few samples with {min_cells} cells"
        else:
            fit = contrasts(means, levels, len(names), covariates)
            effect, leverage, df = fit.effects[level - 1], fit.leverages[level - 1], fit.df
            spread = np.maximum(fit.residual_variance, (squares - means**2).mean(axis=0) / _FALLBACK_CELLS)
            se = np.sqrt(leverage * fit.residual_variance + errors.variance(leverage, spread))
            obstacle = "too few samples for the covariates" if not df else ""
            obstacle = "confounded with the covariates" if np.isnan(leverage) else obstacle
        reasons = {
            obstacle: np.full(len(effect), bool(obstacle)),
            "the model has no held-out score": np.isnan(reliability),
            "the model cannot predict its differences": ~is_predictable,
            "the prediction is constant": ~(se > 1e-6),
        }
        reason = np.select(list(reasons.values()), list(reasons), "")
        yield {
            "condition": names[level],
            "reference": names[0],
            "effect": effect,
            "se": np.where(reason == "", se, np.nan),
            "pvalue": np.nan,
            "qvalue": np.nan,
            "testable": reason == "",
            "reason": reason,
            "reliability": reliability,
            "held_out": np.where(np.isnan(errors.df), "cells", "samples"),
            "n_samples": n_samples[level],
            "n_reference": n_samples[0],
            "df": df,
        }


def _domain_codes(predicted: AnnData) -> np.ndarray:
    """Each cell's column in the arrays of `.varm`, or -1."""
    if "tmtl_domain" not in predicted.obs:
        raise ValueError(
            "This is not a trained model's prediction: .obs has no 'tmtl_domain'. Pass what ts.tl.predict returns for "
            "a model. Measured proteins need an ordinary test."
        )
    domains = predicted.uns.get("tmtl", {}).get("domains")
    if domains is None or "pearson" not in predicted.varm:
        raise ValueError(f"The prediction has lost the model's errors, in .varm and .uns['tmtl']. {JOIN_ADVICE}")
    labels = labels_of(predicted, "tmtl_domain")
    positions = pd.Index(domains, dtype=object).get_indexer(labels.categories)
    if (positions < 0).any():
        warn(
            f".obs['tmtl_domain'] holds {sample(labels.categories[positions < 0])}, for which the prediction has no "
            "errors. Predict all samples with one model, and put labels of your own in another column."
        )
    return np.append(positions, -1)[labels.codes]


def _left_out_as_novel(predicted: AnnData, design: Design) -> np.ndarray:
    novel, used = novel_cells(predicted), design.units >= 0
    levels = design.unit_levels[design.units[used]]
    shares = np.bincount(levels, novel[used]) / np.bincount(levels)
    listed = ", ".join(f"{share:.0%} of {level!r}" for level, share in zip(design.levels, shares, strict=True))
    if shares.max() > _NOTABLE_NOVEL_SHARE:
        warn(f"Left out the cells that are unlike any in the reference: {listed}. The result is about the others.")
    elif novel.any():
        logger.info("Left out the cells that are unlike any in the reference: %s.", listed)
    return novel


def _warn_of_alignment(predicted: AnnData, design: Design) -> None:
    """Correcting batches apart removes their differences, and with them any condition that they hold."""
    record = predicted.uns["tmtl"]
    if "model" not in record or not record.get("align", True):
        return
    is_complete = all(name in record for name in _OF_ALIGNMENT)  # uns_merge="same" drops what differs between calls
    if not is_complete or predicted.n_obs > np.sum(record["batch_cells"]):
        warn(
            "The prediction was joined from several calls, each of which aligned its cells apart. That can remove or "
            f"distort a difference, unless each call held all levels of {design.condition!r}, and is a covariate. "
            "Otherwise predict all samples in one call."
        )
    elif (key := record["batch_key"]) in predicted.obs and np.any(record["batch_strength"]):
        labels, batches = labels_of(predicted, key), pd.Index(record["batches"], dtype=object)
        corrections = np.append(record["correction"], -1)[batches.get_indexer(labels.categories)]
        if confounded := design.confounded_with(pd.Categorical(np.append(corrections, -1)[labels.codes])):
            warn(
                f"The condition {design.condition!r} is confounded with the batches in {key!r}, which were aligned "
                f"apart. That can remove or distort the difference of {sample(confounded)} from {design.levels[0]!r}. "
                "If they come from one platform, predict again without `batch_key`."
            )


def _say_what_was_tested(table: pd.DataFrame, *, has_samples: bool) -> None:
    n_fallbacks = (table["testable"] & (table["held_out"] == "cells")).sum()
    if not has_samples:
        warn(
            "The model has not learned how well it predicts differences between samples, so the test falls back to a "
            "conservative error from held-out cells, and finds only large effects. Train with `sample_key`, on "
            "batches of several samples each."
        )
    elif n_fallbacks:
        logger.info("%d tests fall back to a conservative error, since the model had too few samples.", n_fallbacks)
    if not table["testable"].any():
        reasons = "; ".join(f"{reason} ({n:,})" for reason, n in table["reason"].value_counts().items())
        warn(f"Nothing could be tested: {reasons}.")
