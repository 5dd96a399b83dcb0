"""A lower bound on the floating-point operations of a fit: its large products and factorisations."""

from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from tmtl.solver._design import Design, ExtendedDesign
from tmtl.solver._linear import Whitener, _ArrowSolver, _SampleSolver, _WideContrast


def _gram_product(design, features, values, out):
    through_samples = (len(features) + design.p) * design.n
    return (
        2 * values.shape[1] * min(through_samples, len(features) * design.p if design.keeps_gram else through_samples)
    )


# Each entry is given the call's arguments, after the call.
COSTS = [
    (Design.gram, "func", lambda design: design.n * design.p**2),
    (ExtendedDesign.gram, "func", lambda design: (design.n - design._head.n) * design.p**2),
    (Design, "gram_product", _gram_product),
    (Design, "gram_block", lambda design, a, b: 0 if design.keeps_gram else len(a) * len(b) * design.n),
    (Whitener, "__init__", lambda _, matrix, ridge: len(matrix) ** 3 / 3),
    (Whitener, "whiten", lambda _, b: len(b) * b.size),
    (Whitener, "unwhiten", lambda _, b: len(b) * b.size),
    (_ArrowSolver, "__init__", lambda solver, *_: solver._coupling.size * solver._n_shared),
    (_ArrowSolver, "__call__", lambda solver, b: 4 * solver._coupling.size * b.shape[1]),
    (_WideContrast, "reduce", lambda contrast, b: 4 * contrast._whitened.size * b.shape[1]),  # and its expansion
    (_SampleSolver, "__init__", lambda solver, *_: sum(X.size * X.shape[1] for *_, X in solver._parts)),
    (_SampleSolver, "__call__", lambda solver, b: sum(4 * X.size * b.shape[1] for *_, X in solver._parts)),
]


@contextmanager
def counted_flops():
    """A one-element list that holds the count."""
    count = [0.0]

    def counting(function, cost):
        def wrapper(*args, **kwargs):
            result = function(*args, **kwargs)
            count[0] += cost(*args, **kwargs)
            return result

        return wrapper

    with ExitStack() as stack:
        for owner, name, cost in COSTS:
            stack.enter_context(patch.object(owner, name, counting(getattr(owner, name), cost)))
        yield count
