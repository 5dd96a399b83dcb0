"""Numbers and times, spelled as R shows them."""

import math
from datetime import UTC, datetime, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

_DIGITS = 15
_MAX_SCIPEN = 400  # beyond the width of any double


def spelled_numbers(numbers: np.ndarray, scipen: int = 0) -> list[str | None]:
    """What `as.character` gives, with None for NA. `scipen` is R's penalty on scientific notation."""
    values = numbers.tolist()  # with None where an integer is masked
    if numbers.dtype.kind == "i":
        return [None if value is None else str(value) for value in values]
    return [_spelled_double(value, min(scipen, _MAX_SCIPEN)) for value in values]


def _spelled_double(value: float, scipen: int) -> str | None:
    """The fewest of 15 significant digits, in fixed notation unless that is wider than the scientific one."""
    if math.isnan(value):
        return None
    if math.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    mantissa, _, exponent = f"{value + 0:.{_DIGITS - 1}e}".partition("e")  # adding zero takes the sign off -0
    mantissa = mantissa.rstrip("0").rstrip(".")
    scientific = f"{mantissa}e{exponent}"
    n_decimals = max(len(mantissa.partition(".")[2]) - int(exponent), 0)
    fixed = f"{value + 0:.{n_decimals}f}"
    return fixed if len(fixed) <= len(scientific) + scipen else scientific


def spelled_times(seconds: np.ndarray, zone: str) -> list[str | None]:
    """Seconds since 1970 on the clocks of a zone, or of this machine for "". Midnights alone are shown as dates."""
    clock = _time_zone(zone)
    distinct, positions = np.unique(np.floor(seconds), return_inverse=True)
    times = [datetime.fromtimestamp(second, clock) if math.isfinite(second) else None for second in distinct]
    are_dates = all(time is None or not (time.hour or time.minute or time.second) for time in times)
    layout = "%Y-%m-%d" if are_dates else "%Y-%m-%d %H:%M:%S"
    texts = [time and time.strftime(layout) for time in times]
    return [texts[position] for position in positions]


def _time_zone(name: str) -> tzinfo | None:
    try:
        return ZoneInfo(name) if name else None
    except (KeyError, OSError, ValueError):  # R too takes a zone that it does not know for UTC
        return UTC
