"""argparse, with errors of one line and with flags that are added only when they are needed."""

from argparse import ArgumentParser
from collections.abc import Callable
from typing import Any, NoReturn

from ._console import report_error


class Parser(ArgumentParser):
    """`add_flags` is called if this parser is used, so that the other commands do not wait for its imports."""

    def __init__(self, *args: Any, add_flags: Callable[[ArgumentParser], None] | None = None, **kwargs: Any) -> None:
        # An abbreviation in a user's script would break when a later release adds a similar flag.
        kwargs["allow_abbrev"] = False
        super().__init__(*args, **kwargs)
        self._add_flags = add_flags

    def parse_known_args(self, *args: Any, **kwargs: Any) -> Any:
        """Add the deferred flags, then parse. The result has the `command` and a list of its `flags`."""
        if self._add_flags is not None:
            self._add_flags(self)
            self._add_flags = None
        flags = [flag for action in self._actions for flag in action.option_strings]
        self.set_defaults(command=self.prog, flags=flags)
        return super().parse_known_args(*args, **kwargs)

    def error(self, message: str) -> NoReturn:
        """Point to the help instead of printing it."""
        report_error(f"{message}. See `{self.prog} --help`.")
        self.exit(2)
