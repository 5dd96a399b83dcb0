"""Finding the gene of each of a reference's antigens."""

from dataclasses import replace

import pandas as pd

from tmtl.data.names import antibodies, canonical_genes
from tmtl.model import Model, Reference


def with_own_genes(reference: Reference, base: Model | None = None, *, is_panel: bool) -> Reference:
    """With each protein's gene, named as the model's genes are. Unless `is_panel`, the reference need not have it."""
    if base is None:
        genes = pd.Index(reference.genes, dtype=object)
        ids = None if reference.gene_ids is None else pd.Index(reference.gene_ids, dtype=object)
    else:
        genes = base.genes
        ids = base.gene_ids
    symbols = [symbol.upper() for symbol in canonical_genes(genes, ids)]
    name_of = dict(zip(reversed(symbols), reversed(genes), strict=True))
    is_of_mouse = 2 * sum(name[1:].islower() and name[0].isupper() for name in genes) > len(genes)

    def named(symbol: str) -> str:
        if not symbol:
            return ""
        spelled = symbol.capitalize() if is_of_mouse else symbol
        return name_of.get(symbol.upper(), "" if is_panel else spelled)

    return replace(reference, own_genes=[named(symbol) for symbol in _genes_of(reference)])


def _genes_of(reference: Reference) -> list[str]:
    """Each protein's gene, or "". An isoform or an allele has none: PTPRC cannot tell CD45RA from CD45RO."""
    panel = antibodies(reference.proteins)
    whole_products = antibodies(panel["gene"])["antigen"]
    rows = zip(panel["gene"], panel["antigen"], whole_products, strict=True)
    return [gene if antigen == whole_product else "" for gene, antigen, whole_product in rows]
