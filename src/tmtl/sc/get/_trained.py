"""The tables of a trained model. The public functions come here when they are given one in place of a result."""

import numpy as np
import pandas as pd

from tmtl.data.results import position
from tmtl.model import Model

from ._arrays import long_table


def held_out_scores(model: Model) -> pd.DataFrame:
    """One row a cell type and protein."""
    scores, shape = model.scores, model.scores.domain_pearson.shape
    return long_table(
        [pd.DataFrame({"domain": model.domains, "n_cells": scores.domain_cells}), model.proteins.rename("protein")],
        pearson=scores.domain_pearson,
        overall_pearson=np.broadcast_to(scores.pearson, shape),
        overall_relative_mse=np.broadcast_to(scores.relative_mse, shape),
        **{name: np.broadcast_to(values, shape) for name, values in _stain_columns(model).items()},
    )


def _stain_columns(model: Model) -> dict[str, np.ndarray]:
    """How many batches stained each protein, and in which the stain was weak or failed. Older files do not say."""
    if (stains := model.stains) is None:
        return {}
    names = {"weak_stains": stains.weak_batches(), "failed_stains": stains.failed_samples()}
    texts = {column: np.array([", ".join(own) for own in lists], dtype=object) for column, lists in names.items()}
    return {"n_stains": (stains.weights > 0).sum(axis=0)} | texts


def gene_effects(model: Model, domain: str) -> pd.DataFrame:
    """Genes by proteins, in one cell type's linear model."""
    if nearest := model.info["small_domains"].get(str(domain)):
        raise KeyError(f"Cell type {domain!r} had too few cells for a model of its own. The nearest is {nearest!r}.")
    effects = model.gene_effects(position(str(domain), model.domains, "cell type"))
    return pd.DataFrame(effects, model.genes[: len(effects)].rename("gene"), model.proteins.rename("protein"))
