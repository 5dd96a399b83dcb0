"""``tmtl evaluate``."""

import sys
from argparse import BooleanOptionalAction, Namespace
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from .._text import sample
from ._console import printable, say
from ._model_flags import add_shared_flags
from ._outputs import Outputs, add_overwrite_flag, add_report_flag, user_path

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData
    from mudata import MuData

_PRINTED = ["pearson", "pearson_within", "own_mrna", "baseline", "ceiling", "verdict"]
_MAX_NAMED = 10


def add_parser(subparsers: Any) -> None:
    """Register the subcommand."""
    parser = subparsers.add_parser(
        "evaluate",
        help="Score a model against the antibodies that you measured.",
        usage="%(prog)s CITE [PROTEINS] [--model MODEL] [--out SCORES.csv] [--report PAGE.html] [options]",
        description="Predict CITE-seq cells from their RNA alone, and score each protein against its antibody.",
    )
    add = parser.add_argument
    add("input", metavar="CITE", help="A file or folder of RNA and antibody counts, which the model has not seen.")
    add("proteins", metavar="PROTEINS", nargs="?", help="The antibodies, if CITE holds only the RNA.")
    add("--model", metavar="MODEL", default="human_immune", help="A model's file or name. Default: human_immune.")
    add("--out", metavar="SCORES.csv", type=user_path, help="The table to write. Without it, the scores are printed.")
    add_report_flag(parser)
    add_overwrite_flag(parser)
    add("--groupby", metavar="NAME", help="The column of cell types to score within. Default: the model's own types.")
    add("--domain-key", metavar="NAME", help="A column of cell types, used where the model knows them.")
    add("--batch-key", metavar="NAME", help="The column of batches, whose offsets are removed.")
    add("--sample-key", metavar="NAME", help="The column of samples to judge each stain in. Default: the batches.")
    add("--align", action=BooleanOptionalAction, default=True, help="Align the query to the reference. Default: on.")
    add("--prot-mod", metavar="NAME", help="The protein modality, if its name is not a usual one.")
    add_shared_flags(parser)
    parser.set_defaults(handler=_handle)


def _handle(args: Namespace) -> int:
    from tmtl.analysis.evaluation import antibodies_of
    from tmtl.io import open_backed
    from tmtl.sc import tl

    reading = {"labels": args.labels, "encoding": args.encoding, "batch_key": args.batch_key}
    embeddings = args.report is not None
    with open_backed(args.input, args.proteins, embeddings=embeddings, needs_proteins=True, **reading) as opened:
        outputs = Outputs(args, [args.input, args.model, *opened.files.values()])
        with (
            outputs.report(args.report, args.input) as write_page,
            outputs.table(args.out) as write_table,
            ExitStack() as stack,
        ):
            layer = args.layer if args.layer in antibodies_of(opened.data, args.prot_mod).layers else None
            predicted = _predict(opened.data, args, stack)
            keys = {name: getattr(args, name) for name in ("groupby", "sample_key", "rna_mod", "prot_mod")}
            scores = tl.evaluate(predicted, opened.data, layer=layer, **keys)
            write_table(scores.reset_index())
            write_page(predicted, scores)
    if args.out is None:
        table = scores[_PRINTED].sort_values("pearson", ascending=False).rename(index=printable).rename_axis(None)
        say(table.to_string(float_format="{:.2f}".format))
    _summarize(scores)
    return 0


def _predict(cite: "AnnData | MuData", args: Namespace, stack: ExitStack) -> "AnnData":
    """The prediction goes to a file that lasts as long as `stack`, so that memory holds only what is scored."""
    from tmtl.io import open_prediction
    from tmtl.predict import predict_to_h5ad
    from tmtl.predict.query import Request
    from tmtl.sc import load_model

    progress = sys.stderr.isatty() if args.progress is None else args.progress
    options = {name: getattr(args, name) for name in ("domain_key", "batch_key", "layer", "rna_mod", "n_jobs")}
    request = Request(progress=progress, **options)
    model = load_model(args.model, n_jobs=args.n_jobs, progress=progress)
    path = Path(stack.enter_context(TemporaryDirectory(prefix="tmtl-"))) / "predicted.h5ad"
    predict_to_h5ad(cite, model, request, path, align=args.align)
    return stack.enter_context(open_prediction(path))


def _summarize(scores: "pd.DataFrame") -> None:
    from tmtl.analysis.evaluation import no_better_than_mrna

    overall, within = scores[["pearson", "pearson_within"]].median()
    say(f"Median correlation of {len(scores)} proteins: {overall:.2f}, and {within:.2f} within types.")
    if len(no_better := no_better_than_mrna(scores)):
        say(f"No better than the protein's own mRNA: {sample(no_better, _MAX_NAMED)}.")
    failed = scores["failed_samples"][scores["failed_samples"] != ""]
    for protein, samples in failed.iloc[:_MAX_NAMED].items():
        say(printable(f"The stain of {protein} failed, or no cell carries it, in {samples}."))
    if len(failed) > _MAX_NAMED:
        say(f"So did {len(failed) - _MAX_NAMED} more: see failed_samples in the table of --out.")
