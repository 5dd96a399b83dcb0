"""An antigen's own gene counts, whatever the reference showed of it."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from anndata import AnnData
from mudata import MuData
from scipy import sparse
from support.toy import GENES, simulate

import tmtl.sc as ts

ANTIBODIES = ["PD-1", "TIGIT", "CD25", "CD45RA", "CD45RO", "CD69", "one", "another"]
#: In the reference, PDCD1 is never seen, TIGIT is not measured, and CD69 varies at random.
OWN_GENES = ["PDCD1", "TIGIT", "IL2RA", "PTPRC", "CD69"]


def rna_of(toy, **own_counts):
    counts = pd.DataFrame(toy.counts.toarray(), [f"cell{i}" for i in range(len(toy.types))], GENES)
    counts = counts.assign(**dict.fromkeys(OWN_GENES, 0) | own_counts)
    return AnnData(sparse.csr_matrix(counts, dtype=np.float32), counts[[]], pd.DataFrame(index=counts.columns))


def reference_of(toy, rename=str):
    in_half_of_the_cells = 4 * np.random.default_rng(0).integers(2, size=len(toy.types))
    rna = rna_of(toy, CD69=in_half_of_the_cells, PTPRC=in_half_of_the_cells[::-1])
    rna = rna[:, rna.var_names != "TIGIT"].copy()
    rna.var_names = rna.var_names.map(rename)
    mdata = MuData({"rna": rna, "prot": AnnData(toy.proteins, rna.obs[[]], pd.DataFrame(index=ANTIBODIES))})
    mdata.obs["cell_type"] = toy.types
    return mdata


@pytest.fixture(scope="module")
def reference():
    return reference_of(simulate([175] * 4))


@pytest.fixture(scope="module")
def model(reference):
    return ts.tl.train(reference, progress=False)


@pytest.fixture(scope="module")
def cells():
    return simulate([100] * 4, seed=1)


def rise(model, cells, gene, *, align, rename=str):
    """How much each prediction rises in the cells that show the gene, and in the other T cells: half of those do."""
    shows = (cells.types == "T") & (np.arange(len(cells.types)) % 2 == 0)
    predictions = []
    for query in (rna_of(cells), rna_of(cells, **{gene: shows * 1})):
        query.var_names = query.var_names.map(rename)
        predictions.append(ts.tl.predict(query, model, align=align).to_df())
    change = predictions[1] - predictions[0]
    change -= change[cells.types == "B"].mean()
    return change[shows].mean(), change[(cells.types == "T") & ~shows].mean()


@pytest.mark.parametrize(("gene", "protein"), [("PDCD1", "PD-1"), ("TIGIT", "TIGIT")])
def test_a_gene_counts_that_the_reference_never_saw_or_never_measured(model, cells, gene, protein):
    own, of_neighbours = rise(model, cells, gene, align=False)
    assert own[protein] == pytest.approx(0.15 / 2, abs=0.01)
    assert abs(of_neighbours[protein]) < 0.005
    assert own.drop(protein).abs().max() < 0.01

    own, of_neighbours = rise(model, cells, gene, align=True)
    assert own[protein] + of_neighbours[protein] == pytest.approx(0.15 / 2 + 2 * 0.6 / 4, abs=0.04)
    assert of_neighbours[protein] > 0.05


def test_the_model_names_the_genes_that_it_reads(model):
    assert {"PDCD1", "IL2RA", "CD69"} <= set(model.genes)
    assert list(model.further_genes) == ["TIGIT"]


def test_without_alignment_a_cell_does_not_depend_on_the_others(model, cells):
    query = rna_of(cells, PDCD1=(cells.types == "T") * 2, TIGIT=(cells.types == "NK") * 2)
    together = ts.tl.predict(query, model, align=False).X
    np.testing.assert_allclose(ts.tl.predict(query[:7].copy(), model, align=False).X, together[:7], atol=1e-5)


def test_chunks_and_saving_change_nothing(model, cells, tmp_path):
    query = rna_of(cells, PDCD1=(cells.types == "T") * 2, TIGIT=(cells.types == "NK") * 2)
    model.save(tmp_path / "model.tmtl")
    in_chunks = ts.tl.predict(query, tmp_path / "model.tmtl", chunk_size=64)
    np.testing.assert_allclose(in_chunks.X, ts.tl.predict(query, model).X, atol=1e-4)


def test_a_gene_that_the_reference_shows_to_be_useless_counts_little(model):
    weights = pd.Series(model.own_genes.weights, model.proteins)
    assert weights["CD69"] < 0.6
    assert weights["PD-1"] == 1


def test_a_gene_says_nothing_of_its_isoforms(model):
    assert (model.own_genes.columns[model.proteins.isin(["CD45RA", "CD45RO"])] == -1).all()


def test_a_query_without_the_genes_is_predicted_from_its_others(model, cells):
    query = rna_of(cells)[:, GENES].copy()
    without = ts.tl.predict(query, replace(model, own_genes=None))
    np.testing.assert_allclose(ts.tl.predict(query, model).X, without.X, atol=1e-5)


def test_the_term_keeps_the_references_mean_level(model, reference):
    without = ts.tl.predict(reference, replace(model, own_genes=None)).X
    np.testing.assert_allclose(ts.tl.predict(reference, model).X.mean(axis=0), without.mean(axis=0), atol=0.02)


def test_a_panel_reads_no_gene_outside_it():
    model = ts.tl.train(reference_of(simulate([30] * 4)), genes=[*GENES, "IL2RA"], progress=False)
    assert "IL2RA" in model.genes
    assert "PDCD1" not in model.genes.append(model.further_genes)


def test_a_mouses_genes_are_found(cells):
    model = ts.tl.train(reference_of(simulate([30] * 4), str.capitalize), progress=False)
    assert "Pdcd1" in model.genes
    assert rise(model, cells, "TIGIT", align=False, rename=str.capitalize)[0]["TIGIT"] > 0.06


def test_a_pilot_keeps_the_bases_genes_and_adds_those_of_its_own_antigens(model):
    pilot = reference_of(simulate([15] * 4, seed=3))
    panel = pilot["prot"][:, ["CD25", "CD45RA", "CD45RO", "CD69", "one"]].copy()
    panel.var_names = [*panel.var_names[:-1], "LAG-3"]
    adapted = ts.tl.train(MuData({"rna": pilot["rna"], "prot": panel}), None, base=model, progress=False)
    assert list(adapted.further_genes) == ["TIGIT", "LAG3"]
    for name in ("columns", "weights", "gains", "offsets"):
        np.testing.assert_array_equal(getattr(adapted.own_genes, name)[:2], getattr(model.own_genes, name)[:2])


def test_a_model_of_several_studies_reads_them_too(cells):
    studies = {name: reference_of(simulate([30] * 4, seed)) for seed, name in enumerate("ab")}
    model = ts.tl.train(studies, progress=False)
    assert "PDCD1" in model.genes
    assert rise(model, cells, "PDCD1", align=False)[0]["CD279"] > 0.06
    assert rise(model, cells, "TIGIT", align=False)[0]["TIGIT"] > 0.06
