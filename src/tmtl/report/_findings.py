"""Where transfer helped and where it did not, in sentences."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import stdtrit

#: The methods that borrow from other cell types, in the order in which one is chosen to lead the report.
TRANSFER_METHODS = ("adaptive", "debiased", "taskwise_debiased", "fused", "taskwise_fused", "pooled")
OWN_CELLS_METHODS = ("target_only", "ridge")

HELPED, HURT, UNCLEAR = "helped", "hurt", "unclear"
#: A gain in relative MSE below this is never called a difference, however steady it is.
NEGLIGIBLE_GAIN = 0.001
_TEST_OVER_TRAINING = 1 / 3
_FEW_SPLITS = 5
_N_NAMED = 5
_NOT_ONLY_TRANSFER = "Not all of this is borrowed: adaptive also models a cell type's own cells in another way."


@dataclass(frozen=True, eq=False)
class Finding:
    """One method against one that uses the target's cells alone."""

    method: str
    baseline: str
    #: One row a target: batch, domain, n_cells, gain, margin and verdict.
    gains: pd.DataFrame
    headline: str
    details: list[str]


def leading_method(methods: Sequence[str]) -> str:
    """The method that the report is mainly about."""
    return next(method for method in (*TRANSFER_METHODS, *methods) if method in methods)


def paired_gains(scores: pd.DataFrame, method: str, baseline: str) -> pd.DataFrame:
    """Each target's mean gain over the splits, with the half-width of its 95% interval.

    Splits reuse cells, so the plain standard error is too small. This is the corrected resampled t interval of Nadeau
    and Bengio, whose variance does not vanish as splits are added.
    """
    target = ["batch", "domain", "n_cells"]
    errors = scores.pivot(index=[*target, "split"], columns="method", values="relative_mse")
    gains = (errors[baseline] - errors[method]).dropna().groupby(target).agg(["mean", "std", "count"])
    gain, n = gains["mean"], gains["count"]
    margin = stdtrit(n - 1, 0.975) * gains["std"] * np.sqrt(1 / n + _TEST_OVER_TRAINING)
    is_clear = (gain.abs() > margin) & (gain.abs() >= NEGLIGIBLE_GAIN)
    verdict = np.where(is_clear, np.where(gain > 0, HELPED, HURT), UNCLEAR)
    return pd.DataFrame({"gain": gain, "margin": margin, "verdict": verdict}).reset_index()


def find(scores: pd.DataFrame) -> list[Finding]:
    """The leading method against the stronger baseline, then the paper's own comparison if that is another."""
    means = scores.groupby("method")["relative_mse"].mean()
    baselines = [method for method in OWN_CELLS_METHODS if method in means]
    lead = leading_method(list(means.index))
    if not baselines or lead not in TRANSFER_METHODS:
        return []
    pairs = [(lead, min(baselines, key=means.__getitem__))]
    if "debiased" in means and "target_only" in means:
        pairs.append(("debiased", "target_only"))
    compared = {pair: paired_gains(scores, *pair) for pair in pairs}
    return [_finding(*pair, gains) for pair, gains in compared.items() if len(gains)]


def noise_note(n_splits: int) -> str:
    """How far the verdicts can be trusted."""
    if n_splits == 1:
        return "With one split, a real difference cannot be told from the luck of the split. Run more splits."
    note = (
        f"A difference counts as clear when its 95% interval over the {n_splits} splits excludes zero, "
        "which can happen by chance in about one cell type in 20."
    )
    return note + (" With so few splits the intervals are wide: run more." if n_splits < _FEW_SPLITS else "")


def _finding(method: str, baseline: str, gains: pd.DataFrame) -> Finding:
    ranked = gains.sort_values("gain", ascending=False, kind="stable")
    n_batches = gains["batch"].nunique()
    several = n_batches > 1
    total = f"{len(gains)} cell type{'s' * (len(gains) > 1)}{f' across {n_batches} batches' * several}"
    ahead, behind = ranked[ranked["gain"] > 0], ranked[ranked["gain"] <= 0][::-1]
    mean = gains["gain"].mean()
    change = f"{abs(mean):.3f} {'lower' if mean > 0 else 'higher'}" if round(mean, 3) else "the same"
    average = f"On average its relative MSE was {change}"
    if gains["margin"].isna().all():
        headline = f"On one split, transfer with {method} was ahead of {baseline} in {len(ahead)} of {total}."
        details, groups = [f"{average}."], {"It was furthest ahead in": ahead, "It was not ahead in": behind}
    else:
        helped, hurt, unclear = (ranked[ranked["verdict"] == verdict] for verdict in (HELPED, HURT, UNCLEAR))
        headline = (
            f"Transfer with {method} was clearly better than {baseline} in {len(helped) or 'none'} of {total}, "
            f"and clearly worse in {len(hurt) or 'none'}."
        )
        details = [f"{average}, and it was ahead in {len(ahead)} of the {len(gains)}."]
        groups = {
            "It helped in": helped,
            "It hurt in": hurt[::-1],
            "It made no clear difference in": unclear[::-1],
        }
    details += [f"{start} {_names(rows, several)}." for start, rows in groups.items() if len(rows)]
    if method == "adaptive":
        details.append(_NOT_ONLY_TRANSFER)
    return Finding(method, baseline, gains, headline, details)


def _names(rows: pd.DataFrame, with_batch: bool) -> str:
    shown = rows if len(rows) <= _N_NAMED + 1 else rows.head(_N_NAMED)
    names = [f"{row.domain} ({f'{row.batch}, ' * with_batch}{row.gain:+.3f})" for row in shown.itertuples()]
    if len(shown) < len(rows):
        names.append(f"{len(rows) - len(shown)} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
