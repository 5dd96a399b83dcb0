"""What is known of a run and of each batch. The fields are saved under these names, so none may be renamed."""

from dataclasses import dataclass, field
from typing import Any

import pandas as pd

#: The `error` of a batch that a joint run used but did not score.
NO_TARGET = "None of its cell types is a target that is large enough to be modelled."


@dataclass(frozen=True, kw_only=True, eq=False)
class Run:
    """What was asked for, of which data."""

    id: str
    title: str
    started: str
    versions: dict[str, str]
    #: The names of the files, by role.
    files: dict[str, str]
    sha256: str
    #: How a manifest selects from the file.
    selection: dict[str, Any]
    options: dict[str, Any]
    batches: list[str]
    warnings: list[str] = field(default_factory=list)
    citation: str = ""
    published_credit: str = ""
    #: As a manifest gives them.
    published_dimensions: pd.DataFrame = field(default_factory=pd.DataFrame)
    published_scores: pd.DataFrame = field(default_factory=pd.DataFrame)


@dataclass(frozen=True, kw_only=True, eq=False)
class Batch:
    """A batch that has finished (it has scores), has failed (it has an error), or neither."""

    name: str
    error: str | None = None
    n_saved_splits: int = 0
    ended: str | None = None
    #: Of the last attempt only.
    seconds: float | None = None
    versions: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    #: n_cells, n_domains, n_genes and n_proteins.
    dimensions: dict[str, int] = field(default_factory=dict)
    #: The reason for each cell type that passed preprocessing but was not fitted.
    skipped: dict[str, str] = field(default_factory=dict)
    preprocessing: pd.DataFrame = field(default_factory=pd.DataFrame)
    scores: pd.DataFrame = field(default_factory=pd.DataFrame)
    final_fits: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: domain, method, protein, pearson, gene and coefficient.
    top_genes: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: domain, n_tests, n_hits and n_genes. In a joint run, these two tables are of all batches together.
    association_counts: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: Each cell type's strongest rows of `tl.associations`.
    associations: pd.DataFrame = field(default_factory=pd.DataFrame)
    #: The `sample_key` of those tests.
    sample_key: str | None = None
    #: For each target, the share of splits in which `fused` gave no source a contrast.
    share_pooled: dict[str, float] = field(default_factory=dict)

    @property
    def is_finished(self) -> bool:
        """Whether it has scores."""
        return not self.scores.empty

    @property
    def state(self) -> str:
        """Why it has no scores, or that it has."""
        if self.is_finished:
            return "Finished"
        return {None: "Not finished", NO_TARGET: "Without a target"}.get(self.error, "Failed")
