"""How much of a target each source's model explains."""

from collections.abc import Sequence

import numpy as np

from ..estimators import Cells, Predictor

_MAX_TRAINING_CELLS = 200  # plenty for one number


def explained_variance(models: Sequence[Predictor], target: int, train: Cells, test: Cells) -> np.ndarray:
    """For each domain's model ``f``, ``1 - |Y - w f(X)|^2 / |Y|^2`` on the target's `test` cells; NaN for its own.

    ``w >= 0`` is the least-squares factor on the target's `train` cells, so that a source counts for the direction of
    its effects and not for their size. A model of no use then gives zero, give or take the noise of the test cells.
    """
    step = -(-len(train.X) // _MAX_TRAINING_CELLS)
    X, measured = train.X[::step], train.observed[::step]
    Y, Y_test = (np.nan_to_num(values).astype(np.float64) for values in (train.Y[::step], test.Y))
    shares, total = np.full(len(models), np.nan), np.vdot(Y_test, Y_test)
    for source, model in enumerate(models):
        if source != target and total > 0:
            fitted = model.predict(X) * measured
            factor = max(np.vdot(Y, fitted), 0) / (np.vdot(fitted, fitted) or 1.0)
            left = Y_test - factor * model.predict(test.X) * test.observed if factor else Y_test
            shares[source] = 1 - np.vdot(left, left) / total
    return shares
