"""``tmtl run``."""

from argparse import ArgumentParser, Namespace
from typing import Any

from ._outputs import user_path


def add_replace_run_flag(parser: ArgumentParser) -> None:
    """The flag that `run` and `demo` share."""
    parser.add_argument(
        "--overwrite", action="store_true", help="Replace a run in the folder that has other options or other data."
    )


def add_parser(subparsers: Any) -> None:
    """Register the subcommand."""
    parser = subparsers.add_parser(
        "run",
        help="Prepare, fit and score each batch of a data set, and write a report.",
        usage="%(prog)s INPUT [PROTEINS] --out DIR [options]",
        description="Prepare, fit and score each batch. Repeating the command resumes an interrupted run.",
        add_flags=_add_option_flags,
    )
    parser.add_argument("input", metavar="INPUT", help="A file, folder or archive of counts, a data set or a manifest.")
    parser.add_argument("proteins", metavar="PROTEINS", nargs="?", help="The proteins, if INPUT holds only the RNA.")
    parser.add_argument("--out", metavar="DIR", type=user_path, required=True, help="The folder for the results.")
    parser.add_argument("--labels", metavar="FILE", help="A CSV or TSV table of barcodes and their labels.")
    parser.add_argument("--config", metavar="FILE", type=user_path, help="A TOML file of options. Flags win over it.")
    parser.add_argument(
        "--batch",
        metavar="NAME",
        action="append",
        help="Run only this batch; may be repeated. Several processes can share the folder.",
    )
    add_replace_run_flag(parser)
    parser.set_defaults(handler=_handle, resumes=True)


def _add_option_flags(parser: ArgumentParser) -> None:
    from ._options import add_flags

    add_flags(parser)


def _handle(args: Namespace) -> int:
    from ._study import run_from_arguments

    return run_from_arguments(args)
