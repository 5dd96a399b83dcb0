"""Which features are genes and which are antibodies."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from tmtl.data.names._gene_columns import gene_ids
from tmtl.data.names._hgnc import hgnc

GENE_TYPE, ANTIBODY_TYPE = "Gene Expression", "Antibody Capture"
HASHTAG_TYPE = "Multiplexing Capture"
MAX_PANEL = 1000  # the largest commercial panels have about 300 antibodies
ENSEMBL_ID = re.compile(r"ENS[A-Z]*G\d{6,}")

_SPELLINGS = {
    "rna": {"rna", "gex", "mrna", "gene expression"},
    "prot": {"prot", "adt", "adts", "protein", "proteins", "antibody capture", "protein expression", "cite"},
}
# These mean antibodies only where nothing else does: Cell Ranger's `Custom` serves for hashtags too.
_LOOSE_PROTEIN_SPELLINGS = {"custom", "ab", "abseq", "pabo", "antibody", "antibodies", "citeseq", "cite seq"}
_BIOTYPES = {"protein coding", "lncrna", "lincrna", "processed pseudogene", "pseudogene", "antisense", "gene"}
_TYPE_COLUMN = re.compile(r"feature[_. ]?types?(-\w+)?|modality|assay|type", re.IGNORECASE)
# Each mark needs its separator: ADTRP, CITED2 and AB015752.1 are genes.
_ANTIBODY_NAME = re.compile(
    r"(?i:\bpAbO$|total[-_. ]?seq|[-_.]total[ABC]$|^anti[-_. ]|^(adt|cite|prot|protein)[-_.: ]|^adt\d"
    r"|[-_.](adt|cite|prot)$|\((ab|adt)\)$)|^(Hu|Ms|HuMs|HuMsRt)\.|^A[Bb][-_]|[-_]AB$"
)
_CAPITAL_MARK = re.compile("AB|TOTAL|ANTI|ADT|CITE|PROT")
SURFACE_MARKER = re.compile(r"CD\d|Ig[ADEGM]|HLA|TCR|isotype", re.IGNORECASE)


def _spelling(name: object) -> str:
    return re.sub(r"[-_.]", " ", str(name).strip().lower())


def kind_of(name: object) -> str | None:
    """Whether a modality's name, or a feature type, means "rna", "prot" or neither."""
    return next((kind for kind, spellings in _SPELLINGS.items() if _spelling(name) in spellings), None)


def kinds_of(types: np.ndarray | None) -> set[str | None]:
    """The kinds among these feature types. Empty if there are no types."""
    return set() if types is None else set(map(kind_of, set(types)))


def may_mean_proteins(name: object) -> bool:
    """Whether a modality's name, or a feature type, stands for the antibodies if no other does."""
    return _spelling(name) in _LOOSE_PROTEIN_SPELLINGS


def declared_types(var: pd.DataFrame) -> np.ndarray | None:
    """Each feature's type as the table gives it, or None. A gene's biotype, as in CELLxGENE, is no such type."""
    standard = ("feature_types", "feature_type")
    others = [name for name in var.columns if name not in standard and _TYPE_COLUMN.fullmatch(str(name))]
    for column in [*(name for name in standard if name in var.columns), *others]:
        codes, values = pd.factorize(var[column])
        types = [str(value) for value in values]
        if any(_spelling(name) in _BIOTYPES for name in types):
            types = [name if kind_of(name) or may_mean_proteins(name) else GENE_TYPE for name in types]
            if set(types) == {GENE_TYPE}:
                continue
        if types and (column in standard or {"rna", "prot"} <= set(map(kind_of, types))):
            declared = np.array([*types, GENE_TYPE])[codes]  # an outer join leaves some genes without a type
            return np.where(_are_flagged_hashtags(var), HASHTAG_TYPE, declared)
    return None


def _are_flagged_hashtags(var: pd.DataFrame) -> np.ndarray:
    """Cell Ranger types an antibody that tags a sample like any other, and flags it in a column of its own."""
    if "hashtag" not in var:
        return np.zeros(len(var), dtype=bool)
    return np.array([str(flag).lower() == "true" for flag in var["hashtag"].tolist()], dtype=bool)


def feature_types(var: pd.DataFrame) -> np.ndarray | None:
    """Each feature's type, or None if nothing tells genes from antibodies. Pass each to `kind_of`.

    Where no feature is declared an antibody, those of type `Custom` are, or else those that are named like one.
    """
    types = declared_types(var)
    present = set() if types is None else set(types.tolist())
    if any(kind_of(name) == "prot" for name in present):
        return types
    if types is not None and (loose := [name for name in present if may_mean_proteins(name)]):
        return np.where(np.isin(types, loose), ANTIBODY_TYPE, types)
    are_antibodies = _named_like_antibodies(var)
    if types is None:
        return np.where(are_antibodies, ANTIBODY_TYPE, GENE_TYPE) if are_antibodies.any() else None
    are_genes = np.isin(types, [name for name in present if kind_of(name) == "rna"])
    return np.where(are_antibodies & are_genes, ANTIBODY_TYPE, types)


def is_named_like_a_panel(names: pd.Index) -> bool:
    """Whether most of a few names are those of surface markers, and some of these are no gene's."""
    if len(names) > MAX_PANEL:
        return False
    markers = [name for name in map(str, names) if SURFACE_MARKER.match(name)]
    return 2 * len(markers) > len(names) and any(name.upper() not in hgnc().approved for name in markers)


def _named_like_antibodies(var: pd.DataFrame) -> np.ndarray:
    names, ids = list(map(str, var.index.tolist())), gene_ids(var)
    found = _have_antibody_marks(names)
    if ids is not None:
        found |= _have_antibody_marks(ids.tolist())
    has_id = np.zeros(len(names), dtype=bool) if ids is None else _matching(ENSEMBL_ID, ids.tolist())
    if 2 * has_id.sum() > len(names):
        # Cell Ranger lists the antibodies after the last gene. So it does transgenes, which have other names.
        tail = slice(np.flatnonzero(has_id)[-1] + 1, None)
        if 2 * (found[tail] | _matching(SURFACE_MARKER, names[tail])).sum() > max(len(names[tail]), 2):
            found[tail] = True
    return found & ~has_id


def _have_antibody_marks(names: list[str]) -> np.ndarray:
    """Every mark has a small letter or some telling capitals, which spares most human genes the slow pattern."""
    found = np.zeros(len(names), dtype=bool)
    rows = [row for row, name in enumerate(names) if not name.isupper() or _CAPITAL_MARK.search(name)]
    found[rows] = _matching(_ANTIBODY_NAME, [names[row] for row in rows])
    return found


def _matching(pattern: re.Pattern[str], names: Iterable[str]) -> np.ndarray:
    return np.array([bool(pattern.search(name)) for name in names], dtype=bool)
