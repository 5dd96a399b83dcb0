"""The files that a command writes: whole or absent, and never in place of the user's own work."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import collected_warnings
from .._files import atomic_path
from ._console import say

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData
    from matplotlib.figure import Figure

_FIGURE_DPI = 200
_MODEL_OR_PREDICTION = (".h5ad", ".tmtl")  # no folder of counts is read from such files


def user_path(text: str) -> Path:
    """A path in which ``~`` counts even where the shell left it alone, as in ``--out=~/run``."""
    return Path(text).expanduser()


def add_overwrite_flag(parser: ArgumentParser) -> None:
    """The flag that `Outputs` needs."""
    parser.add_argument("--overwrite", action="store_true", help="Also replace a file that this command did not write.")


def add_report_flag(parser: ArgumentParser) -> None:
    """The flag of `Outputs.report`."""
    parser.add_argument("--report", metavar="PAGE.html", type=user_path, help="Also write a report of one page.")


class Outputs:
    """Where one command writes. Each file is refused on entering its block, and published if that ends without error.

    A file is replaced only if the same command wrote it and it has not changed since, or with ``--overwrite``.
    `inputs` are never replaced. A path of None stands for a file that was not asked for.
    """

    def __init__(self, args: Namespace, inputs: Iterable[str | Path | None] = ()) -> None:
        self._command: str = args.command
        self._overwrite: bool = args.overwrite
        self._inputs = [Path(name).expanduser() for name in inputs if name is not None]

    @contextmanager
    def file(self, path: Path, flag: str = "--out", suffixes: Sequence[str] = ()) -> Iterator[Path]:
        """An empty draft to fill."""
        from tmtl.io import leave_receipt

        if suffixes and path.suffix.lower() not in suffixes:
            article = "an" if suffixes[0].startswith(".h") else "a"
            raise ValueError(f"{flag} must name {article} {' or '.join(suffixes)} file, not {path}.")
        self._require_replaceable(path, flag)
        with atomic_path(path) as draft:
            yield draft
        leave_receipt(path, self._command)

    @contextmanager
    def table(self, path: Path | None, flag: str = "--out") -> Iterator[Callable[["pd.DataFrame"], object]]:
        """A function that writes a table as CSV, without its index."""
        if path is None:
            yield lambda _: None
            return
        from tmtl.runs import csv_bytes

        with self.file(path, flag, [".csv"]) as draft:
            yield lambda table: draft.write_bytes(csv_bytes(table))
        say(f"Wrote {path}.")

    @contextmanager
    def figure(self, path: Path | None, flag: str = "--figure") -> Iterator[Callable[["Figure"], object]]:
        """A function that saves a figure in the format of the path's suffix."""
        if path is None:
            yield lambda _: None
            return
        with self.file(path, flag, [".pdf", ".png", ".svg"]) as draft:
            yield lambda figure: figure.savefig(draft, dpi=_FIGURE_DPI, bbox_inches="tight")
        say(f"Wrote {path}.")

    @contextmanager
    def report(self, path: Path | None, query: str) -> Iterator[Callable[..., None]]:
        """A function that takes a prediction or its file, and any scores. The page lists the warnings until then."""
        if path is None:
            yield lambda *_: None
            return
        from tmtl.io import open_prediction
        from tmtl.report import render_prediction

        def write(predicted: "AnnData | Path", *scores: Any) -> None:
            if isinstance(predicted, Path):
                with open_prediction(predicted) as opened:
                    return write(opened, *scores)
            text = render_prediction(predicted, Path(query).name or query, warnings, *scores)
            draft.write_text(text, encoding="utf-8", errors="backslashreplace")

        with self.file(path, "--report", [".html", ".htm"]) as draft, collected_warnings() as warnings:
            yield write
        say(f"Wrote {path}.")

    def _require_replaceable(self, path: Path, flag: str) -> None:
        from tmtl.io import written_by

        if not path.is_file():
            return
        writer = written_by(path)
        for source in self._inputs:
            if (source.exists() and path.samefile(source)) or (writer is None and _may_be_read_with(path, source)):
                raise ValueError(f"{flag} {path} would overwrite the input {source}. Choose another name.")
        if self._overwrite or writer == self._command or not path.stat().st_size:
            return
        held = f"a file that `{self._command}` did not write, or that has changed since"
        if writer is not None:
            held = f"the output of `{writer}`"
        raise ValueError(f"{flag} {path} would overwrite {held}. Choose another name, or add --overwrite.")


def _may_be_read_with(path: Path, source: Path) -> bool:
    """Whether the file may be a part of an input that is a folder, or a matrix with its lists of names beside it."""
    folder = source.parent if ".mtx" in source.suffixes else source
    is_inside = folder.is_dir() and path.resolve().is_relative_to(folder.resolve())
    return is_inside and path.suffix not in _MODEL_OR_PREDICTION
