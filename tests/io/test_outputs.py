"""What the commands write: the CSV of a prediction, a full disk and killed runs."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from anndata.io import write_elem

import tmtl
from tmtl._files import atomic_path
from tmtl.io import _prediction_file, _saving, new_hdf5_file, prediction_file
from tmtl.io._number_fields import number_fields


def prediction():
    obs = pd.DataFrame(
        {"batch": "a", "tmtl_domain": pd.Categorical(["=T", 'B, "naive"', None]), "tmtl_novel": [True, False, False]},
        index=["007", "-1", "'c"],
    )
    obs["tmtl_measured"] = "CD3"
    var = pd.DataFrame({"pearson": [0.5, 0.6]}, index=["PD-1", "@\u03b3"])
    values = np.array([[0.1, 2], [1 / 3, 4], [5, np.nan]], np.float32)
    return AnnData(values, obs=obs, var=var, layers={"lower": values - 1}, uns={"tmtl": {"interval": 0.9}})


def write(target):
    with prediction_file(target) as draft:
        prediction().write_h5ad(draft)
    return target


def test_the_csv_has_every_value_and_no_formula(tmp_path, monkeypatch):
    monkeypatch.setattr(_prediction_file, "_BLOCK_VALUES", 14)  # two rows at a time
    assert write(tmp_path / "p.csv").read_text(encoding="utf-8").splitlines() == [
        "barcode,PD-1,'@\u03b3,tmtl_domain,tmtl_novel,tmtl_lower_PD-1,tmtl_lower_@\u03b3",
        "007,0.1,2,'=T,TRUE,-0.9,1",
        '\'-1,0.3333333,4,"B, ""naive""",FALSE,-0.6666666,3',
        "''c,5,nan,NA,FALSE,4,nan",
    ]
    assert os.listdir(tmp_path) == ["p.csv"]


@pytest.mark.parametrize("room", [0, 3000, 9000, 50_000])
def test_a_full_disk_is_one_error_and_ends_the_work_early(room, tmp_path, monkeypatch):
    resource = pytest.importorskip("resource")
    monkeypatch.setattr(_saving, "_MAX_HELD_BYTES", 2**20)
    written = []

    def fill():
        with new_hdf5_file(tmp_path / "a.h5") as file:
            write_elem(file, "obs", prediction().obs)
            values = file.create_dataset("X", (100, 2**16), "f4")
            for row in range(100):
                values[row] = np.ones(2**16, "f4")
                written.append(row)

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, limits[1]))
    try:
        with pytest.raises(OSError, match=os.strerror(errno.EFBIG)):
            fill()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert len(written) < 10


def test_the_draft_of_a_killed_process_goes_and_that_of_another_machine_stays(tmp_path):
    code = "import os, sys; from tmtl._files import atomic_path\nwith atomic_path(sys.argv[1]): os._exit(9)"
    source = os.environ | {"PYTHONPATH": str(Path(tmtl.__file__).parents[1])}
    subprocess.run([sys.executable, "-c", code, tmp_path / "a"], env=source, check=False)
    [killed] = tmp_path.iterdir()
    recent, old = (tmp_path / f".tmtl-{digit * 8}{killed.name[14:]}" for digit in "01")
    recent.touch()
    old.touch()
    os.utime(old, (0, 0))
    with atomic_path(tmp_path / "b"):
        pass
    assert set(tmp_path.iterdir()) == {recent, tmp_path / "b"}


def test_numbers_are_spelled_exactly_as_python_spells_them():
    rng = np.random.default_rng(0)
    decades = np.float32(10.0 ** np.arange(-6, 9))
    edges = [0, -0.0, np.nan, np.inf, 998.99997, 1.5e-45, 3.4e38, 0.5, 100.00005, 2**-10, 1.0000005]
    beside = [np.nextafter(decades, limit, dtype=np.float32) for limit in (0, np.inf)]
    spread = rng.choice([-1, 1], 20_000) * 10 ** rng.uniform(-5, 4, 20_000)
    values = np.concatenate([decades, edges, *beside, spread, spread.round(2)]).astype(np.float32).reshape(-1, 2)
    assert number_fields(values) == [f",{first:.7g},{second:.7g}".encode() for first, second in values.tolist()]
