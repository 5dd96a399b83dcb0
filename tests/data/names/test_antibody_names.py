"""What antibodies' names stand for, and which antibodies of two panels are paired. The cases are model-labelled."""

import subprocess
import sys

import numpy as np
import pytest

import tmtl.sc as ts
from tmtl.data.names import antibodies, check_overrides, match_antibodies

SPELLINGS = {
    "CD3": ["CD3-1", "CD3e", "Hu.CD3_UCHT1", "anti-human CD3 (OKT3)", "CD3.SK7.CD3E.AHS0033.pAbO", "CD3\u03b5"],
    "CD31": ["PECAM1", "PECAM..CD31.", "CD31_TotalSeqC"],
    "CD4": ["CD4.1", "cd4", "prot:CD4", "CD4-GAGGTTAGTGATGGA", "TotalSeq\u2122-A0072 anti-human CD4 Antibody"],
    "CD41": ["AB_ITGA2B", "CD41.TotalA"],
    "CD8": ["CD8a", "CD8A-1", "ADT_CD8a_A0002", "CD8 alpha chain"],
    "CD8b": ["CD8B", "CD8-beta"],
    "CD11c": ["ITGAX", "CD11C", "CD11c_B-ly6"],
    "CD16/CD32": ["CD16-32", "CD16.CD32"],
    "CD40": ["CD40-1"],
    "CD154": ["CD40L", "CD40 ligand", "CD40LG"],
    "CD45": ["PTPRC", "CD45-2"],
    "CD45.2": ["Ms.CD45.2"],
    "CD45R": ["B220", "CD45R/B220"],
    "CD45RA": ["CD45 RA", "CD45RA.1", "CD45RA|PTPRC|AHS0009|pAbO", "CD45 (CD45RA)"],
    "CD45RO": ["CD45.RO", "CD45R0"],
    "CD66ace": ["CD66a/c/e", "CD66A-C-E"],
    "CD127": ["IL-7R\u03b1", "IL7Ralpha", "IL7R"],
    "CD134": ["OX-40", "TNFRSF4"],
    "CD252": ["OX40L", "OX40 Ligand"],
    "CD137": ["4-1BB", "X4.1BB"],
    "CD137L": ["4-1BB Ligand", "CD137 ligand", "TNFSF9"],
    "CD235ab": ["CD235a_b|GYPA_GYPB|AHS0048|pAbO", "CD235a.CD235b", "CD235-AB"],
    "CD274": ["PD-L1.1", "B7-H1 (PD-L1)"],
    "CD279": ["PD-1", "PD1-2", "PDCD1", "PD-1_EH12.2H7"],
    "CD335": ["NKp46", "NCR1"],
    "HLA-A": ["HLA_A", "HLA-A-1"],
    "HLA-A2": ["HLA.A2", "HLA-A*02"],
    "HLA-DR": ["HLADR", "MHCII (HLA-DR)", "HLA-DR|CD74|AHS0035|pAbO"],
    "FAP": ["FAP-1"],  # a repeated name, though HGNC lists FAP-1 for another gene
    "KLRG1": ["KLRG1_MAFA", "KLRG1.1"],
    "TCRab": ["Hu.TCR.AB", "TCR \u03b1/\u03b2"],
    "TCR Vb5": ["TCR-Vbeta5", "TCRb.V5"],
    "IgG1": ["anti-IgG1", "Hu.IgG1"],
    "IgG1 control": ["IgG1", "IgG1Kiso", "Mouse IgG1, \u03ba isotype Ctrl"],
    "Rat IgG2b control": ["ratIgG2bKiso", "IgG2b.Rat.k"],
}


@pytest.mark.parametrize("antigen", SPELLINGS)
def test_an_antigen_is_known_by_each_spelling(antigen):
    names = SPELLINGS[antigen]
    assert ts.get.antibodies(names)["antigen"].to_dict() == dict.fromkeys(names, antigen)


def test_a_name_that_is_unknown_or_in_doubt_stays_itself():
    names = [
        *("CD19-CAR", "CD44-v6", "CD1d tetramer", "phospho-STAT3", "PD-1 ligand", "CD45RA/RO", "CD279 (PD-L1)"),
        *("HLA-B27", "HLA-A-24", "Cadherin", "p65", "TCR-2", "TCR_A0224", "prot_0", "ADT1", "=1+1", "", "CD4" * 200),
    ]
    table = ts.get.antibodies(names)
    assert list(table["antigen"]) == names
    assert set(table["gene"]) == {""}


