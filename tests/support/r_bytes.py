"""Just enough of R's serialisation to write lists of matrices, and files that R would never write."""

import struct

import numpy as np
import pandas as pd

START = b"X\n" + struct.pack(">4i", 3, 0x40300, 0x30500, 5) + b"UTF-8"
CHAR, INT, REAL, STR, LIST, BYTECODE, RAW, S4, NULL = 9, 13, 14, 16, 19, 21, 24, 25, 254


def words(*numbers):
    return struct.pack(f">{len(numbers)}i", *numbers)


def char(text):
    return words(0x8000 | CHAR, len(text)) + text.encode()


def texts(names):
    return words(STR, len(names)) + b"".join(map(char, names))


def integers(*numbers):
    return words(INT, len(numbers), *numbers)


def reals(values):
    return words(REAL, np.size(values)) + np.asarray(values, ">f8").tobytes()


def listed(*items):
    return words(LIST, len(items)) + b"".join(items)


def with_attributes(item, attributes):
    pairs = b"".join(words(0x402, 1) + char(name) + value for name, value in attributes.items())
    return words(int.from_bytes(item[:4], "big") | 0x200) + item[4:] + pairs + words(NULL)


def recipe(name, kind, state, package="base"):
    """An ALTREP vector."""
    described = words(2, 1) + char(name) + words(2, 1) + char(package) + words(2) + integers(kind) + words(NULL)
    return words(238) + described + state + words(NULL)


def serialized(value):
    """A dict as a named list, and a table of cells by features as a matrix of features by cells."""
    if isinstance(value, pd.DataFrame):
        names = listed(texts(value.columns), texts(value.index))
        return with_attributes(reals(value), {"dim": integers(*value.shape[::-1]), "dimnames": names})
    if isinstance(value, dict):
        return with_attributes(listed(*map(serialized, value.values())), {"names": texts(value)})
    return value


def data_frame(columns, row_names):
    attributes = {"names": texts(columns), "class": texts(["data.frame"]), "row.names": row_names}
    return with_attributes(listed(*columns.values()), attributes)


def save_rds(value, path):
    path.write_bytes(START + serialized(value))
    return path
