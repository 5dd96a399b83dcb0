import io
import warnings

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.text import Text
from support.plots import shown_table, texts
from support.study import AWKWARD_NAMES, RARE, TYPES, fit, observed, prepare, raw_data, subset

import tmtl.sc as ts

PLOTS = {
    "transfer_gain": lambda mdata, domain, protein, **kw: ts.pl.transfer_gain({domain: mdata}, labels=True, **kw),
    "correction_gain": lambda mdata, domain, protein, **kw: ts.pl.correction_gain({domain: mdata}, **kw),
    "compare_methods": lambda mdata, domain, protein, **kw: ts.pl.compare_methods(mdata, errorbar="sd", **kw),
    "top_genes": ts.pl.top_genes,
    "coefficients": lambda mdata, domain, protein, **kw: ts.pl.coefficients(mdata, domain, **kw),
    "sources": lambda mdata, domain, protein, **kw: ts.pl.sources(mdata, **kw),
    "protein_scores": lambda mdata, domain, protein, **kw: ts.pl.protein_scores(mdata, **kw),
    "predicted_vs_observed": lambda mdata, domain, protein, **kw: ts.pl.predicted_vs_observed(mdata, protein, **kw),
    "validation_path": lambda mdata, domain, protein, **kw: ts.pl.validation_path(mdata, domain, **kw),
}


@pytest.fixture(scope="module")
def awkward():
    mdata = raw_data()
    mdata.obs["cell_type"] = mdata.obs["cell_type"].cat.rename_categories(AWKWARD_NAMES)
    for adata in mdata.mod.values():
        adata.var_names = AWKWARD_NAMES[0] + "$\\nonsense$" + adata.var_names
    return fit(prepare(mdata), methods=None, n_splits=1, key_added="run")


@pytest.fixture
def protein(fitted):
    return observed(fitted).columns[1]


OF_OTHER_TOOLS = {"associations", "differential", "gate", "gene_panel", "sort_gates"}  # they have tests of their own


@pytest.mark.parametrize("name", sorted({*ts.pl.__all__} - OF_OTHER_TOOLS))
def test_every_plot_uses_the_given_axes_keeps_names_as_text_and_changes_no_setting(awkward, name):
    figure, (ax, current) = plt.subplots(1, 2, figsize=(14, 5))
    settings = dict(matplotlib.rcParams)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert PLOTS[name](awkward, AWKWARD_NAMES[0], observed(awkward).columns[0], key="run", ax=ax) is ax
        figure.savefig(io.BytesIO(), format="svg")  # a name taken for a formula would fail here
    assert ax.has_data()
    assert not current.has_data()
    assert plt.gca() is current
    assert plt.get_fignums() == [figure.number]
    assert dict(matplotlib.rcParams) == settings
    assert any(AWKWARD_NAMES[0] in text.get_text() for text in ax.findobj(Text))


def test_top_genes(fitted, protein):
    ax = ts.pl.top_genes(fitted, RARE, protein, method="debiased", n_genes=25)
    table = ts.get.top_genes(fitted, RARE, protein, method="debiased", n_genes=25)
    assert texts(ax.get_yticklabels()) == list(table.index)
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], table["coefficient"])
    percentages = [int(text.rstrip("%")) for text in texts(ax.child_axes[0].get_yticklabels())]
    assert percentages == list((100 * table["top_frequency"]).round())


def test_an_empty_model_is_plotted_as_such(fitted, protein):
    empty = fit(fitted, methods="target_only", lambdas=[100.0])
    assert texts(ts.pl.top_genes(empty, RARE, protein, method="target_only").texts) == ["The model uses no gene"]
    assert ts.pl.coefficients(empty, RARE, method="target_only").images[0].norm(0) == 0.5


def test_coefficients(fitted):
    table = ts.get.coefficients(fitted, RARE)
    ax = ts.pl.coefficients(fitted, RARE, genes=7, proteins=3)
    shown = shown_table(ax)
    pearson = ts.get.protein_scores(fitted).query(f"domain == {RARE!r} and method == 'adaptive'")
    assert list(shown.columns) == list(pearson.nlargest(3, "pearson")["protein"])
    assert len(shown) == 7
    for protein in shown:
        assert set(table[protein].abs().nlargest(2).index) <= set(shown.index)
    np.testing.assert_allclose(shown, table.loc[shown.index, shown.columns])
    assert ax.images[0].norm(0) == 0.5

    named = table.iloc[[5, 2], [3, 0]]
    shown = shown_table(ts.pl.coefficients(fitted, RARE, genes=named.index, proteins=list(named.columns)))
    assert list(shown.stack().items()) == list(named.stack().items())


@pytest.mark.parametrize("value", ["explained", "weight", "contrast_norm"])
def test_sources(fitted, value):
    shown = shown_table(ts.pl.sources(fitted, **{} if value == "explained" else {"value": value}))
    expected = ts.get.sources(fitted).set_index(["domain", "source"])[value]
    assert shown.stack().dropna().to_dict() == expected.to_dict()


