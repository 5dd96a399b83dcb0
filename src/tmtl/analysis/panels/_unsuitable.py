"""Genes that seldom deserve a probe: they tell of a cell's condition, its donor or its clone, or crowd the assay."""

import re
from collections.abc import Iterable

import numpy as np

# Human and mouse symbols, in any case. Of the X chromosome only XIST and TSIX tell the sexes apart.
_PATTERNS = {
    "mitochondrial": r"MT[-._](ND\dL?|CO\d|ATP\d|CYT?B|RNR\d|T[A-Z]\d?)|MTRNR2L\d+",
    "ribosomal": r"(RP[LS]\d+[ALXY]{0,2}\d?|RPLP\d|RPSA)(P\d+|-PS\d*)?|FAU|UBA52",
    "sex-linked": (
        r"XIST|TSIX|RPS4Y\d|DDX3Y|EIF1AY|EIF2S3Y|KDM5D|UTY|USP9Y|ZFY\d?|PRKY|TMSB4Y|NLGN4Y|TXLNGY|TBL1Y|PCDH11Y"
        r"|SRY|UBA1Y|TTTY\d+[A-Z]?|LINC00278"
    ),
    # The constant genes, such as TRAC, TRDC, IGHD and IGKC, mark lineages and are not among these.
    "vdj": r"(IG[HKL]|TR[ABDG])([VDJ]\d|V[IV]+[-.]).*",
}
UNSUITABLE_KINDS = tuple(_PATTERNS)


def unsuitable_kinds(symbols: Iterable[str]) -> np.ndarray:
    """Each gene's kind among `UNSUITABLE_KINDS`, or "". A gene of two kinds, as RPS4Y1 is, has the later one."""
    names = list(symbols)
    kinds = np.full(len(names), "", dtype=object)
    for kind, text in _PATTERNS.items():
        pattern = re.compile(text, re.IGNORECASE)
        kinds[[pattern.fullmatch(name) is not None for name in names]] = kind
    return kinds
