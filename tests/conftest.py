import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data_dir():
    folder = os.environ.get("TMTL_DATA_DIR")
    if not folder or not (Path(folder) / "liu_demo.h5ad").exists():
        pytest.skip("real data: set TMTL_DATA_DIR to a folder that holds liu_demo.h5ad")
    return Path(folder)
