"""What a study is given."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import check_count
from .._limits import MAX_DOMAINS, MAX_GENES
from ..estimators import FitOptions, resolve_methods
from ..solver import dense_array
from ._domains import Domain, cells_by_domain

_MAX_SPLITS = np.iinfo(np.uint16).max  # selections are counted in this type


@dataclass(frozen=True)
class StudyData:
    """Prepared cells: dense genes `X`, proteins `Y` with NaN where not measured, and labels."""

    X: np.ndarray
    Y: np.ndarray
    #: The cell types.
    domains: np.ndarray
    #: Labels of groups, such as donors, that are held out whole.
    groups: np.ndarray | None = None
    #: With batches the study is joint: each cell type of each batch is a domain.
    batches: np.ndarray | None = None
    #: How many of the first columns of `X` are genes, if others follow. Only those are counted and ranked as genes.
    n_genes: int | None = None

    def __post_init__(self) -> None:
        for name in ("X", "Y"):
            object.__setattr__(self, name, np.ascontiguousarray(dense_array(name, getattr(self, name), np.float32)))
        for name in ("domains", "groups", "batches"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=object))
        lengths = {
            len(array) for array in (self.X, self.Y, self.domains, self.groups, self.batches) if array is not None
        }
        if self.X.ndim != 2 or self.Y.ndim != 2 or len(lengths) > 1 or not self.X.size or not self.Y.size:
            raise ValueError(f"Genes {self.X.shape}, proteins {self.Y.shape} and labels must have one row a cell.")
        if not np.isfinite(self.X.sum(dtype=np.float64)):
            raise ValueError("The genes hold NaN or infinity. Remove those cells or genes, and prepare again.")
        if np.isinf(self.Y).any() or np.isnan(self.Y).all():
            raise ValueError("The proteins hold infinity, or only NaN. Use NaN just for values that were not measured.")
        if self.X.shape[1] > MAX_GENES:
            raise ValueError(f"There are {self.X.shape[1]:,} genes, and the limit is {MAX_GENES:,}. Keep fewer.")
        if not 2 <= len(self.members) <= MAX_DOMAINS:
            raise ValueError(
                f"Transfer needs from 2 to {MAX_DOMAINS:,} cell types, but the labels have {len(self.members):,}"
                + (". Choose another domain_key." if self.batches is None else " over all batches. Use coarser labels.")
            )

    @cached_property
    def named_members(self) -> dict[Domain, np.ndarray]:
        """Each domain's cells."""
        return cells_by_domain(self.domains, self.batches)

    @cached_property
    def members(self) -> dict[str, np.ndarray]:
        """Each domain's cells, by its label."""
        return {domain.label: cells for domain, cells in self.named_members.items()}


@dataclass(frozen=True)
class StudyOptions:
    """What to run. The options are checked, and brought to one spelling, on creation."""

    #: None for the defaults, "all", a name or several (held as a tuple).
    methods: Any = None
    #: None for every domain, a label or several (held as a tuple). A cell type stands for its domain in every batch.
    targets: Any = None
    n_splits: int = 20
    seed: int = 0
    fit: FitOptions = field(default_factory=FitOptions)

    def __post_init__(self) -> None:
        object.__setattr__(self, "methods", resolve_methods(self.methods))
        check_count("n_splits", self.n_splits)
        if self.n_splits > _MAX_SPLITS:
            raise ValueError(f"n_splits is {self.n_splits:,}, and the limit is {_MAX_SPLITS:,}.")
        check_count("The random seed", self.seed, minimum=0)
        if self.targets is not None:
            targets = [self.targets] if np.isscalar(self.targets) else self.targets
            object.__setattr__(self, "targets", tuple(dict.fromkeys(map(str, targets))))
            if not self.targets:
                raise ValueError("targets is empty. Name a cell type, or pass None for all.")

    def target_positions(self, data: StudyData) -> list[int]:
        """The targets' positions among the domains."""
        names = [(domain.label, domain.cell_type) for domain in data.named_members]
        unknown = [target for target in self.targets or () if not any(target in pair for pair in names)]
        if unknown:
            raise ValueError(f"Unknown target {unknown[0]!r}. Choose from {', '.join(map(repr, data.members))}.")
        return [d for d, pair in enumerate(names) if self.targets is None or set(pair) & set(self.targets)]

    def fit_options(self, data: StudyData) -> FitOptions:
        """`fit`, with a cell type's source weight given to its domain in every batch."""
        weights = self.fit.weights
        if not isinstance(weights, Mapping):
            return self.fit
        spread = {
            domain.label: weights[domain.cell_type] for domain in data.named_members if domain.cell_type in weights
        }
        return replace(self.fit, weights=spread | dict(weights))
