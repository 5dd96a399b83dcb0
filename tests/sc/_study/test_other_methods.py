"""Methods that tmtl does not ship, through the study, its storage and prediction."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from sklearn.neighbors import KNeighborsRegressor
from support.study import RARE, fit, model_input, observed, read, write

import tmtl.sc as ts
from tmtl.data.results import load
from tmtl.estimators import METHODS, Fit, Method
from tmtl.study import simulation


@dataclass
class Neighbours:
    X: np.ndarray
    Y: np.ndarray

    def predict(self, X):
        distances = ((X[:, None] - self.X) ** 2).sum(axis=2)
        return self.Y[distances.argsort(axis=1)[:, :5]].mean(axis=1)

    def to_arrays(self):
        return {"X": self.X, "Y": self.Y}


def fit_neighbours(problem):
    return {
        t: Fit(
            [Neighbours(stage.train[t].X, stage.train[t].Y) for stage in problem.stages],
            source_weights=np.where(np.arange(len(problem.labels)) == t, np.nan, 7.0),
        )
        for t in problem.targets
    }


@pytest.fixture(autouse=True)
def neighbours(monkeypatch):
    method = Method("neighbours", fit_neighbours, False, None, "Five neighbours.", restore=lambda a: Neighbours(**a))
    monkeypatch.setitem(METHODS, method.name, method)
    return method


@pytest.mark.parametrize("suffix", [".h5mu", ".zarr"])
def test_a_method_that_is_not_linear_is_scored_saved_and_predicts(prepared, tmp_path, suffix):
    result = read(write(fit(prepared, methods=["ridge", "neighbours"], n_splits=1), tmp_path / f"result{suffix}"))
    rare = (result.obs["cell_type"] == RARE).to_numpy()
    X, Y = model_input(result).to_numpy()[rare], observed(result).to_numpy()[rare]
    tested = (ts.get.splits(result)[0] == "test").to_numpy()[rare]

    expected = KNeighborsRegressor().fit(X[~tested], Y[~tested]).predict(X[tested])
    mse = ts.get.scores(result).set_index(["domain", "method"])["mse"][RARE, "neighbours"]
    assert mse == pytest.approx(((expected - Y[tested]) ** 2).mean(), rel=1e-4)
    predicted = load(result, "tmtl").predictor("neighbours").predict(X, RARE)
    np.testing.assert_allclose(predicted, KNeighborsRegressor().fit(X, Y).predict(X), atol=1e-4)


def test_a_stored_method_that_this_version_lacks_is_named(prepared, monkeypatch):
    predictor = load(fit(prepared, methods="neighbours", n_splits=1), "tmtl").predictor("neighbours")
    monkeypatch.delitem(METHODS, "neighbours")
    with pytest.raises(ValueError, match="no method 'neighbours'"):
        predictor.predict(model_input(prepared).to_numpy(), RARE)


def test_the_simulations_score_a_method_without_coefficients():
    table = simulation.run(simulation.settings(1)[:1], n_replications=1, methods="neighbours", progress=False)
    row = table.set_index("method").loc["neighbours"]
    assert np.isnan(row["log_coef_error"])
    assert row["test_rmse"] > table.set_index("method").loc["target_only", "test_rmse"]


def test_the_simulation_plot_tells_any_number_of_methods_apart():
    one = simulation.run(simulation.settings(1)[:1], n_replications=1, methods="target_only", progress=False)
    ax = simulation.plot(simulation.summarize(pd.concat([one.assign(method=f"m{i}") for i in range(20)])))
    looks = {(line.get_color(), line.get_marker()) for line in ax.lines if line.get_label().startswith("m")}
    assert len(looks) == 20


def test_every_method_keeps_its_own_source_measures(prepared, tmp_path):
    result = fit(prepared, methods=["neighbours", "adaptive", "fused", "taskwise_fused"], n_splits=1)
    study = load(read(write(result, tmp_path / "result.h5mu")), "tmtl").study
    assert np.nanmin(study.by_source("weight", "neighbours")) == 7
    assert 0 < np.nanmax(study.by_source("weight", "adaptive")) < 7
    assert set(study.source_measures["contrast_norm"]) == {"fused", "taskwise_fused"}
    assert study.by_source("weight", "fused") is None
