"""`gene_panel` on simulated cells with planted genes."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from support.planted_genes import BYSTANDERS, planted
from support.stained_blood import with_proteins

import tmtl.sc as ts
from tmtl.analysis.panels._cells import split_cells
from tmtl.data import no_pulling

TWINS = {"DRIVER1", "COPY"}


@pytest.fixture(scope="module")
def cite():
    return planted()


@pytest.fixture(scope="module")
def panel(cite):
    return ts.tl.gene_panel(cite, 12)


def copy_of(cite, rows=slice(None)):
    with no_pulling():
        return cite[rows].copy()


def test_it_finds_genes_for_between_and_within_types_and_no_copy_of_one(panel):
    first = set(panel.index[:5])
    assert {"MARKER", "DRIVER2", "RARE", "COMMON"} < first
    assert len(first & TWINS) == 1
    assert panel.index.name == "gene"
    assert panel.index.is_unique


def test_each_gene_names_its_own_protein_and_noise_names_none(panel):
    assert panel.loc[["MARKER", "DRIVER2"], "proteins"].tolist() == ["CD19", "CD27"]
    assert "CD25" in panel.loc["RARE", "proteins"]
    assert (panel["proteins"][panel.index.str.startswith("NOISE")] == "").mean() > 0.8


def test_the_score_is_what_a_trained_model_reaches_on_new_cells(cite, panel):
    query = planted(seed=1)
    model = ts.tl.train(cite, genes=panel.index, exclude_proteins=["IgG1 isotype"], progress=False)
    predicted = ts.tl.predict(query["rna"][:, panel.index].copy(), model, progress=False)
    reached = ts.tl.evaluate(predicted, query, groupby="cell_type")
    assert panel["score"].iloc[-1] == pytest.approx(reached["pearson_within"].mean(), abs=0.04)
    assert panel["score_overall"].iloc[-1] == pytest.approx(reached["pearson"].mean(), abs=0.04)
    assert panel["score"].iloc[-1] > panel["score"].iloc[0] + 0.1


def test_a_row_scores_the_genes_up_to_it(cite, panel):
    shorter = ts.tl.gene_panel(cite, 5)
    pd.testing.assert_frame_equal(shorter.drop(columns="proteins"), panel.head(5).drop(columns="proteins"))
    assert np.flatnonzero(~panel["interpolated"]).tolist() == [0, 1, 2, 4, 6, 9, 11]
    assert panel["score"].iloc[3] == pytest.approx(panel["score"].iloc[[2, 4]].mean())


def test_genes_outside_the_panel_do_not_reach_its_score_through_the_library_size(cite):
    genes = ["MARKER", "DRIVER1", "DRIVER2"]
    changed = copy_of(cite)
    counts = changed["rna"].X.toarray()
    counts[:, -1] = np.random.default_rng(0).poisson(5 * np.ravel(cite["rna"][:, "XIST"].X.toarray()))
    changed["rna"].X = sparse.csr_matrix(counts)
    scores = [ts.tl.gene_panel(data, 3, keep=genes)["score"].iloc[-1] for data in (cite, changed)]
    assert scores[0] == pytest.approx(scores[1], abs=1e-3)


@pytest.mark.filterwarnings("ignore:The RNA says no more")
@pytest.mark.parametrize("within_types", [False, True])
def test_shuffled_proteins_score_nothing_and_it_says_so(within_types):
    cite = planted(n_noise_genes=200)  # plenty to overfit with
    types = cite["rna"].obs["cell_type"].to_numpy(str) if within_types else np.zeros(cite.n_obs)
    rows = np.arange(cite.n_obs)
    for label in np.unique(types):
        rows[types == label] = np.random.default_rng(0).permutation(rows[types == label])
    cite["prot"].X = cite["prot"].X[rows]
    with pytest.warns(UserWarning, match="no better than chance"):
        panel = ts.tl.gene_panel(cite, 25)
    assert panel["score"].abs().max() < 0.05
    assert (panel["score_overall"].iloc[-1] > 0.06) == within_types
    assert (panel["proteins"].iloc[5:] != "").sum() <= 1


@pytest.mark.parametrize("sample_key", [None, "donor"])
def test_held_out_cells_decide_the_scores_and_not_the_genes(cite, sample_key):
    codes = {key: pd.factorize(column.to_numpy(str), sort=True)[0] for key, column in cite["rna"].obs.items()}
    samples = codes["donor"] * (sample_key is not None)
    choosing, held_out = split_cells(codes["cell_type"], samples, np.random.default_rng(0))
    shared_donors = set(codes["donor"][choosing]) & set(codes["donor"][held_out])
    assert len(shared_donors) == (0 if sample_key else 8)

    changed = copy_of(cite)
    changed["prot"].X[held_out] = changed["prot"].X[np.roll(held_out, 1)]
    intact = ts.tl.gene_panel(cite, 8, sample_key=sample_key)
    with pytest.warns(UserWarning, match="no better than chance"):
        spoilt = ts.tl.gene_panel(changed, 8, sample_key=sample_key)
    pd.testing.assert_series_equal(spoilt["proteins"], intact["proteins"])


def test_a_target_gets_its_gene_sooner_and_a_score_of_its_own(cite):
    options = {"n_genes": 2, "proteins": ["CD25", "CD69"]}
    assert ts.tl.gene_panel(cite, **options).index.tolist() == ["COMMON", "RARE"]
    targeted = ts.tl.gene_panel(cite, targets="Rare", **options)
    assert targeted.index.tolist() == ["RARE", "COMMON"]
    assert targeted["score_targets"].iloc[0] > targeted["score"].iloc[0] + 0.1


def test_proteins_are_named_in_any_spelling_and_only_those_are_served(cite):
    panel = ts.tl.gene_panel(cite, 5, proteins="CD27_TotalSeqB")
    assert panel.index[0] == "DRIVER2"
    assert set(panel["proteins"]) <= {"CD27", ""}
    assert panel["score"].iloc[-1] > 0.7


def test_kept_genes_come_first_and_the_rest_complement_them(cite):
    panel = ts.tl.gene_panel(cite, 5, keep=["NOISE0", "COPY"], exclude=["MARKER"])
    assert panel.index[:2].tolist() == ["COPY", "NOISE0"]
    assert panel["kept"].tolist() == [True, True, False, False, False]
    assert set(panel.index[2:]) == {"DRIVER2", "RARE", "COMMON"}


def test_unsuitable_genes_are_passed_over_aloud_unless_kept_or_allowed(cite, caplog):
    panel = ts.tl.gene_panel(cite, 5)
    assert "XIST" not in panel.index
    assert panel.attrs["passed_over"] == {"sex-linked": ["XIST"]}
    assert "1 sex-linked ('XIST')" in caplog.text
    for option in ({"allow": "sex-linked"}, {"keep": "XIST"}):
        panel = ts.tl.gene_panel(cite, 5, **option)
        assert panel.loc["XIST", "proteins"].startswith("CD28")
        assert not panel.attrs["passed_over"]


def test_genes_are_recognised_by_their_ids(cite):
    renamed = copy_of(cite)
    ids = {"XIST": "ENSG00000229807", "NOISE0": "ENSG00000010610"}
    renamed["rna"].var_names = [ids.get(name, name) for name in cite["rna"].var_names]
    panel = ts.tl.gene_panel(renamed, 6, keep=["CD4"])
    assert panel.index[0] == ids["NOISE0"]
    assert panel.attrs["passed_over"] == {"sex-linked": [ids["XIST"]]}


def test_a_batch_offset_wins_no_gene_and_a_missing_stain_costs_no_score(cite):
    batched = copy_of(cite)
    is_second = np.arange(cite.n_obs) % 2 == 1
    batched["rna"].obs["run"] = np.where(is_second, "second", "first")
    counts = batched["rna"].X.toarray()
    counts[is_second, -1] *= 8
    batched["rna"].X = sparse.csr_matrix(counts)
    batched["prot"].X[np.ix_(is_second, cite["prot"].var_names.isin(BYSTANDERS[:3]))] *= 6
    assert "NOISE39" in ts.tl.gene_panel(batched, 4).index
    assert "NOISE39" not in ts.tl.gene_panel(batched, 4, batch_key="run").index

    batched["prot"].X[is_second, cite["prot"].var_names.get_loc("CD27")] = np.nan
    panel = ts.tl.gene_panel(batched, 5, batch_key="run", proteins=["CD27"])
    assert panel.index[0] == "DRIVER2"
    assert panel["score"].iloc[-1] > 0.7


def test_controls_and_hashtags_are_not_served(cite, caplog):
    prot = cite["prot"].copy()
    prot.var_names = [{"CD27": "Hashtag1", "CD38": "IgG2a isotype"}.get(name, name) for name in prot.var_names]
    panel = ts.tl.gene_panel(with_proteins(cite, prot), 5)
    assert set(panel.index[:3]) == {"MARKER", "RARE", "COMMON"}
    assert "'IgG2a isotype', 'Hashtag1', 'IgG1 isotype'" in caplog.text
    assert not panel["proteins"].str.contains("Hashtag|isotype").any()


def test_cells_without_labels_are_clustered(cite):
    with pytest.warns(UserWarning, match="clusters stood in"):
        panel = ts.tl.gene_panel(cite, 5, None)
    assert {"MARKER", "DRIVER2"} < set(panel.index)


def test_it_repeats_itself_and_changes_nothing(cite, panel):
    pd.testing.assert_frame_equal(ts.tl.gene_panel(cite, 12), panel)
    fresh = planted()
    assert (cite["rna"].X != fresh["rna"].X).nnz == 0
    np.testing.assert_array_equal(cite["prot"].X, fresh["prot"].X)


@pytest.mark.filterwarnings("ignore:The proteins .* correlate")
def test_one_sample_cannot_be_held_out(cite):
    with pytest.warns(UserWarning, match="cells were held out in place of samples"):
        ts.tl.gene_panel(copy_of(cite, cite["rna"].obs["donor"].to_numpy() == "a"), 5, sample_key="donor")


def test_it_warns_of_absent_genes_and_of_too_few(cite):
    with pytest.warns(UserWarning, match="lack 1 of the 2 genes of `keep`: 'ABSENT'"):
        assert ts.tl.gene_panel(cite, 3, keep=["MARKER", "ABSENT"])["kept"].sum() == 1
    with pytest.warns(UserWarning, match="Only 5 genes"):
        assert len(ts.tl.gene_panel(cite, 20, exclude=cite["rna"].var_names[6:])) == 5


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"n_genes": 0}, ValueError, "n_genes must be"),
        ({"proteins": ["CD2777"]}, KeyError, "no protein 'CD2777'. Did you mean 'CD27'"),
        ({"proteins": []}, ValueError, "`proteins` is empty"),
        ({"targets": ["rare"]}, KeyError, "Did you mean 'Rare'"),
        ({"targets": []}, ValueError, "`targets` is empty"),
        ({"targets": ["T"], "domain_key": None}, ValueError, "no labels"),
        ({"keep": ["MARKR"]}, KeyError, "Did you mean 'MARKER'"),
        ({"keep": ["COPY"], "exclude": ["COPY"]}, ValueError, "both name 'COPY'"),
        ({"keep": ["COPY", "RARE"], "n_genes": 1}, ValueError, "ask for 3"),
        ({"keep": np.ones(46, bool)}, TypeError, "list of names"),
        ({"allow": ["nuclear"]}, ValueError, "Choose from 'mitochondrial'"),
        ({"domain_key": "celltype"}, KeyError, "no column 'celltype'"),
    ],
)
def test_bad_options_are_refused(cite, options, error, message):
    with pytest.raises(error, match=message):
        ts.tl.gene_panel(cite, **options)


def test_too_few_cells_or_genes_are_refused(cite):
    is_rare = cite["rna"].obs["cell_type"].to_numpy() == "Rare"
    with pytest.raises(ValueError, match="The target 'Rare' has 6 cells"):
        ts.tl.gene_panel(copy_of(cite, ~is_rare | (is_rare.cumsum() <= 8)), targets=["Rare"])
    with pytest.raises(ValueError, match="a panel needs 50"):
        ts.tl.gene_panel(copy_of(cite, slice(40)))
    with pytest.raises(ValueError, match="No gene is left"):
        ts.tl.gene_panel(cite, exclude=cite["rna"].var_names)
