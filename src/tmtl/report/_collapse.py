"""Whether `fused` has collapsed to `pooled`: with every contrast at zero, the two solve the same problem."""

from collections.abc import Sequence

import numpy as np

from ..study import StudyResult
from ._records import Batch

_SAME_SCORE = 0.001


def share_pooled(study: StudyResult, batch: str) -> dict[str, float]:
    """For each target of the batch, the share of splits in which `fused` gave no source a contrast."""
    norms = study.by_source("contrast_norm", "fused") if "fused" in study.methods else None
    if norms is None:
        return {}
    table = study.target_names.assign(share=(np.nan_to_num(norms) == 0).all(axis=2).mean(axis=1))
    rows = table[table["batch"] == batch] if study.is_joint else table
    return dict(zip(rows["domain"], map(float, rows["share"]), strict=True))


def collapse_note(batches: Sequence[Batch]) -> str:
    """What the page says if it has. Otherwise nothing."""
    shares = [share for batch in batches for share in _shares(batch)]
    n_collapsed = sum(share >= 0.5 for share in shares)
    if not n_collapsed:
        return ""
    return (
        f"fused has collapsed to pooled in {n_collapsed} of {len(shares)} cell types: in at least half of the splits, "
        "it gave the target and all its sources one model, or scored the same as pooled. Its scores there show what "
        "pooling is worth, and not that the cell types are alike."
    )


def _shares(batch: Batch) -> list[float]:
    """Equal scores count too: contrasts can be negligible without being zero, and a record of version 1 has none."""
    shares = dict(batch.share_pooled)
    if {"fused", "pooled"} <= set(batch.scores["method"]):
        scores = batch.scores.pivot(index=["domain", "split"], columns="method", values="relative_mse")
        is_same = (scores["fused"] - scores["pooled"]).abs() < _SAME_SCORE
        for domain, share in is_same.groupby("domain").mean().items():
            shares[domain] = max(share, shares.get(domain, 0))
    return list(shares.values())
