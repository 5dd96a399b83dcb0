"""A stored result in memory, and look-ups in it by name."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from tmtl.study import StudyPredictor, StudyResult

from .._prepared import RnaTransform
from .._text import suggest

#: The method that is read, plotted and used for prediction unless another is named.
DEFAULT_METHOD = "adaptive"


@dataclass(frozen=True)
class RunInfo:
    """How a result was made. Every value can be written as JSON."""

    package_version: str
    domain_key: str
    split_by: str | None
    rna_mod: str
    prot_mod: str
    min_cells: int
    #: The fields of ``StudyOptions``, with the seed that was used.
    options: dict[str, Any]
    #: The reason for leaving out each cell type that was left out.
    skipped: dict[str, str]
    n_unlabelled: int


@dataclass(frozen=True, eq=False)
class StoredResult:
    """A study's result with the names of its axes. Its arrays are those in ``.uns``: never write to them."""

    study: StudyResult
    info: RunInfo
    transform: RnaTransform
    cells: pd.Index
    genes: pd.Index
    proteins: pd.Index
    #: (n,) int32: an index into ``study.domains``.
    cell_domains: np.ndarray
    #: (n, K) float32: the protein values that were fitted.
    observed: np.ndarray

    def method_index(self, method: str) -> int:
        """Position of `method` on the arrays' method axis."""
        if method not in self.study.methods:
            raise ValueError(
                f"Method {method!r} was not fitted. This result holds {list(self.study.methods)}: "
                "pass one of them as `method=`, or run `tl.tmtl` again with `methods=`."
            )
        return self.study.methods.index(method)

    def predictor(self, method: str) -> StudyPredictor:
        """The final models of `method`, for genes that `transform` has prepared."""
        self.method_index(method)
        return StudyPredictor(self.study, method)

    def target_index(self, domain: str) -> int:
        """Position of the cell type `domain` on the arrays' target axis."""
        domain = str(domain)  # integer labels are fitted as text
        if domain in self.info.skipped:
            raise KeyError(f"Cell type {domain!r} has no model, since it was skipped: {self.info.skipped[domain]}")
        if domain in self.study.domains and domain not in self.study.targets:
            raise KeyError(f"Cell type {domain!r} was only a source. Run `tl.tmtl` again with it in `targets=`.")
        return position(domain, self.study.targets, "cell type")

    def protein_index(self, protein: str) -> int:
        """Position of `protein` on the arrays' protein axis."""
        return position(protein, self.proteins, "protein")


def position(name: str, names: Sequence[str] | pd.Index, kind: str) -> int:
    """Position of `name` among `names`, or an error that lists the likely ones."""
    known = list(names)
    if name not in known:
        raise KeyError(f"There is no {kind} {name!r} in this result. {suggest(name, known)}")
    return known.index(name)
