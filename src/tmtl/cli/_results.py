"""What the commands that use a prediction share: reading its file, and writing tables and the report."""

from argparse import ArgumentParser
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .._errors import collected_warnings
from .._files import atomic_path
from ._console import say
from ._model_flags import require_not_an_input
from ._outputs import user_path

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData

Paths = Iterable[str | Path | None]


def add_report_flag(parser: ArgumentParser) -> None:
    """The flag of `report_page`."""
    parser.add_argument("--report", metavar="PAGE.html", type=user_path, help="Also write a report of one page.")


@contextmanager
def report_page(page: Path | None, query: str, inputs: Paths) -> Iterator[Callable[..., None]]:
    """A function that takes a prediction or its file, and any scores. The page lists the warnings given until then.

    It is published if the block ends without an error, and refused on entering if it cannot be.
    """
    if page is None:
        yield lambda *_: None
        return
    if page.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--report must name an .html file, not {page}.")
    if page.exists() and any(name and Path(name).exists() and page.samefile(name) for name in inputs):
        raise ValueError(f"--report {page} would overwrite an input. Choose another name.")
    from tmtl.io import open_prediction
    from tmtl.report import render_prediction

    def write(predicted: "AnnData | Path", *scores: Any) -> None:
        if isinstance(predicted, Path):
            with open_prediction(predicted) as opened:
                return write(opened, *scores)
        text = render_prediction(predicted, Path(query).name or query, warnings, *scores)
        draft.write_text(text, encoding="utf-8", errors="backslashreplace")

    with atomic_path(page) as draft, collected_warnings() as warnings:
        yield write
    say(f"Wrote {page}.")


@contextmanager
def table_file(out: Path | None, inputs: Paths) -> Iterator[Callable[["pd.DataFrame"], object]]:
    """A function that writes a table as CSV, in the same way."""
    if out is None:
        yield lambda _: None
        return
    if out.suffix.lower() != ".csv":
        raise ValueError(f"--out must name a .csv file, not {out}.")
    require_not_an_input(out, inputs)
    from tmtl.runs import csv_bytes

    with atomic_path(out) as draft:
        yield lambda table: draft.write_bytes(csv_bytes(table))
    say(f"Wrote {out}.")
