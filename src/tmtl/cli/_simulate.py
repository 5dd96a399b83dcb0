"""``tmtl simulate``."""

import sys
from argparse import BooleanOptionalAction, Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._console import say
from ._outputs import Outputs, add_overwrite_flag, user_path

if TYPE_CHECKING:
    import pandas as pd


def add_parser(subparsers: Any) -> None:
    """Register the subcommand."""
    parser = subparsers.add_parser(
        "simulate",
        help="Run one of the paper's simulation studies.",
        description="Run a simulation study of Lim and Kolar, and show the results beside the published ones.",
    )
    parser.add_argument("--study", type=int, choices=(1, 2), default=1, help="Default: %(default)s.")
    parser.add_argument("--out", metavar="DIR", type=user_path, default="tmtl-simulation", help="Default: %(default)s.")
    parser.add_argument("--n-replications", metavar="N", type=int, default=100, help="Default: %(default)s.")
    parser.add_argument(
        "--n-draws", metavar="N", type=int, default=5, help="Draws of the true coefficients. Default: %(default)s."
    )
    parser.add_argument(
        "--methods",
        metavar="A,B",
        type=lambda text: text.replace(",", " ").split(),
        help="Or `all`. Default: the paper's six.",
    )
    parser.add_argument("--n-jobs", metavar="N", type=int, help="The number of processes. Default: 1.")
    parser.add_argument("--rng", "--seed", metavar="N", type=int, default=0, help="The seed. Default: %(default)s.")
    parser.add_argument("--progress", action=BooleanOptionalAction, help="Show a bar. Default: in a terminal.")
    add_overwrite_flag(parser)
    parser.set_defaults(handler=_handle)


def _handle(args: Namespace) -> int:
    from ..study.simulation import METRICS

    args.out.mkdir(parents=True, exist_ok=True)
    outputs = Outputs(args)
    names = ["replications.csv", "summary.csv", *(f"{metric}.png" for metric in METRICS)]
    with ExitStack() as stack:
        drafts = {name: stack.enter_context(outputs.file(args.out / f"study{args.study}_{name}")) for name in names}
        _simulate(args, drafts)
    say(f"Tables and figures are in {args.out}")
    return 0


def _simulate(args: Namespace, drafts: dict[str, Path]) -> None:
    from matplotlib.figure import Figure

    from ..runs import csv_bytes
    from ..study import simulation

    options = {name: getattr(args, name) for name in ("n_replications", "n_draws", "methods", "n_jobs", "rng")}
    progress = sys.stderr.isatty() if args.progress is None else args.progress
    replications = simulation.run(args.study, progress=progress, **options)
    summary = simulation.summarize(replications)
    drafts["replications.csv"].write_bytes(csv_bytes(replications))
    drafts["summary.csv"].write_bytes(csv_bytes(summary))
    for metric, title in simulation.METRICS.items():
        say(f"{title} (published)\n{_beside_published(summary[summary['metric'] == metric])}\n")
        figure = Figure(figsize=(11.5, 4.2), layout="constrained")
        simulation.plot(summary, metric=metric, ax=figure.subplots())
        figure.savefig(drafts[f"{metric}.png"], dpi=130)


def _beside_published(rows: "pd.DataFrame") -> str:
    from ..study.simulation import setting_names

    cells = rows["mean"].map("{:.2f}".format) + rows["published_mean"].map(" ({:.2f})".format).replace(" (nan)", "")
    table = cells.groupby([setting_names(rows), rows["method"]], sort=False).first().unstack(sort=False)
    return table.rename_axis(index=None, columns=None).to_string()
