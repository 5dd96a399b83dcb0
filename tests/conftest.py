import os
from pathlib import Path

import anndata
import matplotlib
import pytest
from hypothesis import settings
from support.imputation import simulated_batches

import tmtl.sc as ts

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def real_data_dir():
    folder = os.environ.get("TMTL_DATA_DIR")
    if not folder or not (Path(folder) / "liu_demo.h5ad").exists():
        pytest.skip("real data: set TMTL_DATA_DIR to a folder that holds liu_demo.h5ad")
    return Path(folder)


@pytest.fixture(scope="session")
def batches():
    """Never change these: copy them."""
    return simulated_batches()


@pytest.fixture(scope="session")
def model(batches):
    return ts.tl.train(batches["B1"], domain_key="cell_type", progress=False)


@pytest.fixture(scope="session")
def model_file(model, tmp_path_factory):
    model.save(path := tmp_path_factory.mktemp("model") / "model.tmtl")
    return path


@pytest.fixture
def query(batches):
    rna = batches["B2"]["rna"]
    return anndata.AnnData(rna.X.copy(), obs=batches["B2"].obs.copy(), var=rna.var[[]].copy())


@pytest.fixture(scope="session")
def expected(batches, model):
    return ts.tl.predict(batches["B2"]["rna"], model, interval=0.9)
