import numpy as np
import pytest

from tmtl.estimators import METHODS, FitOptions, holdout_problem
from tmtl.estimators._stopping import Curve, has_levelled_off, has_passed_minimum, has_stopped_paying, is_clearly_worse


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


@pytest.mark.parametrize(
    ("contrast_rows", "error", "ends"),
    [
        ([13] * 16, 0.995, True),
        ([13] * 16, 0.98, False),
        ([100] * 15 + [0] * 9, 0.995, False),
        ([10] * 20, 0.995, False),
    ],
)
def test_only_a_dear_joint_fit_must_keep_gaining(contrast_rows, error, ends):
    assert has_stopped_paying(curve([1, error]), np.array(contrast_rows), 100).tolist() == [ends]


def fused_of_differing_domains(n_domains, targets, **options):
    """Each domain has effects of its own, so that a target's error creeps down as the contrasts fill."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n_domains, 300, 8))
    coefs = rng.normal(size=(8, 6)) + 0.5 * rng.normal(size=(n_domains, 8, 6))
    Y = X @ coefs + rng.normal(size=(n_domains, 300, 6))
    rows = np.arange(n_domains * 300).reshape(n_domains, 300)
    train, validation = ({str(d): r for d, r in enumerate(part)} for part in np.split(rows, [100], axis=1))
    problem = holdout_problem(np.vstack(X), np.vstack(Y), train, validation, targets, FitOptions(**options))
    return list(problem.fit(METHODS["fused"]).values())


def best_errors(fits):
    return [min(trial.relative_mse for trial in fit.path) for fit in fits]


def steps(fits):
    return [len(fit.path) for fit in fits]


def test_many_domains_skip_the_dear_steps_that_gain_little():
    creeping = [2, 3, 4]
    fits, whole = (fused_of_differing_domains(24, creeping, early_stopping=early) for early in (True, False))
    assert max(steps(fits)) <= 12
    assert steps(whole) == [16] * 3
    assert sum(fit.convergence.n_iter for fit in fits) < 0.7 * sum(fit.convergence.n_iter for fit in whole)
    np.testing.assert_allclose(best_errors(fits), best_errors(whole), rtol=0.015)
    assert all(fit.convergence.converged for fit in fits)


def test_where_a_dear_path_ends_does_not_depend_on_the_other_targets():
    together = fused_of_differing_domains(24, range(8), tol=1e-9)
    [alone] = fused_of_differing_domains(24, [3], tol=1e-9)
    assert alone.penalty == together[3].penalty
    np.testing.assert_allclose(alone.coef, together[3].coef, atol=1e-4)


def test_sixteen_domains_follow_small_gains_to_the_end_of_the_grid():
    assert max(steps(fused_of_differing_domains(16, range(8)))) == 16
