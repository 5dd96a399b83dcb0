"""``tmtl train``."""

import sys
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from typing import Any

from ._console import say
from ._model_flags import add_shared_flags
from ._outputs import Outputs, add_overwrite_flag, user_path

_PASSED_ON = (
    "domain_key",
    "batch_key",
    "sample_key",
    "base",
    "exclude_proteins",
    "layer",
    "rna_mod",
    "prot_mod",
    "n_jobs",
    "rng",
)


def add_parser(subparsers: Any) -> None:
    """Register the subcommand."""
    parser = subparsers.add_parser(
        "train",
        help="Train a model that puts proteins on new cells.",
        usage="%(prog)s INPUT [PROTEINS] --out MODEL [options]\n"
        "       %(prog)s --studies STUDIES.toml --out MODEL [options]",
        description="Train a model of every protein on raw CITE-seq counts, for `tmtl predict`.",
        add_flags=_add_flags,
    )
    parser.set_defaults(handler=_handle)


def _add_flags(parser: ArgumentParser) -> None:
    from ._options import NAMES

    add = parser.add_argument
    add("input", metavar="INPUT", nargs="?", help="A file or folder of counts, or a data set's name or manifest.")
    add("proteins", metavar="PROTEINS", nargs="?", help="The proteins, if INPUT holds only the RNA.")
    add("--studies", metavar="FILE", type=user_path, help="In place of INPUT: a TOML list of files or manifests.")
    add("--out", metavar="MODEL", type=user_path, required=True, help="The model file to write, such as pbmc.tmtl.")
    add("--domain-key", metavar="NAME", help="The column of cell types. Default: cell_type, or else clusters.")
    add("--batch-key", metavar="NAME", help="The column of batches. Each has its own offsets and antibody panel.")
    add("--sample-key", metavar="NAME", help="The column of donors or other replicates, for `tmtl differential`.")
    add("--base", metavar="MODEL", help="A model file or a data set's name, to adapt to the cells of INPUT.")
    add("--genes", metavar="FILE", type=user_path, help="A list of the only genes to read, one on each line.")
    add("--exclude-proteins", metavar="A,B", type=NAMES.parse, action="extend", help="Proteins to leave out.")
    add("--allow-fractional", action="store_true", help="Accept counts that are not whole numbers.")
    add("--prot-mod", metavar="NAME", help="The protein modality, if its name is not a usual one.")
    add("--rng", "--seed", metavar="N", type=int, help="The seed. Default: 0.")
    add_overwrite_flag(parser)
    add_shared_flags(parser)


def _handle(args: Namespace) -> int:
    from tmtl.io import open_backed, read_names

    from ..sc.tl import train
    from ._study_list import open_studies, read_study_list, with_defaults

    if (args.input is None) == (args.studies is None):
        raise ValueError("Give either INPUT or --studies.")
    if args.studies is not None and args.labels is not None:
        raise ValueError("--labels is for one INPUT. Give each study its labels in the list of studies.")
    options = {name: value for name in _PASSED_ON if (value := getattr(args, name)) is not None}
    if args.genes is not None:
        options["genes"] = read_names(args.genes, args.encoding)
    progress = sys.stderr.isatty() if args.progress is None else args.progress
    reading = {"labels": args.labels, "encoding": args.encoding, "batch_key": args.batch_key, "embeddings": False}
    with ExitStack() as stack:
        if args.studies is None:
            opened = stack.enter_context(open_backed(args.input, args.proteins, **reading))
            data = opened.data
            files = list(opened.files.values())
            options = with_defaults(options, opened)
        else:
            data, files = open_studies(read_study_list(args.studies), stack, options | {"encoding": args.encoding})
        outputs = Outputs(args, [args.input, args.studies, args.base, args.genes, *files])
        with outputs.file(args.out) as draft:
            model = train(data, allow_fractional=args.allow_fractional, progress=progress, **options)
            model.save(draft)
    say(f"Wrote {args.out}: {len(model.proteins)} proteins in {len(model.domains)} cell types.")
    return 0
