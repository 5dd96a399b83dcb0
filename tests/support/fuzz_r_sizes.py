"""Change one declared size of an R file at a time, and read it under caps on memory and time.

    python tests/support/fuzz_r_sizes.py N_TRIALS [SEED]

Prints how often each outcome came about. Anything but a refusal that names the file, or the right values, is a fault.
"""

import gzip
import json
import random
import resource
import struct
import sys
import time
import warnings
from collections import Counter
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
import psutil

from tmtl.io import read
from tmtl.io._r_parser import _StreamParser

FOLDER = Path(__file__).parents[1] / "fixtures" / "r"
FILES = ["columns.rds", "runs.rds", "seurat2.rds", "split_custom.rds"]
#: Every number of rows, columns and repeats in those files.
TRUE_SIZES = {2, 3, 5, 6, 7, 9, 10, 12}
MEMORY_CAP = 2**29
SECONDS_A_TRIAL = 1


def outcome_of(path):
    """All that is read, and what the user is told."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mdata = read(path)
    parts = {"cells": list(mdata.obs_names)} | {
        f"'{name}'": list(map(str, column)) for name, column in mdata.obs.items()
    }
    for name, adata in mdata.mod.items():
        parts[name] = adata.to_df().to_csv()
        parts |= {key: values.tolist() for key, values in adata.obsm.items()}
    return parts, " ".join(str(warning.message) for warning in caught)


def places_of_sizes(path):
    """The offset and the layout of each size: of vectors and texts, and of dimensions, rows, runs and sequences."""
    lengths, values = [], []
    parse_length, parse_string = _StreamParser._parse_length, _StreamParser.parse_string
    parse_values = _StreamParser._parse_array_values

    def at_length(parser):
        lengths.append((parser._stream._file.tell(), ">i"))
        return parse_length(parser)

    def at_string(parser, length):
        lengths.append((parser._stream._file.tell() - 4, ">i"))
        return parse_string(parser, length)

    def at_values(parser, dtype, length):
        start = parser._stream._file.tell()
        array = parse_values(parser, dtype, length)
        if dtype is np.int32 and length <= 2:
            values.extend(
                (start + 4 * at, ">i") for at, size in enumerate(array.tolist()) if abs(size) in TRUE_SIZES - {10}
            )
        if dtype is np.float64 and length == 3 and array[0] in TRUE_SIZES:
            values.append((start, ">d"))
        return array

    with patch.multiple(_StreamParser, _parse_length=at_length, parse_string=at_string, _parse_array_values=at_values):
        outcome_of(path)
    return lengths, values


def changed(content, offset, layout, rng):
    [size] = struct.unpack_from(layout, content, offset)
    sizes = [0, 1, -1, -2, size - 1, size + 1, 2 * size, 10**5, 10**8, 2**31 - 1, -(2**31), rng.randrange(2**31)]
    new = rng.choice(sizes + [1e15, 1e300, 0.5, np.nan, np.inf] * (layout == ">d"))
    packed = struct.pack(layout, new)
    if new == -1 and layout == ">i" and rng.random() < 0.5:  # the mark of a length of 64 bits
        packed += rng.randrange(2 ** rng.randrange(1, 65)).to_bytes(8, "big")
    return content[:offset] + packed + content[offset + struct.calcsize(layout) :], f"{size} to {new} at {offset}"


def judged(path, expected):
    try:
        found, told = outcome_of(path)
    except (MemoryError, ValueError) as error:
        is_clear = path.name in str(error) and "allocate" not in str(error)
        return "refused" if is_clear else f"unclear: {error}"
    wrong = [key for key in expected if found.get(key) != expected[key] and not (key not in found and key in told)]
    if wrong:
        return f"wrong {wrong}"
    return "right" if found == expected else "right, with a column named as unread"


def main(n_trials, seed=0):
    rng = random.Random(seed)
    outcomes = Counter()
    with TemporaryDirectory() as folder:
        path = Path(folder, "fuzzed.rds")
        originals = {}
        for name in FILES:
            path.write_bytes(content := gzip.decompress((FOLDER / name).read_bytes()))
            originals[name] = content, places_of_sizes(path), outcome_of(path)[0]
        resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + MEMORY_CAP,) * 2)
        resource.setrlimit(resource.RLIMIT_CPU, (int(time.process_time()) + SECONDS_A_TRIAL * n_trials,) * 2)
        for _ in range(n_trials):
            name = rng.choice(FILES)
            content, places, expected = originals[name]
            content, change = changed(content, *rng.choice(rng.choice(places)), rng)
            path.write_bytes(gzip.compress(content, 1) if rng.random() < 0.5 else content)
            outcome = judged(path, expected)
            outcomes[outcome if outcome.startswith(("refused", "right")) else f"{name}, {change}: {outcome}"] += 1
    print(json.dumps(outcomes, indent=1))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
