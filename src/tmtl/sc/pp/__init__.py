"""Preprocessing: the paper's pipeline, as one call or step by step."""

from tmtl.sc.pp._prepare import prepare

__all__ = ["prepare"]
