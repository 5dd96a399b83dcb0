"""Public CITE-seq data sets, and a simulated one."""

from tmtl.sc.datasets._simulated import simulated

__all__ = ["simulated"]
