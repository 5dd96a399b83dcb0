import numpy as np
import pytest

from tmtl.solver import _eigen, symmetric_eigen


@pytest.mark.parametrize("n", [1, 5, 80])
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-12)])
@pytest.mark.parametrize("has_routine", [True, False])
def test_it_decomposes_and_leaves_the_matrix(n, dtype, tolerance, has_routine, monkeypatch):
    if not has_routine:
        monkeypatch.setattr(_eigen, "_routine", lambda _: None)
    rng = np.random.default_rng(0)
    axes, spectrum = np.linalg.qr(rng.normal(size=(n, n)))[0], np.sort(rng.normal(size=n))
    matrix = ((axes * spectrum) @ axes.T).astype(dtype)
    before = matrix.copy()
    values, vectors = symmetric_eigen(matrix)
    assert values.dtype == vectors.dtype == dtype
    np.testing.assert_allclose(values, spectrum, atol=tolerance)
    np.testing.assert_allclose((vectors * values) @ vectors.T, before, atol=tolerance)
    np.testing.assert_array_equal(matrix, before)


def test_the_routine_that_frees_the_lock_is_found():
    assert None not in (_eigen._routine("f"), _eigen._routine("d"))
