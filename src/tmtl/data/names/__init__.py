"""Genes and antibodies, by any of their names."""

from ._antibodies import Overrides, antibodies, antibody_kinds, check_overrides, match_antibodies, same_reagents
from ._feature_types import (
    ANTIBODY_TYPE,
    ENSEMBL_ID,
    GENE_TYPE,
    MAX_PANEL,
    declared_types,
    feature_types,
    is_named_like_a_panel,
    kind_of,
    kinds_of,
    may_mean_proteins,
)
from ._gene_columns import gene_ids, unique_names
from ._gene_identity import canonical_genes, distinct_genes
from ._gene_matching import GeneMatch, GeneNames, match_genes, select_genes
