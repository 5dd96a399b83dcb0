"""``tmtl gene-panel``."""

from argparse import ArgumentParser, Namespace
from typing import Any

from ._console import say
from ._outputs import Outputs, add_overwrite_flag, user_path

_PASSED_ON = (
    "n_genes",
    "domain_key",
    "targets",
    "allow",
    "batch_key",
    "sample_key",
    "exclude_proteins",
    "layer",
    "allow_fractional",
    "rna_mod",
    "prot_mod",
    "rng",
)


def add_parser(subparsers: Any) -> None:
    """Register the subcommand."""
    parser = subparsers.add_parser(
        "gene-panel",
        help="Choose the genes of a targeted or spatial assay.",
        usage="%(prog)s INPUT [PROTEINS] --n-genes N --out GENES.csv [options]",
        description="Rank the genes that best predict the proteins of raw CITE-seq counts, for `tmtl train --genes`.",
        add_flags=_add_flags,
    )
    parser.set_defaults(handler=_handle)


def _add_flags(parser: ArgumentParser) -> None:
    from ._options import NAMES

    add = parser.add_argument
    names: dict[str, Any] = {"metavar": "A,B", "type": NAMES.parse, "action": "extend"}
    add("input", metavar="INPUT", help="A file or folder of counts, or a data set's name or manifest.")
    add("protein_file", metavar="PROTEINS", nargs="?", help="The proteins, if INPUT holds only the RNA.")
    add("--n-genes", metavar="N", type=int, help="The size of the panel, with the kept genes. Default: 100.")
    add("--out", metavar="GENES.csv", type=user_path, required=True, help="The table to write.")
    add("--figure", metavar="FILE", type=user_path, help="Also plot the score against the size: .pdf, .png or .svg.")
    add("--domain-key", metavar="NAME", help="The column of cell types. Default: cell_type, or else clusters.")
    add("--proteins", **names, help="The proteins to serve. Default: all but controls and hashtags.")
    add("--targets", **names, help="The cell types that matter most.")
    add("--keep", metavar="FILE", type=user_path, help="A list of genes that the panel must have, one on each line.")
    add("--exclude", metavar="FILE", type=user_path, help="A list of genes that cannot be probed.")
    add("--allow", **names, help="Kinds of genes not to pass over: mitochondrial, ribosomal, sex-linked, vdj.")
    add("--batch-key", metavar="NAME", help="The column of batches. Each has its own offsets and antibody panel.")
    add("--sample-key", metavar="NAME", help="The column of donors or other replicates, some of which are held out.")
    add("--exclude-proteins", **names, help="Proteins to leave out.")
    add("--labels", metavar="FILE", help="A CSV, TSV or .rds table of barcodes and their labels.")
    add("--layer", metavar="NAME", help="The layer that holds the raw counts, if it is not found by itself.")
    add("--allow-fractional", action="store_true", help="Accept counts that are not whole numbers.")
    add("--rna-mod", metavar="NAME", help="The RNA modality, if its name is not a usual one.")
    add("--prot-mod", metavar="NAME", help="The protein modality, if its name is not a usual one.")
    add("--encoding", metavar="NAME", help="The encoding of tables that are not Unicode.")
    add("--rng", "--seed", metavar="N", type=int, help="The seed. Default: 0.")
    add_overwrite_flag(parser)


def _handle(args: Namespace) -> int:
    from tmtl.io import open_backed, read_names
    from tmtl.sc import pl, tl
    from tmtl.sc._model import training_defaults

    options = {name: value for name in _PASSED_ON if (value := getattr(args, name)) is not None}
    for name in ("keep", "exclude"):
        if (path := getattr(args, name)) is not None:
            options[name] = read_names(path, args.encoding)
    reading = {"labels": args.labels, "encoding": args.encoding, "batch_key": args.batch_key, "embeddings": False}
    with open_backed(args.input, args.protein_file, **reading) as opened:
        defaults = {name: value for name, value in training_defaults(opened).items() if name in _PASSED_ON}
        outputs = Outputs(args, inputs=[args.input, args.labels, args.keep, args.exclude, *opened.files.values()])
        with outputs.table(args.out) as write_table, outputs.figure(args.figure) as save_figure:
            panel = tl.gene_panel(opened.data, proteins=args.proteins, **defaults | options)
            write_table(panel.reset_index().round(4))
            if args.figure is not None:
                from matplotlib.figure import Figure

                figure = Figure(figsize=(6.6, 3.6), layout="constrained")
                pl.gene_panel(panel, ax=figure.subplots())
                save_figure(figure)
    last = panel.iloc[-1]
    say(f"{len(panel):,} genes score {last['score']:.2f} within cell types, and {last['score_overall']:.2f} overall.")
    return 0
