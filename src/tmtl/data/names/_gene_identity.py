"""Which gene each row of a table stands for, and which rows are one gene."""

import re
from collections import Counter
from collections.abc import Iterable, Set
from dataclasses import dataclass
from functools import cached_property
from itertools import count, takewhile
from typing import Self

import numpy as np
import pandas as pd

from tmtl.data.names._feature_types import MAX_PANEL, SURFACE_MARKER
from tmtl.data.names._gene_columns import gene_ids, gene_symbols, spread_names, unique_names
from tmtl.data.names._hgnc import hgnc

_ID = re.compile(r"(ENS[A-Z]*G\d{6,})(?:\.\d+(?![A-Za-z\d]))?(?:[_-]PAR[_-]Y)?")
_ID_LENGTH = len("ENSG00000010610")
_TRANSCRIPT = re.compile(r"(?:^|[|._-])(?:[NX][MR][_-]\d{5,}|ENS[A-Z]*T\d{6,})[^|]*")
_JOINED_MARKS = ("|", "ENS", "NM_", "NR_", "XM_", "NM-", "NR-", "XM-")
# A genome or a modality before the gene: GRCh38_CD4, mm10___Cd4, GRCh38-2020-A_CD4, hg19-CD4, rna:CD4.
_PREFIX = re.compile(r"^[A-Za-z]\w*?(?:[-.]20\d\d[-.]A)?(?:_+|[-:]+|\.(?=[A-Za-z]))", re.MULTILINE)
_HUMAN_GENOME = re.compile(r"GRCh|hg\d|human|homo|hsap", re.IGNORECASE)
_MIN_PREFIXED = 0.2  # of the rows: a file may hold two or three genomes
_FEW_ALIASES = 5
_LOW_NUMBERS = ("-1", "-2", ".1", ".2")
_COPY_NUMBER = re.compile(r"[-.]\d{1,2}$")


@dataclass(frozen=True, eq=False)
class GeneRows:
    """The rows of a table of genes, without a genome's prefix, a version or whatever was joined to their names."""

    #: Each row's symbol, or its ID if it has none. "" for a row that is no gene.
    names: list[str]
    #: Each row's Ensembl ID, or "".
    ids: list[str]

    @classmethod
    def of(cls, names: Iterable[str], ids: Iterable[str] | None = None, like: Set[str] | None = None) -> Self:
        """Of several genomes, only one loses its prefix: that whose names are most `like` these, or else the human."""
        given = _as_list(names)
        prefix = _genome_prefix(given, like)
        symbols, own_ids = _split([name.removeprefix(prefix) for name in given] if prefix else given)
        if ids is not None:
            rows = zip(given, _ids_in(_as_list(ids)), own_ids, strict=True)
            own_ids = [name and (in_column or in_name) for name, in_column, in_name in rows]
        return cls(symbols, own_ids)

    @cached_property
    def current(self) -> list[str]:
        """Each row's current HGNC symbol if that is beyond doubt, or else its name.

        A current symbol in the file wins over the row's ID, and that over a former symbol.
        """
        table, names, ids = hgnc(), self.names, self.ids
        approved = table.approved
        others = [row for row, name in enumerate(names[: self._n_genes]) if name not in approved and name]
        if not others:
            return names
        by_id = table.by_id if any(ids) else {}
        trusts_ids = any(own_id in by_id for own_id in spread_names(ids)) and self._ids_fit_symbols()
        if not trusts_ids and sum(names[row].upper() in approved for row in others) > len(names) - len(others):
            return names  # in another species, the symbols are the human ones in another case
        current = list(names)
        by_former = table.by_former
        originals = self._originals
        for row in others:
            name = names[row]
            symbol = by_id.get(ids[row]) if trusts_ids or ids[row] == name else None
            if symbol is None:
                original = name if name in by_former else originals.get(name, name)
                plain = original.replace(".", "-").replace("_", "-").replace("ORF", "orf")  # R's HLA.DRA, and C1ORF43
                symbol = plain if plain in approved else by_former.get(original) or by_former.get(plain)
            current[row] = symbol or name
        return _with_aliases(current, [row for row in others if current[row] == names[row]])

    @cached_property
    def keys(self) -> list[str]:
        """What the rows of one gene have in common. A name that HGNC lacks, such as Y_RNA, may be many genes'."""
        approved, originals = hgnc().approved, self._originals
        keys = [
            name if name in approved else own_id or originals.get(name, name)
            for name, own_id in zip(self.current, self.ids, strict=True)
        ]
        return keys[: self._n_genes] + [""] * (len(keys) - self._n_genes)

    @cached_property
    def _originals(self) -> dict[str, str]:
        """For each name that was numbered to make it unique, as TBCE-1 and TBCE.1 are, the name that it repeats."""
        present, originals = set(self.names), {}
        for stem in [name[:-1] for name in self.names if name.endswith(("-1", ".1")) and name[:-2] in present]:
            for copy in takewhile(present.__contains__, (f"{stem}{number}" for number in count(1))):
                originals[copy] = stem[:-1]
        # The name that it repeats may be gone: an antibody's, as for the gene CD4-1, or a row that was filtered out.
        table = hgnc()
        for name in [name for name in self.names if name.endswith(_LOW_NUMBERS) and name[:-2] not in present]:
            dashed = name.replace(".", "-")
            is_own = dashed in table.approved or dashed in table.by_former
            if name[:-2] in table.approved and not is_own and dashed not in table.by_alias:
                originals[name] = name[:-2]
        return originals

    def _ids_fit_symbols(self) -> bool:
        """IDs that contradict most symbols are made up, or out of step."""
        table, pairs = hgnc(), zip(spread_names(self.names), spread_names(self.ids), strict=True)
        agree = [table.by_id.get(own) == name for name, own in pairs if own and name in table.approved]
        return 2 * sum(agree) > len(agree) or not agree

    @cached_property
    def _n_genes(self) -> int:
        """The rows before any antibodies that follow the genes unmarked, and whose counts no gene must get."""
        approved, names = hgnc().approved, self.names
        start = len(names)
        while start and not self.ids[start - 1]:  # back to the last gene that has an ID or is no repeat
            name = names[start - 1]
            if len(names) - start > MAX_PANEL or (name in approved and names.index(name) == start - 1):
                break
            start -= 1
        markers = [name for name in names[start:] if SURFACE_MARKER.match(name)]
        is_panel = start > 0 and any(_COPY_NUMBER.sub("", name) not in approved for name in markers)
        return start if is_panel and 4 * len(markers) > len(names) - start else len(names)


