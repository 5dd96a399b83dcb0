"""The trained model: its numbers, their names, and what it was trained on."""

from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import sparse

from ..solver import single_thread
from ._file import read_parts, write_parts
from ._imputer import Imputer, Prediction
from ._layout import Layout
from .alignment import Alignment
from .parts import Calls, HeldOutScores, OwnGenes, Residuals, SampleErrors, SilentGenes, StainVerdicts

#: The models that come with the package, by name.
READY_MODELS = {"human_immune": Path(__file__).with_name("ready") / "human_immune.tmtl"}
#: What a model may lack, by the name of its attribute and of its folder in the file. Each is a dataclass with a
#: `LAYOUT`, and a `fit` that takes the evidence of a training and the base model's part.
OPTIONAL_PARTS: dict[str, Any] = {
    "calls": Calls,
    "own_genes": OwnGenes,
    "residuals": Residuals,
    "samples": SampleErrors,
    "silent_genes": SilentGenes,
    "stains": StainVerdicts,
}


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A model that predicts proteins from RNA. It holds no cell's data.

    Get one from :func:`tmtl.sc.tl.train` or :func:`tmtl.sc.load_model`, and use it with :func:`tmtl.sc.tl.predict`.
    Its public parts are :meth:`save` and the attributes below.

    Attributes
    ----------
    genes, proteins, domains : pandas.Index
        The genes that it reads, the proteins that it predicts, and its cell types.
    info : dict
        What it was trained on, and how.
    """

    LAYOUT: ClassVar[Layout] = {
        "depth": "",
        "detection": "genes",
        "gene_sds": "domains selected_genes",
    }

    #: A query's alignment is learned from this many of its cells.
    SAMPLE_CELLS: ClassVar[int] = 4000

    genes: pd.Index
    gene_ids: pd.Index | None
    proteins: pd.Index
    domains: pd.Index
    info: dict[str, Any]
    imputer: Imputer
    scores: HeldOutScores
    #: The reference's median total over `genes`, and each gene's lowest detection rate over the types.
    depth: float
    detection: np.ndarray
    #: (types, selected genes): the SD of each gene's feature within each type.
    gene_sds: np.ndarray
    calls: Calls | None = None
    own_genes: OwnGenes | None = None
    residuals: Residuals | None = None
    samples: SampleErrors | None = None
    silent_genes: SilentGenes | None = None
    stains: StainVerdicts | None = None

    def __repr__(self) -> str:
        return (
            f"tmtl model of {len(self.proteins):,} proteins from {len(self.genes):,} genes in {len(self.domains):,} "
            f"cell types, trained on {self.info['n_cells']:,} cells"
        )

    def save(self, path: str | PathLike[str]) -> None:
        """Write the model to one file. If that fails, an earlier file of this name stays as it was."""
        write_parts(self, OPTIONAL_PARTS, path)

    @property
    def gene_shares(self) -> np.ndarray:
        """Each gene's share of the reference's counts."""
        return self.imputer.features.count_shares

    @property
    def gene_importance(self) -> np.ndarray:
        """Each gene's share of the variance that is not Poisson noise."""
        importance = np.maximum(self.imputer.features.variability, 0) + 1e-12
        return importance / importance.sum()

    def gene_effects(self, domain: int) -> np.ndarray:
        """(selected genes, proteins): the change in a type's linear model per SD of a gene, also through components."""
        features = self.imputer.features
        coef = self.imputer.mixture.coefs[domain]
        sds = self.gene_sds[domain, :, None]
        return features.in_genes(coef)[: len(sds)] * sds / np.float32(features.scale)

    @property
    def further_genes(self) -> pd.Index:
        """The genes of antigens that are not among `genes`, since the reference or the base lacked them."""
        return pd.Index([] if self.own_genes is None else self.own_genes.further_genes.tolist(), dtype=object)

    def fit_alignment(
        self, sample: sparse.csr_matrix, present: np.ndarray, *, align: bool, further: sparse.csr_matrix | None = None
    ) -> Alignment:
        """Learn one query batch's alignment from a sample of its counts, whose columns are `genes`.

        `further` has the same cells' counts of `further_genes`, which `predict` then needs too.
        """
        with single_thread():
            alignment = self.imputer.fit_alignment(sample, present, align=align)
            if self.own_genes is None:
                return alignment
            sample = _side_by_side(sample, further)
            present = np.pad(present, (0, sample.shape[1] - len(present)), constant_values=True)
            return replace(alignment, with_own_genes=self.own_genes.for_query(sample, present, align=align))

    def predict(
        self,
        counts: sparse.csr_matrix,
        alignment: Alignment,
        *,
        domains: np.ndarray | None = None,
        further: sparse.csr_matrix | None = None,
    ) -> Prediction:
        """Predict any cells of that batch. `domains` holds positions in `self.domains`, and -1 for cells to route."""
        with single_thread():
            found = self.imputer.predict(counts, alignment, domains)
            if alignment.with_own_genes is None:
                return found
            values = alignment.with_own_genes(_side_by_side(counts, further), found.values, found.probabilities)
        return replace(found, values=values.clip(0, self.imputer.max_values, out=values))


def _side_by_side(counts: sparse.csr_matrix, further: sparse.csr_matrix | None) -> sparse.csr_matrix:
    if further is None:
        return counts
    if further.nnz:
        return sparse.hstack([counts, further], format="csr")
    shape = (counts.shape[0], counts.shape[1] + further.shape[1])
    return sparse.csr_matrix((counts.data, counts.indices, counts.indptr), shape=shape)  # without a copy


def read_model(path: str | PathLike[str]) -> Model:
    """Read a model file of this or an earlier release. No code in it is run."""
    return Model(**read_parts(path, Model.LAYOUT, OPTIONAL_PARTS))
