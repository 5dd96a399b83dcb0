"""Noticing a prediction whose values were scaled, normalised or logged after it was made."""

import numpy as np
from anndata import AnnData

from tmtl._text import warn
from tmtl.data import matrix_of

from ._access import dense_part, novel_cells

_RUNS = 8
_RUN_CELLS = 128
#: A CLR value of this would be an antibody with millions of times the cell's usual count.
_MAX_CLR = 15
#: A model predicts nothing below zero, and centring puts about half of the values there.
_CENTRED_SHARE = 0.05
#: A signal or a step under this may be due to clipping or rounding.
_MIN_SIGNAL = 0.02
#: How far the slope of the values on the signal may be from one.
_SLOPE_TOLERANCE = 0.05
#: Wide enough for a protein or two that were edited.
_TOTAL_TOLERANCE = 0.1
_MIN_CELLS = 10


def warn_if_rescaled(predicted: AnnData, in_vain: str) -> None:
    """Warn unless `.X` is as the model gave it. `in_vain` names what is on the model's scale, such as "the thresholds".

    It reads about a thousand cells, and needs nothing that saving, subsetting or joining would lose.
    """
    if "log1p" in predicted.uns or _is_transformed(predicted):
        warn(
            f"The prediction's .X seems to have been normalised, scaled or logged, and {in_vain} are on the CLR scale, "
            "so the result may be wrong. Pass the prediction as ts.tl.predict gave it, and transform a copy."
        )


def _is_transformed(predicted: AnnData) -> bool:
    rows = _some_rows(predicted.n_obs)
    rows = rows[~novel_cells(predicted)[rows]]
    if not len(rows):
        return False
    proteins = np.arange(predicted.n_vars)
    values = dense_part(matrix_of(predicted, None), rows, proteins)
    if (values < 0).mean() > _CENTRED_SHARE or (values > _MAX_CLR).any():
        return True
    if _departs_from_totals(predicted, values, rows):
        return True
    if "signal" in predicted.layers:
        departures = _slope_departures(values, dense_part(matrix_of(predicted, "signal"), rows, proteins))
        if departures:
            return bool(np.median(departures) > _SLOPE_TOLERANCE)
    return _is_standardized(values)


def _departs_from_totals(predicted: AnnData, values: np.ndarray, rows: np.ndarray) -> bool:
    """Whether most cells' values no longer add up to the total that was recorded. It needs all the proteins."""
    n_proteins = predicted.uns.get("tmtl", {}).get("model", {}).get("n_proteins")
    if "tmtl_total" not in predicted.obs or n_proteins != predicted.n_vars:
        return False
    totals = predicted.obs["tmtl_total"].to_numpy(dtype=np.float64, na_value=np.nan)[rows]
    return bool((np.abs(values.sum(axis=1) - totals) > _TOTAL_TOLERANCE * totals).mean() > 0.5)


def _slope_departures(values: np.ndarray, signal: np.ndarray) -> list[float]:
    """For the proteins with enough positive cells, how far the slope of the values on the layer "signal" is from one.

    In positive cells, the signal is the value less a background. Predictions of models with different backgrounds may
    have been joined, so the slope is taken from one such cell to the next, and from the steps that agree best.
    """
    departures = []
    for own, levels in zip(values.T, signal.T, strict=True):
        is_positive = levels > _MIN_SIGNAL
        steps = np.diff(levels[is_positive])
        is_large = np.abs(steps) > _MIN_SIGNAL
        if is_large.sum() >= _MIN_CELLS:
            slopes = np.diff(own[is_positive])[is_large] / steps[is_large]
            departures.append(float(np.quantile(np.abs(slopes - 1), 0.25)))
    return departures


def _is_standardized(values: np.ndarray) -> bool:
    """Whether all cells have one total, or all of several proteins a standard deviation of about one."""
    spreads = values.std(axis=0, dtype=np.float64)
    spreads = spreads[spreads > 1e-9]
    if len(values) < _MIN_CELLS or len(spreads) < 2:
        return False
    totals = values.sum(axis=1)
    has_unit_spreads = len(spreads) > 5 and (np.abs(spreads - 1) < 0.15).mean() > 0.8
    return bool(np.ptp(totals) < 1e-4 * totals.mean() or has_unit_spreads)


def _some_rows(n_cells: int) -> np.ndarray:
    """Evenly spaced runs, which a file gives quickly."""
    starts = np.linspace(0, max(n_cells - _RUN_CELLS, 0), _RUNS).astype(int)
    return np.unique(np.minimum(starts[:, None] + np.arange(_RUN_CELLS), n_cells - 1))
