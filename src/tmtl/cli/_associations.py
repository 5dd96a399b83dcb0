"""``tmtl associations``."""

from argparse import ArgumentParser, Namespace
from dataclasses import asdict
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ._console import say
from ._outputs import Outputs, add_overwrite_flag, user_path

if TYPE_CHECKING:
    import pandas as pd
    from mudata import MuData

_MODALITIES = ("rna_mod", "prot_mod")
_PASSED_ON = ("domain_key", "targets", "sample_key", "batch_key", *_MODALITIES)


def add_parser(subparsers: Any) -> None:
    """Register the subcommand."""
    parser = subparsers.add_parser(
        "associations",
        help="Test which genes go with which protein in each cell type.",
        usage="%(prog)s INPUT [PROTEINS] --out TABLE.csv [options]",
        description="Test each gene and protein given the other genes. Raw counts are prepared first.",
        add_flags=_add_flags,
    )
    parser.set_defaults(handler=_handle)


def _add_flags(parser: ArgumentParser) -> None:
    from ._options import GROUPS, OPTIONS, TEXT, Option, add_flags

    add = parser.add_argument
    add("input", metavar="INPUT", help="CITE-seq counts, a data set or a manifest, or a prepared .h5mu file.")
    add("proteins", metavar="PROTEINS", nargs="?", help="The proteins, if INPUT holds only the RNA.")
    add("--out", metavar="TABLE.csv", type=user_path, required=True, help="The table to write.")
    add("--labels", metavar="FILE", help="A CSV or TSV table of barcodes and their labels.")
    add_overwrite_flag(parser)
    columns = {
        "domain_key": OPTIONS["domain_key"],
        "sample_key": Option(TEXT, "The column of donors, whose differences are not taken for effects of genes."),
        "batch_key": Option(TEXT, "The column of batches, whose offsets are removed."),
        **{name: OPTIONS[name] for name in ("targets", *_MODALITIES, "encoding")},
    }
    add_flags(parser, {"columns and modalities": columns, "preprocessing of raw counts": GROUPS["preprocessing"]})


def _handle(args: Namespace) -> int:
    from tmtl.io import is_manifest, load_manifest, open_backed
    from tmtl.sc import tl

    from ._config import checked_options

    options = vars(args)
    if is_manifest(args.input):
        manifest = load_manifest(args.input)
        options = checked_options(manifest.run, manifest.path) | options
    reading = {"labels": args.labels, "encoding": options.get("encoding"), "batch_key": options.get("batch_key")}
    with open_backed(args.input, args.proteins, embeddings=False, needs_proteins=True, **reading) as opened:
        files = list(opened.files.values())
        is_prepared = _is_prepared(opened.data)

    with Outputs(args, files).table(args.out) as write_table:
        mdata = _read_prepared(args, files[0]) if is_prepared else _prepare(args, options, reading)
        table = tl.associations(mdata, **{name: options[name] for name in _PASSED_ON if name in options})
        write_table(table)
    _summarise(table, has_samples="sample_key" in options)
    return 0


def _is_prepared(data: Any) -> bool:
    from tmtl.data import stored_record

    return any(stored_record(adata) is not None for adata in getattr(data, "mod", {}).values())


def _read_prepared(args: Namespace, path: Path) -> "MuData":
    from tmtl.sc import read

    from ._options import GROUPS

    if given := [name for name in GROUPS["preprocessing"] if name in args]:
        flag = "--" + given[0].replace("_", "-")
        raise ValueError(f"{path} is already prepared, so {flag} can have no effect. Drop it, or pass the raw counts.")
    return read(path, args.proteins, labels=args.labels, encoding=getattr(args, "encoding", None))


def _prepare(args: Namespace, options: dict[str, Any], reading: dict[str, Any]) -> "MuData":
    from tmtl.data import DEFAULT_DOMAIN_KEY, PrepareOptions
    from tmtl.io import open_input
    from tmtl.sc import pp

    from ._options import GROUPS

    recipe = PrepareOptions.for_flavor(**{name: options[name] for name in GROUPS["preprocessing"] if name in options})
    modalities: dict[str, Any] = {name: options.get(name) for name in _MODALITIES}
    domain_key = options.get("domain_key", DEFAULT_DOMAIN_KEY)
    with open_input(args.input, args.proteins, options=recipe, **modalities, **reading) as source:
        for key in filter(None, (domain_key, options.get("sample_key"), options.get("batch_key"))):
            source.labels(key)  # a mistyped column is reported before the counts are read
        mdata = source.load()
    pp.prepare(mdata, domain_key=domain_key, batch_key=options.get("batch_key"), **modalities, **asdict(recipe))
    return mdata


def _summarise(table: "pd.DataFrame", *, has_samples: bool) -> None:
    from tmtl.analysis.associations import FDR, strongest_hits

    counts, hits = strongest_hits((rows for _, rows in table.groupby("domain", sort=False)), n_hits=3)
    say(f"Hits at a false discovery rate of {FDR:.0%} in each cell type:")
    for row in counts.itertuples():
        pairs = [f"{hit.gene} with {hit.protein}" for hit in hits[hits["domain"] == row.domain].itertuples()]
        strongest = f" Strongest: {', '.join(pairs)}." if pairs else ""
        say(f"  {row.domain}: {row.n_hits:,} of {row.n_tests:,} testable pairs.{strongest}")
    if not has_samples:
        say("If the cells come from several donors, add --sample-key: their differences can pass for hits.")
