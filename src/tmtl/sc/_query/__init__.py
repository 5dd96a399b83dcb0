"""Where a query enters, for a study's result and a model alike: its values, genes, labels and cells."""

from ._annotations import annotated_like
from ._expected import Expected
from ._genes import GeneNames, match_genes
from ._labels import warn_of_cluster_numbers
from ._query import Query, open_query
from ._survey import BatchSample, Survey

__all__ = [
    "BatchSample",
    "Expected",
    "GeneNames",
    "Query",
    "Survey",
    "annotated_like",
    "match_genes",
    "open_query",
    "warn_of_cluster_numbers",
]
