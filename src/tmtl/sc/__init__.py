"""Transfer multitask learning on CITE-seq data, in the style of scanpy."""

from tmtl._errors import explained_imports

with explained_imports():
    import anndata  # noqa: F401
    import mudata  # noqa: F401

from tmtl.sc import datasets, get, pl, pp, tl
from tmtl.sc._io import from_anndata, read
from tmtl.sc.tl import load_model

__all__ = ["datasets", "from_anndata", "get", "load_model", "pl", "pp", "read", "tl"]
