"""The values in an R file, converted only when they are asked for: lists, vectors and matrices."""

import codecs
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from tmtl._errors import explained_imports
from tmtl._limits import require_memory
from tmtl.io._files import InputError, reading
from tmtl.io._r_sizes import DeclaredSizes
from tmtl.io._r_spelling import spelled_numbers

_LATIN1, _UTF8 = 1 << 2, 1 << 3
NUMBERS = ("REAL", "INT", "LGL")
_BLOCK_ENTRIES = 2**22


class RValue:
    """One node of rdata's tree. A slot or an entry that does not exist is an `RValue` that is false, like R's NULL."""

    def __init__(self, node: Any, encoding: str, sizes: DeclaredSizes) -> None:
        self._node = node and (node.referenced_object or node)
        self._encoding = encoding
        self.sizes = sizes
        self.path = sizes.path
        self.type: str = self._node.info.type.name if self._node else "NIL"

    def __bool__(self) -> bool:
        return self.type not in ("NIL", "NILVALUE", "SYM")  # an empty slot holds a symbol

    def __getitem__(self, name: str) -> "RValue":
        """An attribute, which is also how R stores a slot."""
        return self._attributes.get(name) or self._child(None)

    @cached_property
    def _attributes(self) -> dict[str, "RValue"]:
        return dict(self._pairs(self._node.attributes)) if self._node else {}

    def _child(self, node: Any) -> "RValue":
        return RValue(node, self._encoding, self.sizes)

    def _pairs(self, node: Any) -> Iterator[tuple[str, "RValue"]]:
        while node is not None and node.info.type.name == "LIST":
            tag = node.tag and (node.tag.referenced_object or node.tag)
            yield (self._decoded(tag.value) or "") if tag else "", self._child(node.value[0])
            node = node.value[1]

    def _decoded(self, text: Any) -> str | None:
        if text.value is None:
            return None
        try:
            return text.value.decode("cp1252" if text.info.gp & _LATIN1 else "utf-8")
        except UnicodeDecodeError:
            return text.value.decode("utf-8" if text.info.gp & _UTF8 else self._encoding, "backslashreplace")

    @property
    def classes(self) -> list[str]:
        """Its S3 classes, or its S4 class."""
        return self["class"].texts()

    def entries(self) -> dict[str, "RValue"]:
        """A list's entries by name, or else by position from 1. Environments and Bioconductor's lists count too."""
        if inner := self["listData"] or self[".xData"]:
            return inner.entries()
        pairs = list(self._pairs(self._node))
        if self.type == "ENV":
            chains = [self._node.value.frame, *(self._node.value.hash_table.value or ())]
            pairs = [pair for chain in chains for pair in self._pairs(chain)]
        if self.type == "VEC":
            values = [self._child(node) for node in self._node.value]
            pairs = list(zip(self["names"].texts() or [""] * len(values), values, strict=True))
        entries: dict[str, RValue] = {}
        for position, (name, value) in enumerate(pairs, start=1):
            entries[f"{name}.{position}" if name in entries else name or str(position)] = value
        return entries

    def entry(self, name: str) -> "RValue":
        """One entry of a list."""
        return self.entries().get(name) or self._child(None)

    @property
    def enclosure(self) -> "RValue":
        """The environment in which an environment was made."""
        return self._child(self._node.value.enclosure if self.type == "ENV" else None)

    def texts(self) -> list[str]:
        """A vector as names. Empty for anything else."""
        return ["NA" if text is None else text for text in self.optional_texts()]

    def optional_texts(self) -> list[str | None]:
        """The same, with None for NA."""
        if self.type == "STR":
            return [self._decoded(node) for node in self._node.value]
        if self.type not in NUMBERS:
            return []
        self.sizes.admit(len(self._node.value))
        return spelled_numbers(self._node.value)

    def numbers(self) -> np.ndarray:
        """A numeric or logical vector, with NaN for NA."""
        values = self._node.value if self.type in NUMBERS else np.empty(0)
        return np.ma.filled(values.astype(float), np.nan) if np.ma.is_masked(values) else np.asarray(values)

    @property
    def is_table(self) -> bool:
        """Whether it is a data frame, of base R or of Bioconductor."""
        return "data.frame" in self.classes or bool(self["listData"] and self["nrows"])

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """A matrix's numbers of rows and columns. Empty for other values."""
        return tuple(self.sizes.admit(size) for size in self._dimensions.tolist())

    @property
    def _dimensions(self) -> np.ndarray:
        return (self["Dim"] or self["dim"]).numbers()

    @property
    def is_matrix(self) -> bool:
        """Whether it is a matrix of numbers, in memory or not."""
        is_plain = self.type in NUMBERS or self.type == "S4"
        return (is_plain and len(self._dimensions) == 2) or bool(self["seed"])

    def dimnames(self) -> tuple[list[str], list[str]]:
        """The names of a matrix's rows and columns, each empty if there are none."""
        names = [value.texts() for value in (self["Dimnames"] or self["dimnames"]).entries().values()]
        return (names[0], names[1]) if len(names) == 2 else ([], [])

    def transposed(self) -> sparse.csr_matrix:
        """The transpose of a matrix, since R has features in rows. Raises `NotInFile` if only its address is stored."""
        name = next(iter(self.classes), "matrix")
        if self["seed"].type in NUMBERS or self["seed"]["Dim"]:  # a DelayedMatrix with nothing delayed
            return self["seed"].transposed() if name == "DelayedMatrix" else _refuse(self)
        if self.type == "S4" and not (self["Dim"] and name[1:] in ("gCMatrix", "gRMatrix", "gTMatrix", "geMatrix")):
            return _refuse(self)
        n_rows, n_columns = self.shape
        values = (self["x"] if self.type == "S4" else self).numbers()
        is_dense = self.type != "S4" or name.endswith("geMatrix")
        if is_dense and len(values) != n_rows * n_columns:
            raise ValueError(f"a matrix declares {n_rows} by {n_columns} values, and has {len(values)}")
        require_memory(12 * int(np.count_nonzero(values)), "Converting a matrix of R", "Save fewer cells in one file.")
        if is_dense:
            dense, step = values.reshape(n_columns, n_rows), max(1, _BLOCK_ENTRIES // max(n_rows, 1))
            blocks = [sparse.csr_matrix(_floats(dense[at : at + step])) for at in range(0, max(n_columns, 1), step)]
            return sparse.vstack(blocks, format="csr")
        i, j, p = (self[slot].numbers() for slot in "ijp")
        values = _floats(values) if self["x"] else np.ones(max(len(i), len(j)), np.float32)
        if not self["p"]:
            return sparse.csr_matrix((values, (j, i)), shape=(n_columns, n_rows))
        if not p[-1] == len(values) == max(len(i), len(j)):  # SciPy would drop the surplus
            raise ValueError(f"a sparse matrix declares {p[-1]} values, and has {len(values)}")
        kind = sparse.csr_matrix if self["i"] else sparse.csc_matrix
        matrix = kind((values, i if self["i"] else j, p), shape=(n_columns, n_rows))
        matrix.check_format(full_check=True)  # SciPy trusts the indices, and a damaged one would crash the process
        return matrix.tocsr()


class NotInFile(InputError):
    """A matrix whose values are elsewhere on disk, or have yet to be computed."""


def _floats(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):  # R's NA is a signalling NaN, which would warn in every later sum
        values = values.astype(np.float32, copy=False)
        return np.where(missing, np.float32("nan"), values) if (missing := np.isnan(values)).any() else values


def _refuse(matrix: RValue) -> Any:
    package = next(iter(matrix["class"]["package"].texts()), "another package")
    raise NotInFile(
        f"a {next(iter(matrix.classes))} of {package}, whose values are kept outside the file or computed on demand"
    )


def load_r(path: Path) -> dict[str, RValue]:
    """The objects of an .rda file by name, or the one object of an .rds file under an empty name."""
    with explained_imports():
        from tmtl.io._r_parser import parse  # rdata imports xarray, which is slow

    sizes = DeclaredSizes(path)
    with reading(path):
        content, is_workspace = parse(sizes)
    try:
        encoding = codecs.lookup(content.extra.encoding or "cp1252").name
    except LookupError:
        encoding = "cp1252"
    root = RValue(content.object, encoding, sizes)
    return root.entries() if is_workspace else {"": root}
