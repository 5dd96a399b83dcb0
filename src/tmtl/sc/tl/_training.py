"""From users' objects and options to a trained model: of one study, or of several under common names."""

import logging
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._text import sample, suggest, warn
from tmtl.data import DEFAULT_DOMAIN_KEY, by_gene, has_labels, resolve_modalities, view_as_mudata
from tmtl.data.names import antibodies, canonical_genes, unique_names
from tmtl.model import ANY_NEW, Model, Reference, StainVerdicts, train_model, train_on_studies
from tmtl.sc._model import named_like_base, read_reference

logger = logging.getLogger(__name__)


class _IfPresent(str):
    """A default column, which unlike one that the user names may be absent."""


USUAL_KEY = _IfPresent(DEFAULT_DOMAIN_KEY)
_KEYS = ("domain_key", "batch_key", "sample_key")


@dataclass(frozen=True, kw_only=True)
class ReferenceOptions:
    """The arguments of these names of `train`, which may differ between studies."""

    domain_key: str | None = USUAL_KEY
    batch_key: str | None = None
    sample_key: str | None = None
    genes: Sequence[str] | None = None
    exclude_proteins: Sequence[str] = ()
    antibodies: Mapping[str, str | None] | None = None
    cell_types: Mapping[str, str | None] | None = None
    layer: str | None = None
    allow_fractional: bool = False
    rna_mod: str | None = None
    prot_mod: str | None = None
    source: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        for name in ("antibodies", "cell_types"):
            given = getattr(self, name) or {}
            if not isinstance(given, Mapping) or not all(isinstance(value, str | None) for value in given.values()):
                raise TypeError(f"`{name}` must map each name to a name or to None, not be {given!r}.")


Studies = Mapping[str, tuple[MuData | AnnData, ReferenceOptions]]


def train_on_one(data: MuData | AnnData, options: ReferenceOptions, base: Model | None, **run: Any) -> Model:
    """The model of one reference, whose proteins keep their names."""
    reference, source = _read(data, options)
    overrides = {str(label): name for label, name in (options.cell_types or {}).items()}
    _require_known("cell_types", overrides, [*set(reference.domains or ()), *[ANY_NEW] * (base is not None)])
    if base is not None:
        reference = named_like_base(reference, base, data, source, options.rna_mod, options.antibodies)
    elif None in overrides.values():
        raise ValueError("With one study and no base, `cell_types` can only rename labels. Drop those cells instead.")
    elif reference.domains is not None:
        reference = replace(reference, domains=[overrides.get(label) or label for label in reference.domains])
    model = train_model(reference, base=base, cell_types=overrides, source=source, **run)

    if reference.domains is None:
        done = f"clustered into {len(model.domains)} groups" if base is None else "routed among the base's cell types"
        warn(f"The reference has no labels, so its cells were {done}. To use cell types, name them with domain_key=.")
    elif small := model.info["small_domains"]:
        pairs = ", ".join(f"{name!r} by {nearest!r}" for name, nearest in small.items())
        warn(f"Cell types that are too small for a model of their own are served by their nearest type: {pairs}.")
    _report(model, {"pilot": model.info.get("cell_types", {})})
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
        with _in_study(name):
            reference, source = _read(data, options)
            references[name], antigens = _by_antigen(_by_current_symbol(reference), options.antibodies)
        sources[name], labels[name] = source | {"antigens": antigens}, set(reference.domains or ())
    overrides = {name: {str(k): v for k, v in (each.cell_types or {}).items()} for name, (_, each) in studies.items()}
    _require_known(
        "cell_types", {k: None for each in overrides.values() for k in each}, {ANY_NEW}.union(*labels.values())
    )
    return references, sources, overrides


