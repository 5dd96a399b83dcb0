"""``tmtl differential``."""

import warnings
from argparse import ArgumentParser, Namespace
from typing import Any

from ._console import say
from ._outputs import Outputs, add_overwrite_flag, user_path

_PASSED_ON = ("reference", "sample_key", "groupby", "covariates", "min_cells", "layer", "prot_mod")


def add_parser(subparsers: Any) -> None:
    """Register the subcommand."""
    parser = subparsers.add_parser(
        "differential",
        help="Test which predicted or measured proteins differ between conditions.",
        usage="%(prog)s INPUT [PROTEINS] --condition NAME --reference LEVEL --sample-key NAME --out TABLE.csv ...",
        description="Compare the samples of each condition with those of a reference, within each cell type.",
        add_flags=_add_flags,
    )
    parser.set_defaults(handler=_handle)


def _add_flags(parser: ArgumentParser) -> None:
    from ._options import NAMES

    add = parser.add_argument
    add("input", metavar="INPUT", help="A file of `tmtl predict`, or a file or folder with antibody counts.")
    add("proteins", metavar="PROTEINS", nargs="?", help="The antibodies, if INPUT holds only the RNA.")
    add("--condition", metavar="NAME", required=True, help="The column of conditions.")
    add("--reference", metavar="LEVEL", required=True, help="The condition that the others are compared with.")
    add("--sample-key", metavar="NAME", required=True, help="The column of biological replicates, such as donors.")
    add("--out", metavar="TABLE.csv", type=user_path, required=True, help="The table to write.")
    add("--groupby", metavar="NAME", help="The column of cell types. Default: tmtl_domain, or else cell_type.")
    add("--covariates", metavar="A,B", type=NAMES.parse, action="extend", help="Columns to adjust for.")
    add("--min-cells", metavar="N", type=int, help="The cells that a sample needs in a group. Default: 10.")
    add("--labels", metavar="FILE", help="A CSV, TSV or .rds table of barcodes and their labels.")
    add("--encoding", metavar="NAME", help="The encoding of tables that are not Unicode.")
    add("--layer", metavar="NAME", help="The layer that holds the antibody counts, if it is not found by itself.")
    add("--prot-mod", metavar="NAME", help="The protein modality, if its name is not a usual one.")
    add_overwrite_flag(parser)


def _handle(args: Namespace) -> int:
    from tmtl.io import open_proteins
    from tmtl.sc import tl

    options = {name: value for name in _PASSED_ON if (value := getattr(args, name)) is not None}
    with (
        open_proteins(args.input, args.proteins, labels=args.labels, encoding=args.encoding) as opened,
        Outputs(args, inputs=opened.files.values()).table(args.out) as write_table,
    ):
        # The warnings say whether the table can be trusted, so a calling program's filter must not hide them.
        with warnings.catch_warnings(action="default", category=UserWarning):
            table = tl.differential(opened.data, args.condition, **options)
        write_table(table)
    n_hits = (table["qvalue"] < 0.05).sum()
    n_tests = table["testable"].sum()
    say(f"{n_hits:,} of {n_tests:,} tests have q < 0.05. Not testable: {len(table) - n_tests:,}.")
    return 0
