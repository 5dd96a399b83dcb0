import numpy as np
import pytest

from tmtl.estimators._stopping import Curve, has_levelled_off, has_passed_minimum, is_clearly_worse


def curve(errors, factor=2.0):
    """The curve of one unit whose zero model has error 1, with penalties that fall by `factor`."""
    result = Curve.begin(np.ones(1))
    for step, error in enumerate(errors):
        result = result.extended(np.array([factor**-step]), np.array([error]))
    return result


@pytest.mark.parametrize(
    ("errors", "ends"),
    [
        ([1, 0.9, 0.8], False),
        ([1, 0.8, 0.81], True),
        ([1, 0.8, 0.8001], False),
        ([1, 0.8, 0.8001, 0.8002, 0.8003], True),  # a slow rise, but far past the best penalty
        ([1, 0.8, 0.9, 0.85], False),  # falling again
        ([1, 1.01], False),  # the first genes may hurt a little
        ([1, 1.03], True),
    ],
)
def test_a_path_ends_past_its_minimum(errors, ends):
    assert has_passed_minimum(curve(errors), taskwise=False).tolist() == [ends]


def test_a_large_model_must_keep_gaining():
    assert has_levelled_off(curve([1, 0.99]), np.array([149, 150])).tolist() == [False, True]
    assert not has_levelled_off(curve([1, 0.9]), np.array([150]))


def test_only_a_clear_rise_abandons_a_step():
    assert [is_clearly_worse(curve([1, 0.8]), np.array([error])) for error in (0.802, 0.81)] == [False, True]
