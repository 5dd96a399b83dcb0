"""From the arguments of ``tmtl run`` to a checked plan. Nothing is written before the input has been opened."""

import logging
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from ..report import Run
from ..sc._io import Source, is_manifest, load_manifest, open_source
from ..sc._text import suggest
from ._config import checked_options, read_config
from ._console import collected_warnings
from ._execute import run_batches
from ._execution import execution_from
from ._folder import RunFolder
from ._identity import new_run
from ._options import OPTIONS
from ._settings import Settings

logger = logging.getLogger(__name__)

#: The name of the only batch of a run without a batch key.
WHOLE = "all"


def run_from_arguments(args: Namespace) -> int:
    """Do the work of ``tmtl run``, and give its exit status."""
    options = _gather_options(args)
    settings = Settings.from_options(options)
    if args.batch and settings.batch_key is None:
        raise ValueError("--batch needs --batch-key, the column that holds the batches' names.")
    with ExitStack() as stack:
        execution = stack.enter_context(execution_from(options))
        with collected_warnings() as warnings:
            source = stack.enter_context(_open(args, settings))
            selection = replace(settings.selection, rna_mod=source.rna_mod, prot_mod=source.prot_mod)
            settings = replace(settings, selection=selection)
            batches = _checked_batches(source, settings, args.batch or [])
        folder = RunFolder.claim(args.out, _describe(source, settings, batches, warnings), overwrite=args.overwrite)
        wanted = list(dict.fromkeys(args.batch or batches))
        return run_batches(folder, wanted, partial(source.load, settings.batch_key), settings, execution)


def _gather_options(args: Namespace) -> dict[str, Any]:
    """Flags win over the file, and the file over a manifest."""
    options: dict[str, Any] = {}
    if is_manifest(args.input):
        manifest = load_manifest(args.input)
        options |= checked_options(manifest.run, manifest.path)
    if args.config is not None:
        options |= read_config(args.config)
    return options | {name: value for name, value in vars(args).items() if name in OPTIONS}


def _open(args: Namespace, settings: Settings) -> Any:
    return open_source(
        args.input,
        args.proteins,
        args.labels,
        options=settings.prepare,
        rna_mod=settings.selection.rna_mod,
        prot_mod=settings.selection.prot_mod,
        encoding=settings.encoding,
    )


def _checked_batches(source: Source, settings: Settings, wanted: list[str]) -> list[str]:
    """All batches, once the columns and the names that the options mention have been found."""
    domain_key, split_by = settings.selection.domain_key, settings.selection.split_by
    try:
        cell_types = list(source.labels(domain_key).dropna().unique())
    except KeyError as error:
        raise KeyError(f"{error.args[0]} Name the cell types' column with --domain-key, or add --labels.") from error
    if split_by is not None:
        source.labels(split_by)
    _require_among(settings.study.targets or (), cell_types, f"cell type in {domain_key!r}")
    if settings.batch_key is None:
        if source.manifest is not None and "batch" in source.manifest.keys:
            logger.warning("This data set's batches are fitted together. Add --batch-key batch to fit each alone.")
        return [WHOLE]
    batches = source.batches(settings.batch_key)
    _require_among(wanted, batches, f"batch in {settings.batch_key!r}")
    return batches


def _require_among(names: Any, known: list[str], kind: str) -> None:
    for name in names:
        if name not in known:
            raise KeyError(f"{name!r} is not a {kind}. {suggest(name, known)}")


def _describe(source: Source, settings: Settings, batches: list[str], warnings: list[str]) -> Run:
    files = {role: path.resolve().name for role, path in source.files.items()}
    description: dict[str, Any] = {"title": files["input"], "files": files, "batches": batches, "warnings": warnings}
    selection = {}
    if (manifest := source.manifest) is not None:
        selection = {"keys": manifest.keys, "subset": manifest.subset, "layer": manifest.layout.get("layer")}
        description |= {
            "title": f"{manifest.name}: {manifest.title}",
            "citation": manifest.citation,
            "published_credit": manifest.published.get("credit", ""),
            "published_dimensions": manifest.published_dimensions(),
            "published_scores": manifest.published_scores(),
        }
    return new_run(settings, source.sha256, selection, **description)
