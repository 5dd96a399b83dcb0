"""A study's domains: its cell types or, in a joint study, each cell type of each batch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..estimators import cells_by_label


@dataclass(frozen=True)
class Domain:
    """The name of a domain."""

    cell_type: str
    batch: str | None = None

    @property
    def label(self) -> str:
        """The one text that stands for it in messages and on the arrays' axes."""
        return self.cell_type if self.batch is None else f"{self.cell_type} ({self.batch})"


def name_table(domains: Sequence[Domain]) -> pd.DataFrame:
    """One row per domain: ``batch`` in a joint study, and the cell type as ``domain``."""
    table = pd.DataFrame({"batch": [d.batch for d in domains], "domain": [d.cell_type for d in domains]})
    return table if domains[0].batch is not None else table[["domain"]]


def cells_by_domain(cell_types: np.ndarray, batches: np.ndarray | None = None) -> dict[Domain, np.ndarray]:
    """The positions of each domain's cells, batch by batch and then in the order of the cell types."""
    if batches is None:
        return {Domain(name): cells for name, cells in cells_by_label(cell_types).items()}
    domains = {
        Domain(name, batch): in_batch[cells]
        for batch, in_batch in cells_by_label(batches).items()
        for name, cells in cells_by_label(cell_types[in_batch]).items()
    }
    seen: dict[str, Domain] = {}
    for domain in domains:
        if (other := seen.setdefault(domain.label, domain)) != domain:
            raise ValueError(
                f"{domain.label!r} would stand for a cell type of batch {other.batch!r} and for one of batch "
                f"{domain.batch!r}. Rename one of the batches."
            )
    return domains
