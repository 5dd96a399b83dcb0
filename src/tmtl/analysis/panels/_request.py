"""What the user asks of a panel, checked and turned into positions in the reference."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from tmtl._checks import check_choice, check_count
from tmtl._text import sample, suggest, warn
from tmtl.data.names import GeneNames, canonical_genes, match_antibodies, match_genes
from tmtl.model import Reference, encode

from ._unsuitable import UNSUITABLE_KINDS, unsuitable_kinds

logger = logging.getLogger(__name__)

Names = str | Iterable[str]


@dataclass(frozen=True, eq=False)
class PanelRequest:
    """A panel's size, what it is to serve, and the genes that it must and may have."""

    n_genes: int
    #: Columns of the protein counts.
    proteins: np.ndarray
    #: The code of each target type, by its name.
    targets: dict[str, int]
    #: Columns of the RNA counts: those that must be in the panel, and those that may join them.
    kept: np.ndarray
    allowed: np.ndarray
    #: The genes of each unsuitable kind that are not allowed for that reason alone.
    passed_over: dict[str, list[str]]

    @classmethod
    def of(
        cls,
        reference: Reference,
        n_genes: int,
        *,
        proteins: Names | None,
        targets: Names | None,
        keep: Names,
        exclude: Names,
        allow: Names,
    ) -> Self:
        """From the arguments of these names of `gene_panel`."""
        check_count("n_genes", n_genes)
        genes = pd.Index(reference.genes, dtype=object)
        is_kept = _gene_mask(reference, keep, "keep")
        is_excluded = _gene_mask(reference, exclude, "exclude")
        if (is_kept & is_excluded).any():
            both = sample(genes[is_kept & is_excluded])
            raise ValueError(f"`keep` and `exclude` both name {both}. Take each out of one of them.")
        if is_kept.sum() > n_genes:
            raise ValueError(
                f"`keep` has {is_kept.sum()} genes, more than n_genes={n_genes}, which is the size of the whole panel. "
                f"To add {n_genes} genes to them, ask for {is_kept.sum() + n_genes}."
            )
        kinds = np.where(is_kept | is_excluded, "", _refused_kinds(reference, allow))
        return cls(
            n_genes=int(n_genes),
            proteins=_protein_columns(reference, proteins),
            targets=_target_codes(reference, targets),
            kept=np.flatnonzero(is_kept),
            allowed=np.flatnonzero(~is_kept & ~is_excluded & (kinds == "")),
            passed_over={kind: genes[kinds == kind].tolist() for kind in UNSUITABLE_KINDS if kind in kinds},
        )

    @property
    def target_codes(self) -> np.ndarray:
        """The codes alone."""
        return np.array(list(self.targets.values()), np.intp)

    def log_passed_over(self) -> None:
        """Say which genes were never considered."""
        if self.passed_over:
            kinds = "; ".join(f"{len(genes)} {kind} ({sample(genes, 2)})" for kind, genes in self.passed_over.items())
            logger.warning("Passed over these genes: %s. To consider a kind, name it in `allow`.", kinds)


def _as_names(given: Any, option: str) -> list[str]:
    """One name or several, each once. Numbers are names too, since clusters have them."""
    if given is None:
        return []
    names = list(given) if pd.api.types.is_list_like(given) else [given]
    if isinstance(given, pd.DataFrame) or any(isinstance(name, bool | np.bool_) for name in names):
        raise TypeError(f"`{option}` must be a list of names, not a table or a mask. Pass, say, panel.index.")
    return list(dict.fromkeys(map(str, names)))


def _gene_mask(reference: Reference, given: Names, option: str) -> np.ndarray:
    """The genes that are named, by symbol, former symbol or ID."""
    var = pd.DataFrame(index=pd.Index(reference.genes, dtype=object))
    if reference.gene_ids is not None:
        var["gene_ids"] = list(reference.gene_ids)
    mask = np.zeros(len(var), bool)
    names = pd.Index(_as_names(given, option), dtype=object)
    absent = names
    # One round cannot serve a list that mixes symbols with IDs.
    while len(absent) and (match := match_genes(GeneNames(absent, are_summed=True), var)).present.any():
        mask |= match.gene_of_column >= 0
        absent = absent[~match.present]
    if len(absent) and option == "keep" and not mask.any():
        raise KeyError(f"The data have no gene of `keep` ({sample(absent)}). {suggest(absent[0], var.index)}")
    if len(absent):
        outcome = "They are not in the table, and n_genes does not count them. " * (option == "keep")
        warn(
            f"The data lack {len(absent)} of the {len(names)} genes of `{option}`: {sample(absent, 10)}. "
            f"{outcome}Check their spelling."
        )
    return mask


def _refused_kinds(reference: Reference, allow: Names) -> np.ndarray:
    """Each gene's unsuitable kind, or "" if it has none or the user allows it."""
    allowed = _as_names(allow, "allow")
    for kind in allowed:
        check_choice("allow", kind, UNSUITABLE_KINDS)
    kinds = unsuitable_kinds(canonical_genes(reference.genes, reference.gene_ids))
    return np.where(np.isin(kinds, allowed), "", kinds)


def _protein_columns(reference: Reference, given: Names | None) -> np.ndarray:
    """The proteins that are named, in any spelling, or else all."""
    if given is None:
        return np.arange(len(reference.proteins))
    names = _as_names(given, "proteins")
    if not names:
        raise ValueError("`proteins` is empty. Name some, or leave it out to serve all.")
    columns = np.array([match_antibodies([name], reference.proteins)[0] for name in names])
    if (columns < 0).any():
        unknown = names[columns.argmin()]
        raise KeyError(f"The data have no protein {unknown!r}. {suggest(unknown, reference.proteins)}")
    return np.unique(columns)


def _target_codes(reference: Reference, given: Names | None) -> dict[str, int]:
    if given is None:
        return {}
    names = _as_names(given, "targets")
    if not names:
        raise ValueError("`targets` is empty. Name some cell types, or leave it out to serve all.")
    if reference.domains is None:
        raise ValueError("`targets` names cell types, and the cells have no labels. Name their column in `domain_key`.")
    labels = encode(reference.domains, len(reference.domains))[0]
    if unknown := [name for name in names if name not in labels]:
        raise KeyError(f"`targets`: no cell has the type {unknown[0]!r}. {suggest(unknown[0], labels)}")
    return {name: labels.index(name) for name in names}
