"""Genes by symbol, former symbol, Ensembl ID and decorated name."""

import gzip
import runpy

import pandas as pd
import pytest

from tmtl.data.names import GeneNames, canonical_genes, distinct_genes, match_genes, select_genes
from tmtl.data.names._hgnc import TABLES

SYMBOLS = ["CD4", "JCHAIN", "HLA-DRA", "MS4A1"]
IDS = ["ENSG00000010610", "ENSG00000132465", "ENSG00000204287", "ENSG00000156738"]
MOUSE = ["Cd4", "Jchain", "H2-Aa", "Ms4a1"]


def table(names, **columns):
    return pd.DataFrame(columns, index=pd.Index(names, dtype=object))


def match(wanted, var, *, ids=None, are_summed=True):
    ids = None if ids is None else pd.Index(ids, dtype=object)
    return match_genes(GeneNames(pd.Index(wanted, dtype=object), ids, are_summed=are_summed), var)


def genes_in(wanted, var, **options):
    return match(wanted, var, **options).gene_of_column.tolist()


@pytest.mark.parametrize(
    "form",
    [
        *("{id}", "{id}.12", "GRCh38_{symbol}", "hg19-{symbol}", "GRCh38-2020-A_{symbol}", "GRCh38_{id}"),
        *("mod1_{symbol}", "rna:{symbol}", "{id}|{symbol}", "{symbol}_{id}", "{id}.3.{symbol}", "{symbol} ({id})"),
        *("{symbol}|NM_000616.4|Reference_end", "{symbol}.NM_000616.4.Reference_end", "{symbol}|920"),
    ],
)
def test_each_form_of_a_name_is_matched_on_either_side(form):
    names = [form.format(symbol=symbol, id=id_) for symbol, id_ in zip(SYMBOLS, IDS, strict=True)]
    assert genes_in(SYMBOLS, table(names[::-1])) == genes_in(names, table(SYMBOLS[::-1])) == [3, 2, 1, 0]
    assert list(canonical_genes(names)) == SYMBOLS


def test_former_symbols_are_found_under_current_ones_and_the_reverse():
    former, current = ["IGJ", "FYB", "TMEM66", "HLA.DRA"], ["JCHAIN", "FYB1", "SARAF", "HLA-DRA"]
    assert genes_in(former, table(current)) == genes_in(current, table(former)) == [0, 1, 2, 3]


def test_an_alias_serves_only_if_it_is_one_genes_and_no_row_holds_that_gene():
    assert genes_in(["MS4A1", "PDCD1", "CD4"], table(["Bp35", "PD1", "CD4"])) == [0, -1, 2]
    assert genes_in(["MS4A1", "CD4"], table(["Bp35", "MS4A1", "CD4"])) == [-1, 0, 1]


def test_a_table_of_antibodies_does_not_pass_for_genes():
    antigens = ["CD56", "CD127", "CD279", "CD197", "CD62L", "CD161", "CD123"]
    assert not match(["NCAM1", "IL7R", "PDCD1", "CCR7", "SELL", "KLRB1", "IL3RA"], table(antigens)).present.any()


def test_the_files_symbols_win_over_its_ids():
    assert genes_in(SYMBOLS, table(SYMBOLS, gene_ids=IDS[::-1])) == [0, 1, 2, 3]
    assert list(canonical_genes([*SYMBOLS[:3], "AC1.1"], IDS)) == SYMBOLS
    assert list(canonical_genes([*SYMBOLS[:3], "AC1.1"], [*IDS[1:3], IDS[0], IDS[3]])) == [*SYMBOLS[:3], "AC1.1"]


def test_rows_of_one_gene_are_summed_if_the_references_were():
    var = table(["CD4", "IGJ", "CD4", "TWIN", "JCHAIN", "TWIN-1", "LYZ", "LYZ.1", "NKX2-1"])
    wanted = ["CD4", "JCHAIN", "TWIN", "LYZ"]
    assert genes_in(wanted, var) == [0, 1, 0, 2, 1, 2, 3, 3, -1]
    assert genes_in(wanted, var, are_summed=False) == [0, -1, -1, 2, 1, -1, 3, -1, -1]
    assert genes_in(["LYZ", "LYZ.1"], table(["LYZ", "LYZ.1", "LYZ.2"])) == [0, 1, -1]
    distinct = distinct_genes(var)
    assert list(distinct.names) == ["CD4", "IGJ", "TWIN", "LYZ", "NKX2-1"]
    assert list(distinct.gene_of_column) == [0, 1, 0, 2, 1, 2, 3, 3, 4]


