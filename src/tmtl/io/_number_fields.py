"""Whole matrices spelled as `format(value, ".7g")` would spell each value, which takes longer than predicting it."""

from functools import cache

import numpy as np

_DIGITS = 7
_GROUP = 10**5  # decimals are looked up five at a time
_DECIMALS = 10  # what the smallest number without an exponent needs: 0.0001234567
_DECADES = 10.0 ** np.arange(_DIGITS - _DECIMALS - 1, 3)  # 0.0001 to 100
_LARGEST = 999
#: Room for any float32, padded with zero bytes that are removed at the end.
_FIELD = np.dtype([("start", "S2"), ("whole", "S3"), ("high", "S6"), ("low", "S5")])


def number_fields(matrix: np.ndarray) -> list[bytes]:
    """For each row of a float32 matrix, its values with a comma before each."""
    if matrix.dtype != np.float32:
        return [b"".join(b",%.7g" % value for value in row) for row in matrix.tolist()]
    sizes = np.abs(matrix).astype(np.float64)
    is_plain = (sizes == 0) | ((sizes >= _DECADES[0]) & (sizes < _LARGEST))
    sizes[~is_plain] = 0

    # A float32 times a power of ten up to 10^12 is exact in float64, so this rounds as printing does.
    decade = np.maximum(np.searchsorted(_DECADES, sizes, side="right") - 1, 0)
    units = 10.0 ** np.arange(len(_DECADES))
    significant = np.rint(sizes * (10.0**_DECIMALS / units)[decade])
    whole, decimals = np.divmod((significant * units[decade]).astype(np.int64), 10**_DECIMALS)
    high, low = np.divmod(decimals, _GROUP)

    wholes, highs, lows = _spellings()
    fields = np.empty(matrix.shape, _FIELD)
    fields["start"] = np.where(np.signbit(matrix), b",-", b",")
    fields["whole"] = wholes[whole]
    fields["high"] = highs[high + _GROUP * (low == 0)]
    fields["low"] = lows[low]
    texts = fields.view(f"S{_FIELD.itemsize}")
    texts[~is_plain] = [b",%.7g" % value for value in matrix[~is_plain].tolist()]
    return [row.tobytes().translate(None, b"\0") for row in texts]


@cache
def _spellings() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The whole part; the point with the first decimals, in full and then as a number's end; and the last decimals."""
    digits = (np.arange(_GROUP)[:, None] // 10 ** np.arange(4, -1, -1) % 10).astype(np.uint8)
    full = np.column_stack([np.full(_GROUP, ord("."), np.uint8), digits + ord("0")]).view("S6").ravel()
    ends = np.char.rstrip(full, b".0")
    return np.arange(_LARGEST + 1).astype("S3"), np.concatenate([full, ends]), np.char.lstrip(ends, b".").astype("S5")
