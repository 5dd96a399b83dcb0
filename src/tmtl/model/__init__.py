"""The trained model, on arrays. Internal: users reach it through :mod:`tmtl.sc`."""

from ._features import Features, Panel

__all__ = ["Features", "Panel"]
