"""Transfer multitask learning on CITE-seq data, in the style of scanpy."""

from tmtl.sc import datasets, pp

__all__ = ["datasets", "pp"]
