"""Which genes go with which protein: from prepared CITE-seq to a table of tests."""

from ._design import Design
from ._table import FDR, association_table, strongest_hits, tables_by_target
