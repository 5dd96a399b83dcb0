"""The ``tmtl`` command. Its flags, exit statuses and run folder are public; these modules are not."""

from ._main import main

__all__ = ["main"]
