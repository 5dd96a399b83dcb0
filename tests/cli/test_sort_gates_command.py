from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support.commands import saved, tmtl
from support.sorting import measurement, prediction

import tmtl.sc as ts

SAVED = Path(__file__).parents[1] / "fixtures" / "predictions" / "unversioned.h5ad"


@pytest.mark.parametrize("make", [prediction, measurement])
def test_it_writes_the_table_of_the_function(make, tmp_path):
    data = make()
    data.obs["cluster"].to_csv(tmp_path / "labels.csv")
    expected = ts.tl.sort_gates(data, "cluster", ["Treg", "CD4 T"], 2, ["CD3", "CD8", "CD19"], purity_weight=0.8)
    del data.obs["cluster"]
    flags = ["--groupby", "cluster", "--group", "Treg", "--group", "CD4 T", "--labels", tmp_path / "labels.csv"]
    flags += ["--n-markers", 2, "--proteins", "CD3,CD8,CD19", "--purity-weight", 0.8]
    flags += ["--out", tmp_path / "gates.csv", "--figure", tmp_path / "gates.svg"]
    assert tmtl("sort-gates", saved(data, tmp_path / "cells.h5ad"), *flags) == 0
    written = pd.read_csv(tmp_path / "gates.csv", keep_default_na=False)
    pd.testing.assert_frame_equal(written, expected, check_dtype=False)
    assert "CD3+ CD8" in (tmp_path / "gates.svg").read_text(encoding="utf-8")


def test_a_prediction_of_the_first_release_needs_no_warning(tmp_path, capsys):
    assert tmtl("sort-gates", SAVED, "--groupby", "tmtl_domain", "--group", "B", "--out", tmp_path / "gates.csv") == 0
    printed = capsys.readouterr()
    assert "CD19+: purity" in printed.out
    assert not printed.err


def test_without_a_gate_it_says_so_and_after_an_error_it_writes_nothing(tmp_path, capsys):
    predicted = prediction()
    predicted.obs["drawn"] = np.random.default_rng(0).integers(5, size=predicted.n_obs)
    command = ["sort-gates", saved(predicted, tmp_path / "cells.h5ad"), "--groupby", "drawn"]
    command += ["--out", tmp_path / "gates.csv", "--figure", tmp_path / "gates.svg"]
    assert tmtl(*command, "--group", 7) == 1
    assert "No cell has the label '7'" in capsys.readouterr().err
    assert not list(tmp_path.glob("gates.*"))
    assert tmtl(*command, "--group", 3) == 0
    assert "There is no gate for '3'" in capsys.readouterr().err
    assert pd.read_csv(tmp_path / "gates.csv").empty
    assert "There is no gate" in (tmp_path / "gates.svg").read_text(encoding="utf-8")
