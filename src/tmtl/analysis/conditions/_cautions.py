"""Warnings of how a prediction was made, where that bears on a comparison of conditions."""

import logging

import numpy as np
import pandas as pd
from anndata import AnnData

from tmtl._text import sample, warn
from tmtl.analysis import labels_of

from ._design import Design

logger = logging.getLogger(__name__)

_OF_ALIGNMENT = ("batch_key", "batches", "batch_cells", "batch_strength", "correction")
_NOTABLE_NOVEL_SHARE = 0.2
_LISTED = 5


def warn_of_novel_cells(novel: np.ndarray, groups: pd.Categorical, design: Design) -> None:
    """Name the groups that lose many of their cells in some condition. A response may be what made them novel."""
    used = (design.units >= 0) & (groups.codes >= 0)
    if not novel[used].any():
        return
    shape = (len(groups.categories), len(design.levels))
    places = np.ravel_multi_index((groups.codes[used], design.unit_levels[design.units[used]]), shape)
    n_cells = np.bincount(places, minlength=shape[0] * shape[1]).reshape(shape)
    n_novel = np.bincount(places, novel[used], n_cells.size).reshape(shape)
    shares = n_novel / np.maximum(n_cells, 1)
    # So few cells would not have been tested anyway.
    is_notable = (shares > _NOTABLE_NOVEL_SHARE) & (n_cells >= 2 * design.keys.min_cells)
    if not is_notable.any():
        logger.info("Left out %d cells that are unlike any in the reference.", n_novel.sum())
        return
    worst = sorted(np.argwhere(is_notable).tolist(), key=lambda place: -n_novel[tuple(place)])
    listed = [
        f"{shares[group, level]:.0%} of {design.levels[level]!r} in {groups.categories[group]!r}"
        for group, level in worst[:_LISTED]
    ]
    more = f", and {len(worst) - _LISTED} more" if len(worst) > _LISTED else ""
    level = worst[0][1]
    overall = f"{n_novel[:, level].sum() / n_cells[:, level].sum():.0%} of {design.levels[level]!r}"
    warn(
        f"Left out the cells that are unlike any in the reference: {', '.join(listed)}{more} ({overall} in all). "
        "The result is about the others. If the condition made these cells novel, it misses those that responded "
        "most: compare their genes, or use a model that has seen such cells."
    )


def warn_of_given_antibodies(predicted: AnnData) -> None:
    """The model's errors do not hold for a prediction that was told some antibodies."""
    by_cell = predicted.obs.get("tmtl_measured")  # which outlasts a join
    if predicted.uns["tmtl"].get("measured") or (by_cell is not None and any(by_cell.dropna().unique())):
        warn(
            "The prediction was made with `measured`, but the model's errors were learned from RNA alone. A sample "
            "that was stained more strongly moves every protein, which can give false discoveries. Predict without "
            "`measured`, and pass the CITE-seq data itself to compare the antibodies that you have."
        )


def warn_of_padded_cells(predicted: AnnData) -> None:
    """Repeat what `predict` found, since a few padded genes move single proteins and hardly the negative controls."""
    if len(genes := predicted.uns["tmtl"].get("padded_genes", ())):
        warn(
            f"Some of the predicted cells had {len(genes)} genes filled with zeros ({sample(genes)}), as when files "
            "with different genes are joined. That gives false discoveries if it goes with the condition. Keep the "
            'genes that all samples have (join="inner"), and predict again.'
        )


def warn_of_alignment(predicted: AnnData, design: Design) -> None:
    """Correcting batches apart removes their differences, and with them any condition that they hold."""
    record = predicted.uns["tmtl"]
    if "model" not in record or not record.get("align", True):
        return
    is_complete = all(name in record for name in _OF_ALIGNMENT)  # uns_merge="same" drops what differs between calls
    if not is_complete or predicted.n_obs > np.sum(record["batch_cells"]):
        warn(
            "The prediction was joined from several calls, each of which aligned its cells apart. That can remove or "
            f"distort a difference, unless each call held all levels of {design.keys.condition!r}, and is a "
            "covariate. Otherwise predict all samples in one call."
        )
    elif (key := record["batch_key"]) in predicted.obs and np.any(record["batch_strength"]):
        labels, batches = labels_of(predicted, key), pd.Index(record["batches"], dtype=object)
        corrections = np.append(record["correction"], -1)[batches.get_indexer(labels.categories)]
        if confounded := design.confounded_with(pd.Categorical(np.append(corrections, -1)[labels.codes])):
            warn(
                f"The condition {design.keys.condition!r} is confounded with the batches in {key!r}, which were "
                f"aligned apart. That can remove or distort the difference of {sample(confounded)} from "
                f"{design.levels[0]!r}. If they come from one platform, predict again without `batch_key`. If they "
                "measured different genes, keep those that all have."
            )
