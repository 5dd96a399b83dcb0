"""The antigens that are known by name: CD numbers and aliases from HGNC, and ``tables/antigens.tsv``."""

import re
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

from tmtl.data.names._hgnc import TABLES, gene_by_name, hgnc

_GREEK = str.maketrans("\u0391\u0392\u0393\u0394\u0395\u0396\u039a\u039b", "ABGDEZKL")
_ABBREVIATED = re.compile("ALPHA|BETA|GAMMA|DELTA|EPSILON|ZETA|KAPPA|LAMB?DA|RECEPTOR|LIGAND")
_CD_NUMBER = re.compile(r"CDW?([1-9]\d{0,2})([A-K]\d?)?")
# Molecular weights and the like: many proteins have been called p65, whatever HGNC lists.
_VAGUE_ALIAS = re.compile(r".{,2}|G?P\d+|\d+|TCR|HLA|MHC|CAR|PROT|IG[A-Z]")
# So short an alias is often another thing's name too, as PAC-1, CR3 and MGL are. It counts only for a known antigen.
_SHORT_ALIAS = 4
_RECEPTOR_LOCUS = re.compile(r"TR[ABGD]|IG[HKL]")  # HGNC lists these as genes; TRA-1-60 is nothing of the kind
_COMMON_NOUN = re.compile(r"\|[a-z]+(?=\|)")  # "cadherin" is listed for one cadherin of many


class Antigen(NamedTuple):
    """An antigen's usual name, and the symbol of its human gene or ""."""

    name: str
    gene: str = ""


def spelling_key(text: str) -> str:
    """What is left of a name without case and punctuation. Digits stay apart, since CD4.1 is not CD41.

    Lines and bars are kept, so that a whole table takes one call.
    """
    text = _ABBREVIATED.sub(lambda word: word[0][0], text.upper().translate(_GREEK)).replace("CHAIN", "")
    text = re.sub(r"(?:[^\w+|\n]|_)+", " ", text)
    return re.sub(r" (?<=\d )(?=\d)", "-", text).replace(" ", "")


@dataclass(frozen=True, eq=False)
class Lexicon:
    """Antigens by `spelling_key`."""

    #: The project's own table, and HGNC's approved symbols.
    certain: dict[str, Antigen]
    #: HGNC's aliases and former symbols that only one protein-coding gene has.
    aliases: dict[str, Antigen]
    #: Each gene's other names, ambiguous ones too, between bars.
    other_names: dict[str, str]

    def find(self, key: str) -> Antigen | None:
        """The antigen of that name, if it is known. Any CD number is, since not all have a gene."""
        if key in self.certain:
            return self.certain[key]
        if number := _cd_name(key):
            plain = number.upper()
            listed = self.aliases.get(plain) or self.aliases.get(plain.replace("CD", "CDW"))  # w was "provisional"
            return self.certain.get(plain) or Antigen(number, listed.gene if listed else "")
        return self.aliases.get(key)


def _cd_name(key: str) -> str:
    number = _CD_NUMBER.fullmatch(key)
    return f"CD{number[1]}{(number[2] or '').lower()}" if number else ""


@cache
def lexicon() -> Lexicon:
    """The known antigens. A gene's antigen is called as in the project's table, or else by its CD number."""
    table = hgnc()
    coding = [row for row, is_coding in enumerate(table.is_coding) if is_coding]
    coding = [row for row in coding if not _RECEPTOR_LOCUS.fullmatch(table.symbols[row])]
    symbols = [table.symbols[row] for row in coding]
    lines = "\n".join(f"|{table.former[row]}|{table.aliases[row]}|" for row in coding)
    others = spelling_key(_COMMON_NOUN.sub("", lines)).split("\n")
    genes = {key: gene for key, gene in gene_by_name(others, symbols).items() if gene}

    own = _own_table()
    names = {symbol: _cd_name(symbol) for symbol in symbols}
    for key in sorted(filter(_CD_NUMBER.fullmatch, genes), key=len):  # CD41 before CD41b
        names[genes[key]] = names[genes[key]] or _cd_name(key)
    names |= {antigen.gene: antigen.name for antigen in reversed(own.values()) if antigen.gene}
    of_gene = {gene: Antigen(name or gene, gene) for gene, name in names.items()}

    approved = dict(zip(spelling_key("\n".join(of_gene)).split("\n"), of_gene.values(), strict=True))
    aliases = {
        key: of_gene[gene]
        for key, gene in genes.items()
        if not _VAGUE_ALIAS.fullmatch(key) and (len(key) > _SHORT_ALIAS or names[gene])
    }
    return Lexicon(approved | own, aliases, dict(zip(symbols, others, strict=True)))


def _own_table() -> dict[str, Antigen]:
    lines = (TABLES / "antigens.tsv").read_text(encoding="utf-8").splitlines()
    rows = [[*line.split("\t"), "", ""][:3] for line in lines if not line.startswith("#")][1:]
    return {
        key: Antigen(name, gene)
        for name, gene, synonyms in rows
        for key in spelling_key(f"{name}|{synonyms}").split("|")
        if key
    }