def with_own_options(given: Mapping[str, Any], shared: ReferenceOptions) -> Studies:
    """Each study with the `shared` options that apply to it, and with its own. Each must apply to some study."""
    if not given:
        raise ValueError("The mapping of studies is empty. Pass {'name': data, ...}.")
    studies, allowed = {}, [field.name for field in fields(ReferenceOptions)]
    excluded = [shared.exclude_proteins] if isinstance(shared.exclude_proteins, str) else list(shared.exclude_proteins)
    found_keys, found_proteins = set(), set()
    for name, value in given.items():
        own = dict(value) if isinstance(value, Mapping) and not isinstance(value, MuData) else {"data": value}
        if not isinstance(data := own.pop("data", None), MuData | AnnData):
            raise TypeError(
                f"The study {name!r} must be a MuData or an AnnData, not {type(data).__name__}. See ts.read."
            )
        _require_known(f"The options of the study {name!r}", own, allowed)
        with _in_study(str(name)):
            panel = _panel(data, replace(shared, **own))
            keys = {key: column for key in _KEYS if (column := getattr(shared, key)) and has_labels(data, column)}
        found_keys |= set(keys) | set(own)
        found_proteins |= set(panel)
        applying: dict[str, Any] = (
            dict.fromkeys(_KEYS) | keys | {"source": shared.source if len(given) == 1 else None} | own
        )
        overrides = {k: v for k, v in (shared.antibodies or {}).items() if k in panel} | dict(
            own.get("antibodies") or {}
        )
        left_out = [*(protein for protein in excluded if protein in panel), *own.get("exclude_proteins", ())]
        if len(given) > 1:
            left_out += list(panel[antibodies(panel, overrides)["kind"].to_numpy() != "antigen"])
        applying |= {"antibodies": overrides, "exclude_proteins": list(dict.fromkeys(left_out))}
        applying["cell_types"] = dict(shared.cell_types or {}) | dict(own.get("cell_types") or {})
        studies[str(name)] = (data, replace(shared, **applying))
    for key in _KEYS:
        if (column := getattr(shared, key)) and column is not USUAL_KEY and key not in found_keys:
            raise KeyError(f"No study has the column {column!r}. Correct {key}, or leave it out.")
    _require_known("exclude_proteins", excluded, found_proteins)
    _require_known("antibodies", shared.antibodies or {}, found_proteins)
    return studies


def _panel(data: MuData | AnnData, options: ReferenceOptions) -> pd.Index:
    mdata = view_as_mudata(data, prot_mod=options.prot_mod) if isinstance(data, AnnData) else data
    return unique_names(mdata.mod[resolve_modalities(mdata, options.rna_mod, options.prot_mod)[1]].var_names)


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


def _by_antigen(reference: Reference, overrides: Mapping[str, str | None] | None) -> tuple[Reference, dict[str, str]]:
    """Of two antibodies to one antigen, the one whose counts vary more takes its name, and the other keeps its own."""
    own = np.array(reference.proteins, dtype=object)
    names = antibodies(own, overrides)["antigen"].to_numpy(dtype=object, copy=True)
    order = np.argsort(-np.nanstd(np.log1p(reference.protein_counts), axis=0), kind="stable")
    for second in order[pd.Index(names[order]).duplicated()]:
        names[second] = f"{names[second]} ({own[second]})"
    renamed = {old: new for old, new in zip(own, names, strict=True) if old != new}
    return replace(reference, proteins=list(names)), renamed


@contextmanager
def _in_study(name: str) -> Iterator[None]:
    """Say in each warning and error which study it is about."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            yield
    except (KeyError, TypeError, ValueError) as error:
        if error.args and isinstance(error.args[0], str):
            error.args = (f"In the study {name!r}: {error.args[0]}", *error.args[1:])
        raise
    for warning in caught:
        if warning.category is UserWarning:
            warn(f"In the study {name!r}: {warning.message}")


def _require_known(what: str, given: Any, known: Any) -> None:
    if unknown := [name for name in given if name not in known]:
        raise KeyError(f"{what}: there is no {sample(unknown)}. {suggest(str(unknown[0]), sorted(known))}")


def _report(model: Model, labels: Mapping[str, Mapping[str, Sequence[str]]]) -> None:
    """Say which labels were taken for other types, and which stains failed."""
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
        weights = model.stains.weights
        if len(failed := model.proteins[((weights > 0) & (weights < StainVerdicts.FAILED)).any(axis=0)]):
            logger.info(
                "Some stains of %s failed, and have little weight. See ts.get.protein_scores.", sample(failed, 10)
            )
