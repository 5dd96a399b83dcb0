"""One BLAS thread for all numerical work."""

from contextlib import AbstractContextManager
from functools import cache
from typing import Any


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, which must be limited too)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def single_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread.

    The products are too small to gain from more, NumPy's and SciPy's thread pools slow each other down, and one thread
    gives the same rounding however the work is spread over processes.
    """
    return _controller().limit(limits=1, user_api="blas")
