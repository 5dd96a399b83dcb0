"""A gate of a prediction whose calls do not follow one threshold."""

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData

import tmtl.sc as ts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

MINUS = "\N{MINUS SIGN}"


@pytest.fixture
def predicted():
    """CD4 runs from 0 to 9. The cell at 3 is called positive, and those at 5 and 6 are not."""
    values = np.tile(np.arange(10, dtype="f4")[:, None], 3)
    calls = np.c_[np.isin(np.arange(10), [3, 7, 8, 9]), np.arange(10) >= 8, np.ones(10, bool)]
    var = pd.DataFrame({"threshold": [4.5, 7.5, np.nan]}, ["CD4", "CD25", "CD45"])
    var = var.assign(callable=[True, False, False], stain=["two modes", "one mode", "set from a list"])
    return AnnData(values, var=var, layers={"positive": np.where(calls, 0.75, 0.25).astype("f4")})


def shares(ax):
    return dict(text.get_text().split("\n") for text in ax.texts)


def test_the_shares_are_those_of_the_calls(predicted):
    ax = ts.pl.gate(predicted, "CD4", "CD25")
    assert shares(ax) == {
        f"CD4{MINUS} CD25{MINUS}": "60.0%",
        f"CD4{MINUS} CD25+": "0.0%",
        f"CD4+ CD25{MINUS}": "20.0%",
        "CD4+ CD25+": "20.0%",
    }
    assert "one mode" in ax.get_ylabel()


@pytest.mark.parametrize("color", [None, "CD25"])
def test_cells_that_are_called_across_a_line_are_crosses(predicted, color):
    ax = ts.pl.gate(predicted, "CD4", "CD25", color=color)
    dots = ax.collections[0]
    is_cross = dots.get_sizes() > dots.get_sizes().min()
    assert sorted(dots.get_offsets()[is_cross, 0]) == [3, 5, 6]
    assert len({len(path) for path in dots.get_paths()}) == 2
    assert "across" in ax.get_title()


def test_your_own_threshold_replaces_the_calls(predicted):
    ax = ts.pl.gate(predicted, "CD4", "CD45", thresholds={"CD4": 0.5})
    assert shares(ax) == {f"CD4{MINUS}": "10.0%", "CD4+": "90.0%"}
    assert "across" not in ax.get_title()
    assert "set from a list" in ax.get_ylabel()


def test_calls_are_counted_without_their_thresholds(predicted):
    predicted.var = predicted.var[[]]
    with pytest.warns(UserWarning, match="no thresholds"):
        ax = ts.pl.gate(predicted, "CD4", "CD25")
    assert shares(ax)["CD4+ CD25+"] == "20.0%"
    assert not ax.lines