@pytest.mark.parametrize(("value", "best"), [("pearson", "nlargest"), ("relative_mse", "nsmallest")])
def test_protein_scores(fitted, value, best):
    shown = shown_table(ts.pl.protein_scores(fitted, method="fused", value=value, proteins=4))
    table = ts.get.protein_scores(fitted).query("method == 'fused'").pivot(index="domain", columns="protein")[value]
    assert list(shown.columns) == list(getattr(table.mean(), best)(4).index)
    np.testing.assert_allclose(shown, table.loc[shown.index, shown.columns])


@pytest.mark.parametrize("baseline", [None, "target_only"])
def test_compare_methods(fitted, baseline):
    ax = ts.pl.compare_methods(fitted, methods=["adaptive", "ridge"], baseline=baseline)
    means = ts.get.summary(fitted).pivot(index=["n_cells", "domain"], columns="method", values="mean")
    assert texts(ax.get_yticklabels()) == [f"{domain} ({n_cells})" for n_cells, domain in means.index]
    assert texts(ax.get_legend().get_texts()) == ["adaptive", "ridge"]
    for method, scatter in zip(["adaptive", "ridge"], ax.collections, strict=True):
        x, y = scatter.get_offsets().T
        np.testing.assert_allclose(x, means[baseline] - means[method] if baseline else means[method], atol=1e-6)
        assert list(y.round()) == [0, 1, 2]


def test_compare_methods_keeps_batches_apart(fitted):
    ax = ts.pl.compare_methods({"z": fitted, "a": fit(fitted, targets=RARE)}, methods="ridge")
    assert [name.split(":")[0] for name in texts(ax.get_yticklabels())] == ["z", "z", "z", "a"]


def test_predicted_vs_observed_shows_the_held_out_cells_that_the_object_holds(fitted, protein):
    part = subset(fitted, slice(None, None, -2))
    pairs = pd.DataFrame({"x": observed(part)[protein], "y": ts.get.predictions(part)[protein]}).dropna()
    ax = ts.pl.predicted_vs_observed(part, protein, domain=RARE)
    rare = pairs[part.obs.loc[pairs.index, "cell_type"] == RARE]
    np.testing.assert_allclose(ax.collections[0].get_offsets(), rare)
    assert ax.get_title() == f"{protein} in {RARE} (r = {np.corrcoef(rare.T)[0, 1]:.2f})"

    everyone = ts.pl.predicted_vs_observed(part, protein).collections
    assert (len(everyone), sum(len(scatter.get_offsets()) for scatter in everyone)) == (len(TYPES), len(pairs))


def test_validation_path(fitted):
    ax = ts.pl.validation_path(fitted, RARE, method="pooled")
    paths = ts.get.validation_paths(fitted).query(f"domain == {RARE!r} and method == 'pooled'")
    columns = ["penalty", "validation_relative_mse"]
    for line, (_, path) in zip(ax.lines, paths.groupby("split"), strict=True):
        np.testing.assert_allclose(line.get_xydata(), path.sort_values("penalty")[columns])
    assert set(map(tuple, ax.collections[0].get_offsets())) == set(
        map(tuple, paths.query("chosen")[columns].to_numpy())
    )


def test_validation_path_keeps_weight_families_apart(fitted):
    ax = ts.pl.validation_path(fit(fitted, methods="fused", weights=["sqrt", "linear"]), RARE, method="fused")
    assert texts(ax.get_legend().get_texts()) == ["sqrt", "linear"]
    assert len(ax.lines) == 4


def test_errors_leave_no_figure_open(fitted, protein):
    taskwise = fit(fitted, methods="taskwise_fused", n_splits=1, targets=RARE)
    with pytest.raises(ValueError, match="comes from the method 'adaptive'"):
        ts.pl.sources(taskwise)
    with pytest.raises(ValueError, match="no single penalty"):
        ts.pl.validation_path(taskwise, RARE, method="taskwise_fused")
    with pytest.raises(KeyError, match="no gene 'nothing'"):
        ts.pl.coefficients(fitted, RARE, genes=["nothing"])
    with pytest.raises(ValueError, match="proteins"):
        ts.pl.protein_scores(fitted, proteins=0)
    with pytest.raises(ValueError, match="no method to show"):
        ts.pl.compare_methods(taskwise, baseline="taskwise_fused")
    with pytest.raises(ValueError, match="No cell to show"):
        ts.pl.predicted_vs_observed(fitted[(fitted.obs["cell_type"] != RARE).to_numpy()], protein, domain=RARE)
    with pytest.raises(TypeError, match="one matplotlib Axes"):
        ts.pl.sources(fitted, ax=[None])
    assert not plt.get_fignums()
