"""R's serialisation format, parsed by rdata. Functions and environments stay data: nothing is evaluated.

rdata's own entry point holds a file three times over, believes every size, and stops at things that an analysis leaves
in an object, such as raw vectors and functions of base R. So its parser is given a stream here, and taught the rest.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from rdata.parser import RData, RObject, RObjectInfo, RObjectType
from rdata.parser._parser import BYTECODE_SPECIAL_SET, Parser

from tmtl.io._files import open_bytes
from tmtl.io._r_sizes import ENTRY_BYTES, DeclaredSizes
from tmtl.io._r_spelling import spelled_numbers
from tmtl.io._r_streams import AsciiStream, BinaryStream, open_stream

# The codes of R's serialize.c that rdata lacks.
_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND = 23, 24, 247, 248, 250, 252
_UNKNOWN_TO_RDATA = {_WEAK_REFERENCE, _RAW, _PERSISTENT, _PACKAGE, _BASE_NAMESPACE, _UNBOUND}
_IN_BYTECODE = {kind.value for kind in BYTECODE_SPECIAL_SET}
_HAS_ATTRIBUTES = 1 << 9
_BLOCK = 2**23  # a longer vector belongs to a matrix, not to the cells' annotations
_SHORT_TEXT = 256  # bytes, which the text's entry in its vector has paid for
_NODE_BYTES = 400
_MAX_NESTING = 20_000


def parse(sizes: DeclaredSizes) -> tuple[RData, bool]:
    """The tree of objects in the file of `sizes`, and whether that is a workspace (.rda), whose objects have names."""
    with open_bytes(sizes.path) as file, _deep_recursion():
        stream, is_workspace = open_stream(file)
        content = _StreamParser(stream, sizes).parse_all()
        if file.read(2).strip():  # reading to the end also tests a compressed file's checksum
            raise ValueError("it goes on after its last object")
        return content, is_workspace


@contextmanager
def _deep_recursion() -> Iterator[None]:
    """Rdata goes one call deeper for each entry of a pair list."""
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(max(limit, _MAX_NESTING))
    try:
        yield
    finally:
        sys.setrecursionlimit(limit)


def _info(kind: RObjectType) -> RObjectInfo:
    return RObjectInfo(type=kind, object=False, attributes=False, tag=False, gp=0, reference=0)


class _StreamParser(Parser):
    def __init__(self, stream: BinaryStream | AsciiStream, sizes: DeclaredSizes) -> None:
        super().__init__()
        self._stream = stream
        self._sizes = sizes
        self._put_back: int | None = None

    def parse_string(self, length: int) -> bytes:
        if not 0 <= length <= _SHORT_TEXT:
            self._sizes.admit(length, 1)
        return self._stream.text(length)

    def parse_int(self) -> int:
        number = self._put_back
        self._put_back = None
        return self._stream.integer() if number is None else number

    def _parse_length(self) -> int:
        length = self.parse_int()
        if length != -1:
            return length
        upper = self.parse_int() % 2**32
        return upper << 32 | self.parse_int() % 2**32

    def _parse_array(self, dtype: Any) -> np.ndarray:
        return self._parse_array_values(dtype, self._parse_length())

    def _parse_array_values(self, dtype: Any, length: int) -> np.ndarray:
        stored = np.dtype(dtype)
        kept = np.dtype(np.float32) if stored == np.float64 and length > _BLOCK else stored
        array = np.empty(self._sizes.admit(length, stored.itemsize, kept.itemsize), kept)
        for start in range(0, length, _BLOCK):
            block = array[start : start + _BLOCK]
            with np.errstate(invalid="ignore", over="ignore"):  # R's NA is a signalling NaN
                block[:] = self._stream.values(stored, len(block))
        return array

    def _parse_vector_value(self, reference_list: Any, bytecode_rep_list: Any = None) -> list[RObject]:
        length = self._sizes.admit(self._parse_length(), ENTRY_BYTES, _NODE_BYTES)
        return [self.parse_R_object(reference_list) for _ in range(length)]

    def _parse_bytecode(self, reference_list: Any, bytecode_rep_list: Any = None) -> Any:
        if bytecode_rep_list is None:
            bytecode_rep_list = [None] * self._sizes.admit(self.parse_int())
        code = self.parse_R_object(reference_list, bytecode_rep_list)
        n_constants = self._sizes.admit(self.parse_int(), ENTRY_BYTES, _NODE_BYTES)
        return code, [self._parse_bytecode_constant(reference_list, bytecode_rep_list) for _ in range(n_constants)]

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        if info_int in _IN_BYTECODE:
            return super().parse_R_object(references, bytecode_rep_list, info_int)
        flags = self.parse_int()
        if (kind := flags & 0xFF) not in _UNKNOWN_TO_RDATA:
            self._put_back = flags
            return super().parse_R_object(references)
        skipped = RObject(_info(RObjectType.NIL), None, None)
        if kind == _RAW:
            length = self._sizes.admit(self._parse_length(), 1)
            for start in range(0, length, _BLOCK):
                self._stream.values(np.dtype(np.uint8), min(_BLOCK, length - start))
        elif kind in (_PACKAGE, _PERSISTENT):
            self.parse_int()
            self._parse_vector_value(references)
        if kind in (_PACKAGE, _PERSISTENT, _WEAK_REFERENCE):
            references.append(skipped)
        if kind in (_RAW, _WEAK_REFERENCE) and flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references)
        return skipped

    def expand_altrep_to_object(self, info: RObject, state: RObject) -> tuple[RObjectInfo, Any]:
        """A vector that is stored as the recipe for it. `info` lists the recipe's name, its package and the type."""
        symbol, rest = info.value
        name = (symbol.referenced_object or symbol).value.value
        kind = RObjectType(int(rest.value[1].value[0].value[0]))
        if name in (b"compact_intseq", b"compact_realseq"):
            return _info(kind), self._sequence(state.value, np.int32 if kind is RObjectType.INT else np.float64)
        if name == b"deferred_string":
            return _info(RObjectType.STR), self._as_texts(state.value[0].value, int(state.value[1].value[0]))
        vector = state.value[0] if name.startswith(b"wrap_") else state
        # Other packages, such as arrow, store the plain vector. Any other recipe needs their code.
        return (_info(kind), vector.value) if vector.info.type is kind else (_info(RObjectType.ALTREP), None)

    def _sequence(self, recipe: np.ndarray, dtype: type) -> np.ndarray:
        length, first, step = recipe.tolist()
        values: np.ndarray = np.arange(self._sizes.admit(length, 8), dtype=dtype)
        values *= dtype(step)
        values += dtype(first)
        return values

    def _as_texts(self, numbers: np.ndarray, scipen: int) -> list[RObject]:
        self._sizes.admit(len(numbers), ENTRY_BYTES, _NODE_BYTES)
        char = _info(RObjectType.CHAR)
        return [RObject(char, text and text.encode(), None) for text in spelled_numbers(numbers, scipen)]
