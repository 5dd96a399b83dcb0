"""``tmtl sort-gates``."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from ._console import printable, say
from ._outputs import Outputs, add_overwrite_flag, user_path

if TYPE_CHECKING:
    from tmtl.io import Opened

_READING = ("layer", "prot_mod")
_CHOOSING = ("n_markers", "proteins", "purity_weight")


def add_parser(subparsers: Any) -> None:
    """Register the subcommand."""
    parser = subparsers.add_parser(
        "sort-gates",
        help="Choose antibodies and gates with which to sort a group of cells.",
        usage="%(prog)s INPUT [PROTEINS] --groupby NAME --group LABEL --out GATES.csv [--figure GATES.pdf] [options]",
        description="Choose a few antibodies that tell a group from the other cells, and say how pure a sort will be.",
        add_flags=_add_flags,
    )
    parser.set_defaults(handler=_handle)


def _add_flags(parser: ArgumentParser) -> None:
    from ._options import NAMES

    add = parser.add_argument
    add("input", metavar="INPUT", help="The .h5ad file of `tmtl predict`, or CITE-seq with raw antibody counts.")
    add("antibodies", metavar="PROTEINS", nargs="?", help="The antibody counts, if INPUT holds only the RNA.")
    add("--groupby", metavar="NAME", required=True, help="The column of clusters or cell types.")
    add("--group", metavar="LABEL", required=True, action="append", help="The cells to sort. Repeat it to join groups.")
    add("--out", metavar="GATES.csv", type=user_path, required=True, help="The table to write.")
    add("--figure", metavar="GATES.pdf", type=user_path, help="Also draw the gate, as .pdf, .png or .svg.")
    add("--n-markers", metavar="N", type=int, help="The most antibodies to use. Default: 4.")
    add("--proteins", metavar="A,B", type=NAMES.parse, action="extend", help="The antibodies to choose from.")
    add("--purity-weight", metavar="W", type=float, help="Purity against recovery, from 0.01 to 0.99. Default: 0.5.")
    add("--labels", metavar="FILE", help="A CSV, TSV or .rds table of barcodes and their labels.")
    add("--layer", metavar="NAME", help="The layer that holds the antibody counts, if it is not found by itself.")
    add("--prot-mod", metavar="NAME", help="The protein modality, if its name is not a usual one.")
    add("--encoding", metavar="NAME", help="The encoding of tables that are not Unicode.")
    add_overwrite_flag(parser)


def _handle(args: Namespace) -> int:
    from tmtl.io import open_backed
    from tmtl.sc import pl, tl

    reading = {name: getattr(args, name) for name in _READING}
    choosing = {name: value for name in _CHOOSING if (value := getattr(args, name)) is not None}
    with open_backed(
        args.input, args.antibodies, labels=args.labels, encoding=args.encoding, embeddings=False
    ) as opened:
        _restore_record(opened)
        outputs = Outputs(args, [args.input, *opened.files.values()])
        with outputs.table(args.out) as write_table, outputs.figure(args.figure) as save_figure:
            steps = tl.sort_gates(opened.data, args.groupby, args.group, **choosing, **reading)
            write_table(steps)
            if args.figure is not None:
                figure, axes = _new_figure(len(steps))
                if len(steps):
                    pl.sort_gates(opened.data, steps, ax=axes, **reading)
                save_figure(figure)
    for step in steps.itertuples():
        say(f"{printable(step.protein)}{step.sign}: purity {step.purity:.0%}, recovery {step.recovery:.0%}")
    return 0


def _restore_record(opened: "Opened") -> None:
    """`open_backed` leaves out a prediction's `.uns`, which tells whether it has all its cells."""
    from anndata import AnnData

    from tmtl.io import open_prediction

    if isinstance(opened.data, AnnData) and "expected_pearson" in opened.data.var and "sd" not in opened.data.var:
        with open_prediction(opened.files["input"]) as predicted:
            opened.data.uns.update(predicted.uns)


def _new_figure(n_steps: int) -> tuple[Any, Any]:
    """One that needs no display. Without steps it says so, and no picture of an earlier gate stays."""
    from matplotlib.figure import Figure

    n_panels = (n_steps + 1) // 2
    figure = Figure(figsize=(3.7 * n_panels + 1.5, 4), layout="constrained")
    if not n_panels:
        figure.text(0.5, 0.5, "There is no gate for this group.", ha="center")
    return figure, figure.subplots(1, n_panels) if n_panels else None
