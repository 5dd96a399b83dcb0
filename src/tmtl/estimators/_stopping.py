"""When a path of falling penalties may end: rules on its curve of held-out errors, with one value a unit."""

from dataclasses import dataclass

import numpy as np

# A path ends once the error is rising, and either the penalty is this many times under the best one ...
_PATIENCE = 6.0
# ... or the error is above the best by this share.
_CLEAR_RISE = 0.001
# The first genes to enter may hurt before the rest help, so a rise above the zero model must be larger.
_CLEAR_RISE_FROM_ZERO = 0.02
# The step that shows the rise is the dearest of a path. A costly one is abandoned if its preview rises by this share.
_PREVIEW_RISE = 0.005
# One response's error is noisy, and drifts on long after it has levelled off. So once its solution has this many
# coefficients, each step must lower it by this share.
_MANY_COEFFICIENTS, _CLEAR_FALL = 150, 0.03
# Dense contrasts free the shared block to fit the target, whose error then creeps down to the end of the grid. Those
# steps cost each target a solve over every source. So once this many sources have contrasts, with more than this many
# rows a feature in all, each step must lower the error by this share.
_MANY_SOURCES, _ROWS_A_FEATURE, _WORTHWHILE_FALL = 16, 2, 0.01


@dataclass(frozen=True, eq=False)
class Curve:
    """What the rules need of the errors so far."""

    null: np.ndarray  # of the zero model
    penalty: np.ndarray  # of the last step
    last: np.ndarray
    previous: np.ndarray
    lowest: np.ndarray
    lowest_at: np.ndarray  # a penalty

    @classmethod
    def begin(cls, null: np.ndarray) -> "Curve":
        """A curve with no step yet."""
        unseen = np.full(len(null), np.inf)
        return cls(null, unseen, unseen, unseen, unseen, unseen)

    def extended(self, penalty: np.ndarray, errors: np.ndarray) -> "Curve":
        """The curve with one more step."""
        lowest_at = np.where(errors <= self.lowest, penalty, self.lowest_at)
        return Curve(self.null, penalty, errors, self.last, np.minimum(errors, self.lowest), lowest_at)


def has_passed_minimum(curve: Curve, *, taskwise: bool) -> np.ndarray:
    """Whether the error is rising and far from its lowest, or there is nothing to explain."""
    rise = np.where((curve.lowest < 0.9999 * curve.null) | taskwise, _CLEAR_RISE, _CLEAR_RISE_FROM_ZERO)
    far = (curve.penalty * _PATIENCE <= curve.lowest_at) | (curve.last > curve.lowest * (1 + rise))
    return (far & (curve.last > curve.previous)) | (curve.null == 0)


def has_levelled_off(curve: Curve, n_coefficients: np.ndarray) -> np.ndarray:
    """Whether a response's model is large, and the last step gained little."""
    return (n_coefficients >= _MANY_COEFFICIENTS) & (curve.last > curve.previous * (1 - _CLEAR_FALL))


def has_stopped_paying(curve: Curve, contrast_rows: np.ndarray, n_features: int) -> np.ndarray:
    """Whether a joint fit with these rows in each contrast is dear, and the last step gained little."""
    is_dear = np.count_nonzero(contrast_rows) >= _MANY_SOURCES and contrast_rows.sum() > _ROWS_A_FEATURE * n_features
    return is_dear & (curve.last > curve.previous * (1 - _WORTHWHILE_FALL))


def is_clearly_worse(curve: Curve, preview: np.ndarray) -> bool:
    """Whether the errors of an unfinished step already rule it out."""
    return bool((preview > curve.lowest * (1 + _PREVIEW_RISE)).all())
