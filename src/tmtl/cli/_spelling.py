"""The library's messages name options as Python does. On the command line they are shown as flags."""

import ast
import csv
import io
import re
import shlex
from collections.abc import Collection

_QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
_VALUE = rf"{_QUOTED}|\[(?:{_QUOTED}|[^\]])*\]|[\w.+-]*\w"
_PIECES = re.compile(
    rf"""
      (?<![\w=])(?:{_QUOTED})                       # the user's own text
    | [\w.]+\([^()]*\)                              # a call, which is advice for Python
    | (?<![\w/\\.-])(?P<tick>`?)(?P<name>[a-z][a-z_]*)(?:(?P<equals>=)(?P<value>{_VALUE})?)?(?P=tick)
      (?![\w/\\(=-]|\.\w|\ =\ )                     # and no part of a path, or of a line of TOML
    """,
    re.VERBOSE,
)


def with_flags(message: str, flags: Collection[str]) -> str:
    """`message`, with each option that is among `flags` spelled as one.

    >>> with_flags("Lower `min_cells`, or pass normalize_rna=False.", ["--min-cells", "--no-normalize-rna"])
    'Lower --min-cells, or pass --no-normalize-rna.'
    """

    def respell(piece: re.Match[str]) -> str:
        name, value = piece["name"], piece["value"]
        if name is None or not (piece["tick"] or piece["equals"] or "_" in name):  # "layer" is a word too
            return piece[0]
        flag = f"--{'no-' * (value == 'False')}{name.replace('_', '-')}"
        if flag not in flags or value == "None":
            return piece[0]
        if piece.start() == 0 and value is None:  # a refused value may come from a file, where this is its key
            return f"{flag}: {piece[0]}"
        return flag if value in (None, "True", "False") else f"{flag} {_as_argument(value)}"

    return _PIECES.sub(respell, message)


def _as_argument(literal: str) -> str:
    """A Python value as it is typed in a shell."""
    try:
        value = ast.literal_eval(literal)
    except (SyntaxError, ValueError):
        return literal
    if isinstance(value, list):
        csv.writer(line := io.StringIO(), lineterminator="").writerow("..." if v is ... else v for v in value)
        value = line.getvalue()
    return shlex.quote(value) if isinstance(value, str) else literal