@pytest.mark.parametrize("are_summed", [True, False])
def test_probes_are_summed_by_their_id(are_summed):
    var = table(["a|1", "a|2", "b|3"], gene_ids=[f"{id_}|probe" for id_ in (IDS[0], IDS[0], IDS[1])])
    assert genes_in(["b", "a"], var, are_summed=are_summed) == [1, 1, 0]


def test_a_references_probes_are_summed_by_their_column_of_symbols():
    distinct = distinct_genes(table([f"probe{number}" for number in range(5)], gene_name=[*"aabba"]))
    assert (list(distinct.names), list(distinct.gene_of_column)) == (["a", "b"], [0, 0, 1, 1, 0])


def test_ids_keep_apart_the_many_genes_of_one_informal_name():
    assert list(distinct_genes(table(["Y_RNA", "Y_RNA"], gene_ids=IDS[:2])).names) == ["Y_RNA", "Y_RNA-1"]


def test_antibodies_after_the_genes_are_not_added_to_them():
    var = table(["CD4", "CD8A", "CD14", "LYZ", "CD3", "CD4-1", "CD8", "CD14", "CD45RA"])
    assert genes_in(["CD4", "CD8A", "CD14"], var) == [0, 1, 2, *[-1] * 6]


def test_of_two_genomes_the_references_is_read():
    var = table([*(f"mm10___{name}" for name in [*MOUSE, "C3"]), *(f"GRCh38_{name}" for name in [*SYMBOLS, "C3"])])
    assert genes_in([*SYMBOLS, "C3"], var) == [*[-1] * 5, *range(5)]
    assert genes_in([*MOUSE, "C3"], var) == [*range(5), *[-1] * 5]
    capitals = table([f"{genome}_{name}" for genome in ("MOUSE", "HUMAN") for name in SYMBOLS])
    assert genes_in(SYMBOLS, capitals) == [*[-1] * 4, *range(4)]


def test_mouse_genes_stay_as_they_are_and_explain_a_refusal():
    assert list(canonical_genes([*MOUSE, "T"])) == [*MOUSE, "T"]  # T is a former symbol of the human TBXT
    for names in (MOUSE, [f"mm10_{name}" for name in MOUSE], [f"ENSMUSG{number:011d}" for number in range(4)]):
        found = match(SYMBOLS, table(names))
        assert not found.present.any()
        assert "species" in found.cause(pd.Index(SYMBOLS))


def test_a_list_of_genes_may_mix_names_and_repeat_genes():
    var = table([*SYMBOLS, "CD4"])
    with pytest.warns(UserWarning, match="lacks 1 of the 5 `genes`.*'LYZ'"):
        selected = select_genes(var, ["IGJ", f"{IDS[0]}.2", "CD4", "CD20", "LYZ"])
    assert list(selected) == [True, True, False, True, True]
    with pytest.raises(ValueError, match=r"none of `genes`.*letter case"):
        select_genes(var, MOUSE)


def test_the_table_is_small_and_laid_out_as_its_script_builds_it():
    download = (
        "Approved symbol\tStatus\tAlias symbols\tPrevious symbols\tEnsembl gene ID\tLocus type\n"
        "NEW\tApproved\tA, B\tOLD\tENSG1\tgene with protein product\nOLD\tSymbol Withdrawn\t\t\t\tunknown\n"
    )
    built = runpy.run_path(str(TABLES / "build_hgnc.py"))["compact_table"](download, "2024-07").splitlines()
    shipped = (TABLES / "hgnc.tsv.gz").read_bytes()
    assert built[2:] == ["NEW\tENSG1\t1\tOLD\tA|B"]
    assert gzip.decompress(shipped).decode().split("\n", 2)[:2] == built[:2]
    assert len(shipped) < 10**6


@pytest.mark.parametrize("names", [["0", "1", "2", "3"], [f"{name}_hg38" for name in SYMBOLS], ["cd4", "a", "b", "c"]])
def test_a_column_of_ids_is_enough_beside_an_index_that_is_no_symbol(names):
    assert genes_in(SYMBOLS[::-1], table(names, gene_ids=IDS)) == [3, 2, 1, 0]


@pytest.mark.parametrize("numbered", ["CD4-1", "CD4.1"])
def test_a_gene_that_was_numbered_after_its_antibody(numbered):
    var = table(["CD4", numbered, "LYZ"], feature_types=["ADT", "GEX", "GEX"])
    assert genes_in(["CD4", "LYZ"], var) == [-1, 0, 1]
    assert genes_in(["CD4", "LYZ"], var[1:]) == [0, 1]


def test_a_number_that_belongs_to_the_name_stays():
    assert list(canonical_genes(["NKX2-1", "MIR1-1", "AL627309.1", "LYZ"])) == ["NKX2-1", "MIR1-1", "AL627309.1", "LYZ"]
