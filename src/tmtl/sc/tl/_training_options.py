"""The options of `train`, shared or a study's own. Each is used or refused, alike for one study and for several."""

import logging
import warnings
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, fields, replace
from typing import Any

import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._text import sample, suggest, warn
from tmtl.data import DEFAULT_DOMAIN_KEY, has_labels, resolve_labels, resolve_modalities, view_as_mudata
from tmtl.data.names import antibodies, unique_names
from tmtl.model import ANY_NEW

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
        object.__setattr__(self, "exclude_proteins", _as_names(self.exclude_proteins))
        if self.genes is not None:
            object.__setattr__(self, "genes", _as_names(self.genes))


Studies = Mapping[str, tuple[MuData | AnnData, ReferenceOptions]]


def with_own_options(given: Mapping[str, Any], shared: ReferenceOptions) -> Studies:
    """Each study with the `shared` options that apply to it, and with its own. Each must apply to some study."""
    if not given:
        raise ValueError("The mapping of studies is empty. Pass {'name': data, ...}.")
    entries = {str(name): _data_and_options(name, value) for name, value in given.items()}
    if len(entries) < len(given):
        raise ValueError(f"The studies' names must differ as text, but are {list(given)!r}.")
    studies = {}
    proteins: set[str] = set()
    for name, (data, own) in entries.items():
        with in_study(name):
            panel = _panel(data, replace(shared, **own))
            studies[name] = data, _merged(shared, own, data, panel, is_alone=len(entries) == 1)
        proteins.update(panel)
    for key in _KEYS:
        _require_used(key, getattr(shared, key), entries)
    require_known("exclude_proteins", shared.exclude_proteins, proteins)
    require_known("antibodies", shared.antibodies or {}, proteins)
    return studies


def _data_and_options(name: object, value: Any) -> tuple[MuData | AnnData, dict[str, Any]]:
    own = dict(value) if isinstance(value, Mapping) and not isinstance(value, MuData) else {"data": value}
    if not isinstance(data := own.pop("data", None), MuData | AnnData):
        raise TypeError(f"The study {name!r} must be a MuData or an AnnData, not {type(data).__name__}. See ts.read.")
    require_known(f"The options of the study {name!r}", own, [field.name for field in fields(ReferenceOptions)])
    if own.get("genes") is not None:  # an iterator can be read only once
        own["genes"] = _as_names(own["genes"])
    own["exclude_proteins"] = _as_names(own.get("exclude_proteins"))
    return data, own


def _merged(
    shared: ReferenceOptions, own: Mapping[str, Any], data: MuData | AnnData, panel: pd.Index, *, is_alone: bool
) -> ReferenceOptions:
    """A study's own options take the place of shared ones, except that lists and tables are added to theirs."""
    keys = {key: column if (column := getattr(shared, key)) and has_labels(data, column) else None for key in _KEYS}
    options = replace(shared, **{**keys, **own})

    overrides = {name: antigen for name, antigen in (shared.antibodies or {}).items() if name in panel}
    overrides |= own.get("antibodies") or {}
    excluded = [*(name for name in shared.exclude_proteins if name in panel), *options.exclude_proteins]
    if not is_alone:
        excluded += list(panel[antibodies(panel, overrides)["kind"].to_numpy() != "antigen"])

    if own_types := own.get("cell_types") or {}:
        labels = set(resolve_labels(data, options.domain_key).dropna()) if options.domain_key else set()
        require_known("cell_types", map(str, own_types), labels | {ANY_NEW})
    return replace(
        options,
        antibodies=overrides,
        exclude_proteins=list(dict.fromkeys(excluded)),
        cell_types={**(shared.cell_types or {}), **own_types},
        source={**((is_alone and shared.source) or {}), **(own.get("source") or {})},
    )


def _require_used(key: str, column: str | None, entries: Mapping[str, tuple[Any, Mapping[str, Any]]]) -> None:
    """Refuse a shared column that serves none of the studies that lack one of their own."""
    if not column or column is USUAL_KEY:
        return
    is_in = {name: has_labels(data, column) for name, (data, _) in entries.items()}
    if not any(is_in.values()):
        raise KeyError(f"No study has the column {column!r}. Correct {key}, or leave it out.")
    if lacking := [name for name, (_, own) in entries.items() if not is_in[name] and key not in own]:
        logger.warning("The studies %s have no column %r, and are trained without %s.", sample(lacking), column, key)


def _as_names(names: Iterable[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)


def _panel(data: MuData | AnnData, options: ReferenceOptions) -> pd.Index:
    mdata = view_as_mudata(data, prot_mod=options.prot_mod) if isinstance(data, AnnData) else data
    return unique_names(mdata.mod[resolve_modalities(mdata, options.rna_mod, options.prot_mod)[1]].var_names)


@contextmanager
def in_study(name: str) -> Iterator[None]:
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


def require_known(what: str, given: Iterable[Any], known: Collection[str]) -> None:
    """Refuse names that an option gives, and the data has not."""
    if unknown := [name for name in given if name not in known]:
        raise KeyError(f"{what}: there is no {sample(unknown)}. {suggest(str(unknown[0]), sorted(known))}")
