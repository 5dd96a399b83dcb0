"""``tmtl report``."""

from argparse import Namespace
from typing import Any

from ._outputs import user_path


def add_parser(subparsers: Any) -> None:
    """Register the subcommand."""
    parser = subparsers.add_parser(
        "report",
        help="Merge a folder's batches into tables, figures and report.html.",
        description="Merge the batches that are in a run's folder. It needs neither the input nor the .h5mu files.",
    )
    parser.add_argument("folder", metavar="DIR", type=user_path, help="The --out of `tmtl run`.")
    parser.set_defaults(handler=_handle)


def _handle(args: Namespace) -> int:
    from ..runs import RunFolder
    from ._summary import merge_and_print

    if not merge_and_print(RunFolder.open(args.folder)).finished:
        raise ValueError(f"No batch in {args.folder} has finished, so there are no scores. Repeat `tmtl run`.")
    return 0
