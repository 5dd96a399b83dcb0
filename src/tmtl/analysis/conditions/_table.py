"""The table of `differential`, for predicted and for measured proteins alike."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from tmtl._text import warn

from ._design import Design
from ._estimates import Estimates

MIN_SE = 1e-6


def table_of_tests(
    design: Design,
    groups: pd.Index,
    proteins: pd.Index,
    estimates: Estimates,
    *,
    model_variance: np.ndarray | float,
    control_variance: np.ndarray,
    reasons: Mapping[str, np.ndarray],
    reliability: np.ndarray | float,
    held_out: np.ndarray | str,
) -> pd.DataFrame:
    """A t-test of each effect, unless one of `reasons` applies. Arrays broadcast to (groups, levels, proteins)."""
    from scipy import stats

    def column(values: object, dtype: type | None = None) -> np.ndarray:
        return np.broadcast_to(np.asarray(values, dtype), estimates.effect.shape).flatten()

    reason_codes = np.select([column(mask) for mask in reasons.values()], range(1, len(reasons) + 1), 0)
    is_tested = reason_codes == 0
    effect = column(estimates.effect)
    df = column(estimates.df)
    se = np.where(is_tested, column(np.sqrt(estimates.variance + model_variance + control_variance)), np.nan)
    pvalue, qvalue = np.full((2, len(effect)), np.nan)
    pvalue[is_tested] = 2 * stats.t.sf(np.abs(effect / se)[is_tested], df[is_tested])
    qvalue[is_tested] = stats.false_discovery_control(pvalue[is_tested])
    table = pd.DataFrame(
        {
            "group": column(np.asarray(groups, object)[:, None, None]),
            "protein": column(proteins, object),
            "condition": column(np.array(design.levels[1:], object)[:, None]),
            "reference": design.levels[0],
            "effect": effect,
            "se": se,
            "pvalue": pvalue,
            "qvalue": qvalue,
            "testable": is_tested,
            "reason": np.array(["", *reasons], object)[reason_codes],
            "reliability": column(reliability),
            "held_out": column(held_out, object),
            "n_samples": column(estimates.n_samples),
            "n_reference": column(estimates.n_reference),
            "df": df,
            "control_error": np.where(is_tested, column(np.sqrt(control_variance)), np.nan),
        }
    )
    if not is_tested.any():
        counted = "; ".join(f"{reason} ({n:,})" for reason, n in table["reason"].value_counts().items())
        warn(f"Nothing could be tested: {counted}.")
    return table
