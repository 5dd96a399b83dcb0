"""``tmtl predict``."""

import sys
from argparse import BooleanOptionalAction, Namespace
from dataclasses import fields, replace
from functools import partial
from pathlib import Path
from typing import Any

from ._console import say
from ._model_flags import add_shared_flags
from ._outputs import Outputs, add_overwrite_flag, add_report_flag, user_path


def add_parser(subparsers: Any) -> None:
    """Register the subcommand."""
    parser = subparsers.add_parser(
        "predict",
        help="Put proteins on cells of which only the RNA is known.",
        usage="%(prog)s QUERY --out PREDICTED.h5ad [--model MODEL] [--measured] [--report PAGE.html] [options]",
        description="Predict proteins from raw RNA counts. The cells are streamed from the input to the output.",
    )
    add = parser.add_argument
    add("input", metavar="QUERY", help="A file or folder of counts, with or without proteins.")
    add("proteins", metavar="PROTEINS", nargs="?", help="A second file of antibody counts, for --measured.")
    add("--model", metavar="MODEL", default="human_immune", help="A model's file or name. Default: human_immune.")
    add("--out", metavar="FILE", type=user_path, required=True, help="The .h5ad or .csv file to write.")
    add("--domain-key", metavar="NAME", help="A column of cell types, used where the model knows them.")
    add("--batch-key", metavar="NAME", help="The column of batches. Those of one platform share a correction.")
    add("--align", action=BooleanOptionalAction, default=True, help="Align the query to the reference. Default: on.")
    add("--measured", action="store_true", help="Use the query's own antibodies to improve the other proteins.")
    add("--prot-mod", metavar="NAME", help="The protein modality, if its name is not a usual one.")
    add("--interval", metavar="X", type=float, help="Add prediction intervals of this coverage, such as 0.9.")
    add("--max-missing", metavar="X", type=float, help="The largest share of the model's genes that may be missing.")
    add("--chunk-size", metavar="N", type=int, help="The number of cells predicted at once.")
    add("--scheduler", metavar="ADDRESS", help="Predict on this Dask cluster, whose workers read the query.")
    add_report_flag(parser)
    add_overwrite_flag(parser)
    add_shared_flags(parser)
    parser.set_defaults(handler=_handle)


def _handle(args: Namespace) -> int:
    from tmtl.io import open_backed, prediction_file
    from tmtl.predict import predict_to_h5ad
    from tmtl.predict.query import Cluster, Request

    from ..sc import load_model
    from ._workers import connected

    progress = sys.stderr.isatty() if args.progress is None else args.progress
    request = replace(
        Request(**{field.name: getattr(args, field.name) for field in fields(Request)}), progress=progress
    )
    paths = _absolute(args.input), _absolute(args.proteins)
    open_query = partial(
        open_backed, *paths, labels=_absolute(args.labels), encoding=args.encoding, batch_key=args.batch_key
    )
    with open_query() as opened:
        outputs = Outputs(args, [args.input, args.model, *opened.files.values()])
        with (
            outputs.report(args.report, args.input) as write_page,
            outputs.file(args.out, suffixes=[".h5ad", ".csv"]) as out,
            prediction_file(out) as draft,
        ):
            with connected(args.scheduler) as client:
                model = load_model(args.model, n_jobs=args.n_jobs, progress=progress)
                cluster = None if client is None else Cluster(client, partial(open_query, embeddings=False))
                result = predict_to_h5ad(opened.data, model, request, draft, align=args.align, cluster=cluster)
            write_page(draft)
    say(f"Wrote {args.out}: {result.n_vars} proteins for {result.n_obs:,} cells.")
    if n_novel := result.obs["tmtl_novel"].sum():
        say(f"{n_novel:,} cells ({n_novel / result.n_obs:.1%}) are unlike any in the reference: see obs['tmtl_novel'].")
    return 0


def _absolute(name: str | None) -> Any:
    """A path as a worker in another folder needs it. A data set's name stays."""
    return path.absolute() if name and (path := Path(name).expanduser()).exists() else name
