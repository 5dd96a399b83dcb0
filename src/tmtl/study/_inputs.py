"""What a study is given."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from .._checks import check_count
from .._limits import MAX_DOMAINS, MAX_GENES
from ..estimators import FitOptions, cells_by_label, resolve_methods
from ..solver import dense_array

_MAX_SPLITS = np.iinfo(np.uint16).max  # selections are counted in this type


@dataclass(frozen=True)
class StudyData:
    """Prepared cells: dense genes `X`, proteins `Y` with NaN where not measured, and labels."""

    X: np.ndarray
    Y: np.ndarray
    domains: np.ndarray
    #: Labels of groups, such as donors, that are held out whole.
    groups: np.ndarray | None = None

    def __post_init__(self) -> None:
        for name in ("X", "Y"):
            object.__setattr__(self, name, np.ascontiguousarray(dense_array(name, getattr(self, name), np.float32)))
        for name in ("domains", "groups"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, np.asarray(getattr(self, name), dtype=object))
        lengths = {len(array) for array in (self.X, self.Y, self.domains, self.groups) if array is not None}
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
                f"Transfer needs from 2 to {MAX_DOMAINS:,} cell types, but the labels have {len(self.members):,}. "
                "Choose another domain_key."
            )

    @cached_property
    def members(self) -> dict[str, np.ndarray]:
        """Each domain's cells, in the order of the labels."""
        return cells_by_label(self.domains)


@dataclass(frozen=True)
class StudyOptions:
    """What to run. The options are checked, and brought to one spelling, on creation."""

    #: None for the defaults, "all", a name or several (held as a tuple).
    methods: Any = None
    #: None for every domain, a label or several (held as a tuple).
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
        unknown = [label for label in self.targets or () if label not in data.members]
        if unknown:
            raise ValueError(f"Unknown target {unknown[0]!r}. Choose from {', '.join(map(repr, data.members))}.")
        return [d for d, label in enumerate(data.members) if self.targets is None or label in self.targets]
