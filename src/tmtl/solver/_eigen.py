"""Symmetric eigendecompositions that let other threads run.

SciPy's `eigh` holds the interpreter's lock throughout, and NumPy's works in float64, at half the speed. So the LAPACK
routine that SciPy exports to compiled code is called through ctypes, which frees the lock.
"""

import ctypes
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import cython_lapack, eigh

_MIN_SIZE, _MAX_SIZE = 32, 30_000  # below, the call costs more than it frees; above, the workspace overflows an int


def symmetric_eigen(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rising eigenvalues and the eigenvectors, as from ``scipy.linalg.eigh(matrix, driver="evd")``."""
    n = len(matrix)
    syevd = _routine(matrix.dtype.char) if _MIN_SIZE <= n <= _MAX_SIZE else None
    if syevd is None:
        return eigh(matrix, driver="evd", check_finite=False)
    vectors, values = np.array(matrix, order="F"), np.empty(n, matrix.dtype)
    work, integer_work = np.empty(1 + 6 * n + 2 * n * n, matrix.dtype), np.empty(3 + 5 * n, np.intc)
    size, n_work, n_integers, info = (np.array(value, np.intc) for value in (n, len(work), len(integer_work), 0))
    arrays = (size, vectors, size, values, work, n_work, integer_work, n_integers, info)
    syevd(b"V", b"L", *(array.ctypes.data for array in arrays))
    if info:
        raise np.linalg.LinAlgError(f"The eigendecomposition failed with LAPACK's code {info}.")
    return values, vectors


@cache
def _routine(dtype: str) -> Callable[..., None] | None:
    """LAPACK's syevd for float32 or float64. None if this build of SciPy declares it with other integers."""
    capsule = getattr(cython_lapack, "__pyx_capi__", {}).get({"f": "ssyevd", "d": "dsyevd"}.get(dtype))
    if capsule is None:
        return None
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    arguments = signature.partition(b"(")[2].rstrip(b")").split(b", ")
    if len(arguments) != 11 or arguments.count(b"int *") != 6:
        return None
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None, ctypes.c_char_p, ctypes.c_char_p, *[ctypes.c_void_p] * 9)(address)