@dataclass(frozen=True, eq=False)
class DistinctGenes:
    """A table's genes, each once, in the order of their first rows."""

    #: Unique, and spelled as in the table.
    names: pd.Index
    ids: pd.Index | None
    #: The position in `names` of each row of the table.
    gene_of_column: np.ndarray


def distinct_genes(var: pd.DataFrame) -> DistinctGenes:
    """The genes of a reference, whose rows are to be summed: probes, transcripts, repeated and former symbols."""
    rows, ids = _rows_of(var), gene_ids(var)
    gene_of_column = pd.factorize(np.array([key or f"row {row}" for row, key in enumerate(rows.keys)], dtype=object))[0]
    first = np.unique(gene_of_column, return_index=True)[1]
    if any(rows.ids):
        ids = pd.Index(rows.ids, dtype=object)
    names = unique_names(np.array(rows.names, dtype=object)[first])
    return DistinctGenes(names, None if ids is None else ids[first], gene_of_column)


def canonical_genes(genes: pd.DataFrame | Iterable[str], ids: Iterable[str] | None = None) -> pd.Index:
    """For each row of a ``.var``, or each name, the current HGNC symbol, or else its own name without decoration.

    Names may repeat. The genes of other species keep their names.
    """
    return pd.Index(
        (_rows_of(genes) if isinstance(genes, pd.DataFrame) else GeneRows.of(genes, ids)).current, dtype=object
    )


def _rows_of(var: pd.DataFrame) -> GeneRows:
    return GeneRows.of(gene_symbols(var), gene_ids(var))


def _as_list(names: Iterable[str]) -> list[str]:
    return names.tolist() if isinstance(names, pd.Index | np.ndarray) else list(names)


def _genome_prefix(names: list[str], like: Set[str] | None) -> str:
    """The prefix that many rows share and that hides known genes, or ""."""
    some = spread_names(names)
    counts = Counter(_PREFIX.findall("\n".join(some)))
    prefixes = [prefix for prefix, n_rows in counts.items() if n_rows >= _MIN_PREFIXED * len(some)]
    if not prefixes:
        return ""
    approved = hgnc().approved

    def merit(prefix: str) -> tuple[bool, int, bool, int]:
        own = [name[len(prefix) :] for name in some if name.startswith(prefix)]
        symbols, ids = _split(own if prefix else [name for name in own if not name.startswith(tuple(prefixes))])
        n_known = sum(bool(own_id) or name.upper() in approved for name, own_id in zip(symbols, ids, strict=True))
        n_alike = sum(name in like for name in symbols) if like else 0
        is_human = bool(_HUMAN_GENOME.match(prefix))
        is_plausible = is_human or 4 * max(n_known, n_alike) > len(symbols) or not prefix
        # An upper-cased mouse genome shares most of its names with the human one, so small differences do not count.
        return is_plausible, n_alike * (2 if is_human else 1), is_human, n_known

    return max(["", *(prefix for prefix in prefixes if not _ID.match(prefix))], key=merit)


def _split(names: list[str]) -> tuple[list[str], list[str]]:
    """The symbol and the ID in each name, as in ENSG00000010610.10|CD4, CD4_ENSG00000010610 or CD4|NM_000616.4|end."""
    text = "\n".join(names)
    marks = [mark for mark in _JOINED_MARKS if mark in text]
    symbols, ids = list(names), _ids_in(names) if "ENS" in marks else [""] * len(names)
    for row in {row for mark in marks for row, name in enumerate(names) if mark in name and name != ids[row]}:
        fields = (field.strip(" _.:;,()-") for field in _TRANSCRIPT.sub("", _ID.sub("|", names[row])).split("|"))
        symbols[row] = next((field for field in fields if field and not field.isdigit()), ids[row] or names[row])
    return symbols, ids


def _ids_in(texts: list[str]) -> list[str]:
    """The Ensembl ID in each text, or "". A plain human ID, the usual case, is spared the search."""
    return [
        text
        if len(text) == _ID_LENGTH and text[:5] == "ENSG0"
        else (found[1] if "ENS" in text and (found := _ID.search(text)) else "")
        for text in texts
    ]


def _with_aliases(names: list[str], unresolved: list[int]) -> list[str]:
    """`names`, with an alias replaced where it is one gene's only, and no other row holds that gene."""
    if not unresolved:
        return names
    table, present = hgnc(), set(names)
    by_alias, by_former = table.by_alias, table.by_former
    found = {by_alias.get(names[row]): row for row in unresolved if names[row] not in by_former}
    rows = {row: symbol for symbol, row in found.items() if symbol and symbol not in present}
    if len(rows) <= max(_FEW_ALIASES, len(names) / 10):  # a table full of aliases lists antibodies, not genes
        for row, symbol in rows.items():
            names[row] = symbol
    return names
