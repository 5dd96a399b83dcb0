"""The entry point. A subcommand is a module with ``add_parser(subparsers)``, which imports nothing heavy."""

import signal
from collections.abc import Sequence

from .. import __version__
from . import (
    _associations,
    _demo,
    _differential,
    _evaluate,
    _gene_panel,
    _predict,
    _report,
    _run,
    _simulate,
    _sort_gates,
    _train,
)
from ._console import console, report_error, show_details
from ._parser import Parser
from ._termination import TERMINATED, Termination

_SUBCOMMANDS = (
    _demo,
    _run,
    _report,
    _associations,
    _train,
    _predict,
    _evaluate,
    _differential,
    _gene_panel,
    _sort_gates,
    _simulate,
)
_INTERRUPTED = 128 + signal.SIGINT
_RESUME = " Finished splits are saved: repeat the command to resume."


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand, and give its exit status."""
    args = None
    status = 1
    with console() as flags:
        with Termination() as termination:
            try:
                args = _parser().parse_args(argv)
                flags.update(args.flags)
                if args.verbose:
                    show_details()
                status = args.handler(args)
            except KeyboardInterrupt:
                status = _INTERRUPTED
            except Exception as error:
                if not termination.was_requested:
                    report_error(error)
        if termination.was_requested or status == _INTERRUPTED:
            report_error(f"Interrupted.{_RESUME if getattr(args, 'resumes', False) else ''}")
    return TERMINATED if termination.was_requested else status


def _parser() -> Parser:
    parser = Parser(
        prog="tmtl",
        description="Predict surface proteins from RNA within each cell type, borrowing from the other cell types.",
        epilog="Start with `tmtl demo`. `tmtl COMMAND --help` lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"tmtl {__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for subcommand in _SUBCOMMANDS:
        subcommand.add_parser(subparsers)
    for subparser in subparsers.choices.values():
        subparser.add_argument("-v", "--verbose", action="store_true", help="Log each step, and tracebacks of errors.")
    return parser
