"""From users' objects and options to a trained model: of one study, or of several under common names."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._text import sample, warn
from tmtl.data import DEFAULT_DOMAIN_KEY, by_gene, has_labels
from tmtl.data.names import antibodies, canonical_genes, unique_names
from tmtl.model import ANY_NEW, Model, Reference, train_model, train_on_studies
from tmtl.sc._model import named_like_base, read_reference, with_own_genes
from tmtl.sc.tl._training_options import USUAL_KEY, ReferenceOptions, Studies, in_study, require_known, with_own_options

__all__ = ["USUAL_KEY", "ReferenceOptions", "read_studies", "train_on_one", "train_on_several", "with_own_options"]

logger = logging.getLogger(__name__)


def train_on_one(data: MuData | AnnData, options: ReferenceOptions, base: Model | None, **run: Any) -> Model:
    """The model of one reference, whose proteins keep their names unless the user has given their antigens."""
    reference, source = _read(data, options)
    overrides = {str(label): name for label, name in (options.cell_types or {}).items()}
    require_known("cell_types", overrides, [*set(reference.domains or ()), *[ANY_NEW] * (base is not None)])
    if base is not None:
        reference = named_like_base(reference, base, data, source, options.rna_mod, options.antibodies)
    elif None in overrides.values():
        raise ValueError("With one study and no base, `cell_types` can only rename labels. Drop those cells instead.")
    else:
        reference = _with_given_antigens(reference, options.antibodies or {})
        if reference.domains is not None:
            reference = replace(reference, domains=[overrides.get(label) or label for label in reference.domains])
    reference = with_own_genes(reference, base, is_panel=options.genes is not None)
    model = train_model(reference, base=base, cell_types=overrides, source=source, **run)

    if reference.domains is None:
        done = f"clustered into {len(model.domains)} groups" if base is None else "routed among the base's cell types"
        warn(f"The reference has no labels, so its cells were {done}. To use cell types, name them with domain_key=.")
    elif small := model.info["small_domains"]:
        pairs = ", ".join(f"{name!r} by {nearest!r}" for name, nearest in small.items())
        warn(f"Cell types that are too small for a model of their own are served by their nearest type: {pairs}.")
    _report(model, {"pilot": model.info.get("cell_types", {})}, base)
    return model


def train_on_several(studies: Studies, source: Mapping[str, Any] | None, **run: Any) -> Model:
    """The model of several references, whose proteins are named by antigen."""
    references, sources, overrides = read_studies(studies)
    fractional = {"allow_fractional": any(each["allow_fractional"] for each in sources.values())}
    model = train_on_studies(references, cell_types=overrides, source=dict(source or {}) | fractional, **run)
    for name, described in model.info["studies"].items():
        described.update(sources[name])
    _report(model, model.info["cell_types"])
    return model


def read_studies(studies: Studies) -> tuple[dict[str, Reference], dict[str, Any], dict[str, Any]]:
    """Each study with current gene symbols and antigens for names, how it was read, and its overrides of labels."""
    references, sources, labels = {}, {}, {}
    for name, (data, options) in studies.items():
        with in_study(name):
            reference, source = _read(data, options)
            reference, antigens = _by_antigen(_by_current_symbol(reference), options.antibodies, name)
        references[name] = with_own_genes(reference, is_panel=options.genes is not None)
        sources[name], labels[name] = source | {"antigens": antigens}, set(reference.domains or ())
    overrides = {name: {str(k): v for k, v in (each.cell_types or {}).items()} for name, (_, each) in studies.items()}
    require_known(
        "cell_types", {k: None for each in overrides.values() for k in each}, {ANY_NEW}.union(*labels.values())
    )
    return references, sources, overrides


def _read(data: MuData | AnnData, options: ReferenceOptions) -> tuple[Reference, dict[str, Any]]:
    reading = {field.name: getattr(options, field.name) for field in fields(options)}
    del reading["cell_types"], reading["source"]
    if options.domain_key is USUAL_KEY:
        reading["domain_key"] = DEFAULT_DOMAIN_KEY if has_labels(data, DEFAULT_DOMAIN_KEY) else None
    reference, provenance = read_reference(data, **reading)
    return reference, dict(options.source or {}) | provenance


def _by_current_symbol(reference: Reference) -> Reference:
    ids = None if reference.gene_ids is None else pd.Index(reference.gene_ids, dtype=object)
    codes, symbols = pd.factorize(canonical_genes(pd.Index(reference.genes, dtype=object), ids))
    return replace(reference, counts=by_gene(reference.counts, codes), genes=list(symbols), gene_ids=None)


def _with_given_antigens(reference: Reference, overrides: Mapping[str, str | None]) -> Reference:
    """A model is matched by its proteins' names, so these must say what the user has said. A second one is numbered."""
    names = pd.Series(reference.proteins, reference.proteins, dtype=object)
    is_given = names.index.isin(list(overrides))
    given = [overrides[name] or f"{name} (unmatched)" for name in names[is_given]]
    names[is_given] = unique_names([*names[~is_given], *given])[(~is_given).sum() :]
    return replace(reference, proteins=list(names))


def _by_antigen(
    reference: Reference, overrides: Mapping[str, str | None] | None, study: str
) -> tuple[Reference, dict[str, str]]:
    """Of two antibodies to one antigen, the one whose counts vary more takes its name, and the other keeps its own."""
    own = np.array(reference.proteins, dtype=object)
    names = antibodies(own, overrides)["antigen"].to_numpy(dtype=object, copy=True)
    for column, name in enumerate(own):
        if overrides and overrides.get(name, name) is None:  # another study may have one of the same name
            names[column] = f"{name} (unmatched in {study})"
    order = np.argsort(-np.nanstd(np.log1p(reference.protein_counts), axis=0), kind="stable")
    for second in order[pd.Index(names[order]).duplicated()]:
        names[second] = f"{names[second]} ({own[second]})"
    renamed = {old: new for old, new in zip(own, names, strict=True) if old != new}
    return replace(reference, proteins=list(names)), renamed


def _report(model: Model, labels: Mapping[str, Mapping[str, Sequence[str]]], base: Model | None = None) -> None:
    """Say which labels were taken for other types, and which stains failed. Those of `base` are not the user's."""
    taken = [
        f"{label!r} of {study} as {' or '.join(map(repr, types))}"
        for study, found in labels.items()
        for label, types in found.items()
        if types and types != [label]
    ]
    if taken:
        shown = "; ".join(taken[:8] + ["..."] * (len(taken) > 8))
        logger.warning("Took %s. See model.info['cell_types'], and correct it with cell_types=.", shown)
    if model.stains is not None:
        n_earlier = 0 if base is None or base.stains is None else len(base.stains.failures()[0])
        by_protein = zip(model.proteins, model.stains.failed_samples(first=n_earlier), strict=True)
        # Those that failed in the fewest samples come first: an antigen that no cell carries fails in all.
        failed = sorted(((name, samples) for name, samples in by_protein if samples), key=lambda pair: len(pair[1]))
        if failed:
            listed = [f"{name!r} in {sample(samples, 4)}" for name, samples in failed[:8]] + ["..."] * (len(failed) > 8)
            message = "These stains failed, or no cell carries the antigen: %s. See ts.get.protein_scores."
            logger.warning(message, "; ".join(listed))
