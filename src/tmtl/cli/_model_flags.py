"""What `tmtl train` and `tmtl predict` share."""

from argparse import ArgumentParser, BooleanOptionalAction


def add_shared_flags(parser: ArgumentParser) -> None:
    """The flags that say how the input is read, the threads and the progress bar."""
    add = parser.add_argument
    add("--labels", metavar="FILE", help="A CSV, TSV or .rds table of barcodes and their labels.")
    add("--layer", metavar="NAME", help="The layer that holds the raw counts, if it is not found by itself.")
    add("--rna-mod", metavar="NAME", help="The RNA modality, if its name is not a usual one.")
    add("--encoding", metavar="NAME", help="The encoding of tables that are not Unicode.")
    add("--n-jobs", metavar="N", type=int, help="The number of threads; -1 uses every core. Default: 1.")
    add("--progress", action=BooleanOptionalAction, help="Show a progress bar. Default: in a terminal.")
