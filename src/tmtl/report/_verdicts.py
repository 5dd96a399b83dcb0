"""Whether a difference between two errors is more than noise."""

import numpy as np
import pandas as pd
from scipy.special import bdtrc, stdtr, stdtrit

HELPED, HURT, UNCLEAR = "helped", "hurt", "unclear"
#: A gain in relative MSE below this is never called a difference, however steady it is.
NEGLIGIBLE_GAIN = 0.001

_TARGET = ["batch", "domain", "n_cells"]
#: The chance of each wrong verdict, helped or hurt, where there is no difference.
_TAIL = 0.025
_TEST_OVER_REST = 1 / 3
_TRAINING_OVER_REST = 1
#: Fewer splits of a few groups often test the same group each time, and then show no spread at all.
_MIN_SPLITS_OF_GROUPS = 5


def paired_gains(scores: pd.DataFrame, method: str, baseline: str, *, by_group: bool = False) -> pd.DataFrame:
    """Each target's mean gain over the splits, the half-width of its 95% interval (or NaN), its p and verdict.

    Splits reuse cells, so the plain standard error is too small. For n splits whose gains have the SD s,

        margin = t(df) s sqrt(1 / n + r),

    which does not vanish as splits are added. For splits of cells, this is Nadeau and Bengio's corrected resampled t
    interval: r is test cells over the others, and df = n - 1.

    `by_group` says that whole groups were held out. The gain then also depends on which groups trained, so r is
    training groups over the others. And s comes from n draws among only G groups, so
    1 / df = 1 / (n - 1) + 1 / (G - 1), with G the target's effective number of groups and df at least 1.
    """
    errors = scores.pivot(index=[*_TARGET, "split"], columns="method", values="relative_mse")
    gains = (errors[baseline] - errors[method]).dropna().groupby(_TARGET).agg(["mean", "std", "count"])
    gain, n = gains["mean"], gains["count"]
    if by_group:
        n_groups = scores.reindex(columns=[*_TARGET, "effective_groups"]).groupby(_TARGET)["effective_groups"].min()
        df = (1 / (1 / (n - 1) + 1 / (n_groups.reindex(n.index) - 1))).clip(lower=1).where(n >= _MIN_SPLITS_OF_GROUPS)
        overlap: float = _TRAINING_OVER_REST
    else:
        df, overlap = n - 1, _TEST_OVER_REST
    standard_error = gains["std"] * np.sqrt(1 / n + overlap)
    margin, one_sided_p = stdtrit(df, 1 - _TAIL) * standard_error, stdtr(df, -gain.abs() / standard_error)
    is_clear = (gain.abs() > margin) & (gain.abs() >= NEGLIGIBLE_GAIN)
    verdict = np.where(is_clear, np.where(gain > 0, HELPED, HURT), UNCLEAR)
    return pd.DataFrame({"gain": gain, "margin": margin, "p": one_sided_p, "verdict": verdict}).reset_index()


def is_beyond_chance(gains: pd.DataFrame, verdict: str) -> bool:
    """Whether a verdict holds for the run as a whole. Among many targets, a few get it by chance.

    It does if more targets have it than a binomial count would, or if one has it after Bonferroni's correction.
    """
    p = gains.loc[gains["verdict"] == verdict, "p"]
    return not p.empty and min(bdtrc(len(p) - 1, len(gains), _TAIL), p.min() * len(gains)) <= _TAIL


def why_no_verdicts(scores: pd.DataFrame, split_by: str | None) -> str:
    """Why `paired_gains` gives no interval for any target, or "" if it gives some."""
    n_splits = scores["split"].nunique()
    if split_by is None:
        luck = "With one split, a real difference cannot be told from the luck of the split. Run more splits."
        return luck if n_splits == 1 else ""
    if n_splits < _MIN_SPLITS_OF_GROUPS:
        return (
            f"With groups of {split_by} held out, a real difference cannot be told from the luck of the groups in "
            f"fewer than {_MIN_SPLITS_OF_GROUPS} splits. Run more splits."
        )
    if "effective_groups" not in scores:
        return (
            f"An earlier version of tmtl fitted this run and did not record how many groups of {split_by} each cell "
            "type has, so a real difference cannot be told from the luck of the groups. Run it again."
        )
    return ""


def noise_note(n_splits: int, split_by: str | None) -> str:
    """How far the verdicts can be trusted."""
    note = (
        f"A difference counts as clear when its 95% interval over the {n_splits} splits excludes zero, "
        "which can happen by chance in up to one cell type in 20."
    )
    if split_by is not None:
        return f"{note} The intervals allow for the number of groups of {split_by}: with few, they are wide."
    return note + " With so few splits the intervals are wide: run more." * (n_splits < _MIN_SPLITS_OF_GROUPS)
