"""Where a query enters, for a study's result and a model alike: its values, genes, labels and cells."""

from ._antibodies import Antibodies
from ._cluster import Cluster
from ._driver import predict_cells
from ._query import Query, open_query
from ._request import Request
from ._samples import BatchSample, QuerySampler
from ._values import ReferenceRna
