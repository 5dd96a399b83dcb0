"""How well the first genes of a panel predict the proteins of cells that did not choose them."""

import numpy as np
import pandas as pd

from tmtl.arrays import MIN_SCORED_CELLS, Measurement

from ._candidates import Contrasts
from ._cells import Cells
from ._learner import predict_from_panel
from ._request import PanelRequest

# Every size has a library size of its own, and so needs a fit of its own.
_SCORED_SIZES = (1, 2, 3, 5, 7, 10, 15, 20, 25, 35, 50, 70, 100, 150, 200, 300, 500, 1000, 2000)


def held_out_scores(choosing: Cells, held_out: Cells, columns: np.ndarray, request: PanelRequest) -> pd.DataFrame:
    """A row for each size of the panel of these `columns`, with its mean scores over the proteins."""
    counts = choosing.counts[:, columns].toarray()
    query = held_out.counts[:, columns].toarray()
    values = choosing.protein_values(request.proteins)
    centred = Contrasts.of(values, choosing, np.ones(len(values), np.float32)).whole()
    centred[np.isnan(values)] = np.nan
    measured = held_out.measurement(request.proteins)

    sizes = pd.RangeIndex(1, len(columns) + 1)
    is_fitted = sizes.isin([*_SCORED_SIZES, len(request.kept), len(columns)])
    rows = {}
    for size in sizes[is_fitted]:
        predicted = predict_from_panel(counts[:, :size], centred, choosing.types, query[:, :size])
        predicted[:, np.isnan(values).all(axis=0)] = np.nan  # only the held-out samples measured these
        score, error = _mean_score(measured, predicted, held_out.types)
        rows[size] = {"score": score, "score_se": error, "score_overall": _mean_score(measured, predicted)[0]}
        if request.targets:
            rows[size]["score_targets"] = _score_in_targets(measured, predicted, held_out.types, request.target_codes)
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(sizes).interpolate()
    return table.assign(interpolated=~is_fitted)


def _mean_score(measured: Measurement, predicted: np.ndarray, types: np.ndarray | None = None) -> tuple[float, float]:
    """The mean of `Measurement.score` over the proteins, and its standard error.

    With x and y of unit length, a cell's influence on their correlation r is xy - r (x^2 + y^2) / 2. Averaging that
    over the proteins before it is squared allows for proteins that move together.
    """
    x, y = measured.residuals(predicted, measured.groups(types))
    is_scored = np.isfinite(x).sum(axis=0) >= MIN_SCORED_CELLS
    if not is_scored.any():
        return np.nan, np.nan
    x = _unit_length(x[:, is_scored])
    y = _unit_length(y[:, is_scored])
    products = x * y
    scores = products.sum(axis=0)
    influences = products.mean(axis=1) - (x * x + y * y) @ scores / (2 * len(scores))
    return float(scores.mean()), float(np.linalg.norm(influences))


def _unit_length(values: np.ndarray) -> np.ndarray:
    known = np.where(np.isnan(values), 0, values)
    lengths = np.sqrt(np.einsum("ik,ik->k", known, known))
    return known / np.where(lengths > 0, lengths, np.inf)


def _score_in_targets(measured: Measurement, predicted: np.ndarray, types: np.ndarray, targets: np.ndarray) -> float:
    """Each target counts alike, if enough of its cells were held out."""
    masks = [mask for target in targets if (mask := types == target).sum() >= MIN_SCORED_CELLS]
    scores = [_mean_score(measured.take(mask), predicted[mask])[0] for mask in masks]
    return float(pd.Series(scores, dtype=float).mean())
