"""``tmtl demo``."""

import hashlib
from argparse import Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._console import say
from ._outputs import Outputs, user_path
from ._run import add_replace_run_flag

if TYPE_CHECKING:
    from anndata import AnnData
    from mudata import MuData

_PAGE, _QUERY = "prediction.html", "Simulated cells of tmtl demo"
_SORTED_TYPE = "CD4 T"
_PANEL_GENES = 5


def add_parser(subparsers: Any) -> None:
    """Register the subcommand."""
    parser = subparsers.add_parser(
        "demo",
        help="Predict proteins, plan an experiment and run the study, on small simulated data, offline.",
        description="Simulate two batches of CITE-seq counts. Train a model on one and predict the other, as `tmtl "
        "train` and `tmtl evaluate` do. Choose a sort gate and a gene panel. Then take both batches through the steps "
        "of `tmtl run`.",
    )
    parser.add_argument("--out", metavar="DIR", type=user_path, default="tmtl-demo", help="Default: %(default)s.")
    parser.add_argument("--n-splits", metavar="N", type=int, default=3, help="Default: %(default)s.")
    parser.add_argument("--n-jobs", metavar="N", type=int, help="The number of processes. Default: 1.")
    add_replace_run_flag(parser)
    parser.set_defaults(handler=_handle, resumes=True)


def _handle(args: Namespace) -> int:
    from tmtl.data import no_pulling

    from ..runs import RunFolder, Settings, new_run
    from ..sc import datasets
    from ._study import fit_and_report
    from ._workers import workers_from

    page = args.out / _PAGE
    if page.exists() and _QUERY.encode() not in page.read_bytes():
        raise FileExistsError(f"{page} is not from tmtl demo. Move it, or change --out.")
    settings = Settings.from_options({"batch_key": "batch", "n_splits": args.n_splits})
    mdata = datasets.simulated()
    batches = sorted(mdata.obs["batch"].unique())
    checksum = hashlib.sha256(mdata["rna"].X.toarray().tobytes() + mdata["prot"].X.tobytes()).hexdigest()
    run = new_run(settings, checksum, {}, title="Simulated CITE-seq data", files={}, batches=batches)

    def load(batch: str) -> "MuData":
        with no_pulling():
            return mdata[mdata.obs["batch"] == batch].copy()

    with workers_from({"n_jobs": args.n_jobs}) as workers:
        folder = RunFolder.claim(args.out, run, overwrite=args.overwrite)
        say("1. Proteins from RNA: a model of one simulated batch predicts the other.")
        reference, query = load(batches[0]), load(batches[1])
        predicted = _predict(reference, query, page)
        say("\n2. What to measure next.")
        _plan(reference, predicted)
        say("\n3. The study: how well does each method predict within each cell type, and through which genes?")
        return fit_and_report(folder, batches, load, settings, workers)


def _predict(reference: "MuData", query: "MuData", page: Path) -> "AnnData":
    from ..sc import tl

    outputs = Outputs(Namespace(command="tmtl demo", overwrite=True))  # the page was found to be the demo's own
    with outputs.report(page, _QUERY) as write_page:
        predicted = tl.predict(query["rna"], tl.train(reference, progress=False))
        scores = tl.evaluate(predicted, query)
        overall, within = scores[["pearson", "pearson_within"]].median()
        say(f"Median correlation of {len(scores)} proteins: {overall:.2f}, and {within:.2f} within types.")
        write_page(predicted, scores)
    return predicted


def _plan(cite: "MuData", predicted: "AnnData") -> None:
    from ..sc import tl

    steps = tl.sort_gates(predicted, "tmtl_cell_type", _SORTED_TYPE)
    gate = " ".join(steps["protein"] + steps["sign"])
    purity, recovery = steps[["purity", "recovery"]].iloc[-1]
    say(f"To sort {_SORTED_TYPE} cells, gate {gate}: expect {purity:.0%} purity and {recovery:.0%} recovery.")
    panel = tl.gene_panel(cite, _PANEL_GENES)
    say(
        f"A panel of {_PANEL_GENES} genes ({', '.join(panel.index)}) scores {panel['score'].iloc[-1]:.2f} within types."
    )
