"""Numbers and texts in R's three encodings: big-endian (the default), the machine's own order, and ASCII."""

from typing import IO, Literal

import numpy as np
from rdata.missing import R_INT_NA

_ENDS_EARLY = "it ends within an object"
_MAX_NUMBER_LINE = 64
_MAX_ESCAPE = 4  # characters for one byte, as in \303


class BinaryStream:
    """What follows the mark "X" or "B"."""

    def __init__(self, file: IO[bytes], order: Literal["big", "little"]) -> None:
        self._file = file
        self._order = order

    def text(self, length: int) -> bytes:
        """So many bytes."""
        content = self._file.read(length)
        if len(content) < length:
            raise EOFError(_ENDS_EARLY)
        return content

    def integer(self) -> int:
        """One number of 32 bits."""
        return int.from_bytes(self.text(4), self._order, signed=True)

    def values(self, dtype: np.dtype, count: int) -> np.ndarray:
        """So many numbers."""
        stored = dtype.newbyteorder(">" if self._order == "big" else "<")
        return np.frombuffer(self.text(count * stored.itemsize), stored)


class AsciiStream:
    """What follows the mark "A": a line for each number and each text."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def text(self, length: int) -> bytes:
        """So many bytes, which are written with the escapes of C."""
        line = self._line(_MAX_ESCAPE * length).replace(rb"\\", rb"\134").replace(rb"\?", b"?")
        content = line.decode("unicode_escape").encode("latin-1")
        if len(content) != length:
            raise ValueError("a text is not of its declared length")
        return content

    def integer(self) -> int:
        """One whole number."""
        line = self._line(_MAX_NUMBER_LINE)
        return int(R_INT_NA) if line == b"NA" else int(line)

    def values(self, dtype: np.dtype, count: int) -> np.ndarray:
        """So many numbers."""
        if dtype.kind == "c":
            return self.values(np.dtype(float), 2 * count).view(complex)
        read = {"i": self.integer, "f": self._real, "u": self._byte}[dtype.kind]
        return np.fromiter((read() for _ in range(count)), dtype, count)

    def _real(self) -> float:
        line = self._line(_MAX_NUMBER_LINE).decode()
        if line == "NA":
            return np.nan
        return float.fromhex(line) if "0x" in line else float(line)

    def _byte(self) -> int:
        return int(self._line(_MAX_NUMBER_LINE), 16)

    def _line(self, longest: int) -> bytes:
        line = self._file.readline(longest + 2)
        if not line.endswith(b"\n"):
            raise EOFError(_ENDS_EARLY)
        return line.rstrip(b"\r\n")


def open_stream(file: IO[bytes]) -> tuple[BinaryStream | AsciiStream, bool]:
    """The stream after the file's marks, and whether the file is a workspace (.rda), whose objects have names."""
    mark = file.readline(8)
    is_workspace = mark.startswith(b"RD")
    if is_workspace:
        mark = file.readline(8)
    if mark.startswith(b"A"):
        return AsciiStream(file), is_workspace
    start = file.tell()
    is_big_endian = file.read(1) == b"\0"  # the format's version comes first, and is a small number
    file.seek(start)
    return BinaryStream(file, "big" if is_big_endian else "little"), is_workspace