def test_the_table_has_a_row_for_each_name_with_clone_gene_and_kind():
    rows = {
        "Hu.CD4_RPA.T4": ["CD4", "RPA.T4", "CD4", "antigen"],
        "CD28:CD28.2|CD28|AHS0024|pAbO": ["CD28", "CD28.2", "CD28", "antigen"],
        "CD11b-CR3--M1-70-TSC0014": ["CD11b", "M1-70", "ITGAM", "antigen"],
        "CD366 (tim3)": ["CD366", "", "HAVCR2", "antigen"],
        "CD25-2": ["CD25", "", "IL2RA", "antigen"],
        "Isotype_MOPC.21": ["Isotype_MOPC.21", "", "", "control"],
        "HTO-A": ["HTO-A", "", "", "hashtag"],
        "unmapped": ["unmapped", "", "", "other"],
    }
    table = ts.get.antibodies([*rows, "HTO-A"])
    assert (list(table.columns), list(table.index)) == (["antigen", "clone", "gene", "kind"], [*rows, "HTO-A"])
    assert table.to_numpy().tolist() == [*rows.values(), rows["HTO-A"]]
    assert ts.get.antibodies("CD4").shape == (1, 4)


def test_a_panel_for_two_species_keeps_them_apart():
    assert list(antibodies(["mCD29", "hCD29", "Ms.CD4"])["antigen"]) == ["Mouse CD29", "CD29", "CD4"]
    assert list(match_antibodies(["Ms.CD4", "Ms.CD8a"], ["Hu.CD4", "CD8"])) == [-1, 1]


@pytest.mark.parametrize(
    ("own", "theirs", "positions"),
    [
        (["CD4.1", "CD3-1", "CD14.1"], ["CD41", "CD31", "CD141", "CD4"], [3, -1, -1]),
        (["CD8a", "CD8"], ["CD8"], [-1, 0]),  # an equal name comes first
        (["CD4_SK3", "CD4_RPA-T4"], ["Hu.CD4_RPA.T4", "CD4:SK3|CD4|AHS0032|pAbO"], [1, 0]),
        (["CD4_SK3"], ["CD4_OKT4", "CD4"], [1]),
        (["CD4_SK3"], ["CD4_OKT4"], [0]),
        (["CD3-2", "CD3-1"], ["CD3.1", "CD3.2"], [1, 0]),
        (["IgG1", "protein_1_TotalSeqB", "Foo.1"], ["anti-IgG1", "PROTEIN-1", "Foo-1", "Foo"], [-1, 1, 2]),
    ],
)
def test_panels_are_paired_one_to_one(own, theirs, positions):
    assert list(match_antibodies(own, theirs)) == positions


def test_the_user_overrides_even_an_equal_name():
    overrides = {"CD41": "CD4", "mine": "PD-1", "CD3": None}
    found = match_antibodies(["CD4", "CD41", "mine", "CD3"], ["CD3", "CD41", "CD4", "CD279"], overrides)
    assert list(found) == [-1, 2, 3, -1]
    with pytest.raises(KeyError, match=r"'CD4l'.*Did you mean 'CD41'"):
        check_overrides({"CD4l": "CD4"}, ["CD41"])
    with pytest.raises(TypeError, match="must map"):
        check_overrides(["CD41"], ["CD41"])


def test_any_text_is_parsed_and_matches_itself():
    pieces = ["CD4", "CD45", "RA", "anti", "IgG", "TCR", "Vb", "pAbO", "1", "32", "a", "\u03b3", *"-_./|:() \n+"]
    rng = np.random.default_rng(0)
    names = list({"".join(rng.choice(pieces, rng.integers(1, 8))): None for _ in range(400)})
    assert list(antibodies(names).index) == names
    assert list(match_antibodies(names, names[::-1])) == list(range(len(names)))[::-1]


def test_no_table_is_read_until_a_name_must_be_looked_up():
    script = """
import sys
opened = []
sys.addaudithook(lambda event, args: event == "open" and ".tsv" in str(args[0]) and opened.append(args[0]))
import pandas as pd, tmtl.sc as ts
from tmtl.data import names
names.match_antibodies(["CD4", "CD3"], ["CD3", "CD4"]), names.antibody_kinds(["IgG1"])
names.match_genes(names.GeneNames(pd.Index(["CD4"]), are_summed=True), pd.DataFrame(index=["CD4"]))
assert not opened, opened
ts.get.antibodies(["PD-1"])
assert len(opened) == 2, opened
"""
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.parametrize(
    ("name", "antigen", "gene"),
    [
        ("CD41a|ITGA2B|AHS0112|pAbO", "CD41", "ITGA2B"),
        ("CD198", "CD198", "CCR8"),
        ("CDw199", "CD199", "CCR9"),
        ("TRA-1-60-R", "TRA-1-60", ""),
        ("TRA-1-81", "TRA-1-81", ""),
        ("TRA-2-49", "TRA-2-49", ""),
        ("PAC-1", "PAC-1", ""),
        ("CR3", "CR3", ""),
        ("MGL", "CD301", "CLEC10A"),
        ("APC", "APC", ""),
        ("GITR", "CD357", "TNFRSF18"),
        ("Ki-67", "MKI67", "MKI67"),
    ],
)
def test_a_name_that_is_also_another_things_gives_the_right_antigen_or_none(name, antigen, gene):
    assert list(antibodies([name]).loc[name, ["antigen", "gene"]]) == [antigen, gene]
