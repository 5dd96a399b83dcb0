"""Every size that an R file declares is checked before memory is taken for it."""

import json
import subprocess
import sys
import tracemalloc
from pathlib import Path

import pandas as pd
import pytest
from support import r_bytes as r

import tmtl.sc as ts
from tmtl.io import _r_parser  # noqa: F401 (so that no test measures its import)

HUGE = 10**8
SEQUENCE = r.recipe("compact_intseq", r.INT, r.reals([HUGE, 1, 1]))
COUNTS = pd.DataFrame([[1, 2], [3, 4]], ["cell1", "cell2"], ["CD4", "LYZ"])


def s4(name, **slots):
    return r.with_attributes(r.words(r.S4), slots | {"class": r.texts([name])})


def with_column(column):
    return {"counts": COUNTS, "meta": r.data_frame({"mine": column, "n": r.integers(1, 2)}, r.texts(COUNTS.index))}


BOMBS = {
    "numbers": r.words(r.REAL, HUGE),
    "a list": r.words(r.LIST, HUGE),
    "a text": r.words(r.STR, 1, r.CHAR, HUGE),
    "raw bytes": r.words(r.RAW, -1) + (100 << 30).to_bytes(8, "big"),
    "bytecode": r.words(r.BYTECODE, HUGE),
    "a sequence": SEQUENCE,
    "many sequences": r.listed(*[r.recipe("compact_realseq", r.REAL, r.reals([3e5, 1, 1]))] * 1000),
    "a sequence as text": r.recipe(
        "deferred_string", r.STR, r.words(2) + r.recipe("compact_intseq", r.INT, r.reals([2e6, 1, 1])) + r.integers(0)
    ),
    "no rows by many columns": r.with_attributes(r.reals([]), {"dim": r.integers(0, HUGE)}),
    "an empty sparse matrix": s4("dgTMatrix", i=r.integers(), j=r.integers(), Dim=r.integers(2, HUGE), x=r.reals([])),
    "rows": {"counts": COUNTS, "meta": r.data_frame({}, r.integers(-(2**31), -HUGE))},
    "a run": with_column(s4("Rle", values=r.reals([1]), lengths=r.integers(HUGE))),
}


@pytest.mark.parametrize("kind", BOMBS)
def test_a_small_file_that_declares_a_huge_object(kind, tmp_path):
    path = r.save_rds(BOMBS[kind], tmp_path / "small.rds")
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=r"small\.rds declares [\d,]+ values, which is too many"):
            ts.read(path)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2**28


def test_a_recipe_that_needs_its_packages_code_is_named(tmp_path):
    column = r.recipe("lazy_text", r.STR, r.listed(r.integers(2)), package="elsewhere")
    with pytest.warns(UserWarning, match="'mine' of"):
        obs = ts.read(r.save_rds(with_column(column), tmp_path / "a.rds")).obs
    assert obs.to_dict("list") == {"n": [1, 2]}


@pytest.mark.skipif(sys.platform != "linux", reason="Only Linux enforces a cap on memory")
def test_a_fuzz_of_the_sizes_ends_in_a_refusal_or_the_right_values():
    script = Path(__file__).parents[1] / "support" / "fuzz_r_sizes.py"
    outcomes = json.loads(subprocess.run([sys.executable, script, "80"], capture_output=True, check=True).stdout)
    assert [outcome for outcome in outcomes if not outcome.startswith(("refused", "right"))] == []
    assert outcomes["refused"] > 40
