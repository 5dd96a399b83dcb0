"""The table of methods. A new method is a function that follows `Method`, and an entry here."""

from collections.abc import Iterable

from .._problem import Method
from .adaptive import adaptive
from .baselines import pooled, target_only
from .ridge import ridge
from .transfer import debiased, fused, taskwise_debiased, taskwise_fused

METHODS: dict[str, Method] = {
    "fused": fused,
    "debiased": debiased,
    "target_only": target_only,
    "pooled": pooled,
    "taskwise_fused": taskwise_fused,
    "taskwise_debiased": taskwise_debiased,
    "ridge": ridge,
    "adaptive": adaptive,
}
METHOD_NAMES = tuple(METHODS)
DEFAULT_METHODS = ("fused", "debiased", "target_only", "pooled", "ridge", "adaptive")


def resolve_methods(methods: str | Iterable[str] | None) -> tuple[str, ...]:
    """Read None for the default methods, ``"all"``, a name, or several names."""
    if methods is None:
        return DEFAULT_METHODS
    names = tuple(dict.fromkeys([methods] if isinstance(methods, str) else methods))
    if names == ("all",):
        return METHOD_NAMES
    unknown = [name for name in names if name not in METHODS]
    if unknown or not names:
        cause = f"Unknown method {unknown[0]!r}" if unknown else "No method was given"
        raise ValueError(f"{cause}. Choose from {', '.join(METHOD_NAMES)}, or 'all'.")
    return tuple(map(str, names))
