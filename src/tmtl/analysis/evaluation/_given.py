"""Antibodies that were given to the model with `measured`, and so cannot score it."""

import logging

import numpy as np
import pandas as pd
from anndata import AnnData

from tmtl._text import sample, warn
from tmtl.analysis._access import JOIN_ADVICE

logger = logging.getLogger(__name__)

_GIVEN_KEY = "tmtl_measured"


def given_to_the_model(predicted: AnnData, rows: np.ndarray, proteins: np.ndarray) -> np.ndarray:
    """(cells, proteins): where the antibody's counts went into the prediction.

    `.obs` says so for each cell, which outlasts `anndata.concat`. `.var` says so for all cells, and outlasts renaming.
    """
    in_var = np.zeros(len(proteins), bool)
    if "measured" in predicted.var:
        in_var = predicted.var["measured"].eq(True).to_numpy(dtype=bool, na_value=False)[proteins]
    if _GIVEN_KEY not in predicted.obs:
        if "measured" not in predicted.var and "tmtl_confidence" in predicted.obs:
            warn(
                "The prediction no longer says whether antibodies were given to the model with `measured`. If any "
                f"were, their scores are too high. {JOIN_ADVICE}"
            )
        return np.broadcast_to(in_var, (len(rows), len(proteins)))
    codes, lists = pd.factorize(predicted.obs[_GIVEN_KEY])
    is_listed = np.array([[f", {name}, " in f", {text}, " for name in predicted.var_names[proteins]] for text in lists])
    is_listed = is_listed.reshape(len(lists), len(proteins)).astype(bool)
    by_list = is_listed | (in_var & ~is_listed.any(axis=0))
    return np.vstack([by_list, in_var])[codes[rows]]  # the last row serves the cells without an entry


def scorable(proteins: pd.Index, was_given: np.ndarray) -> np.ndarray:
    """The mask of the proteins that some cell was not given."""
    always = np.asarray(was_given.all(axis=0))
    if always.all():
        raise ValueError(
            "Every antibody was given to the model with `measured`, so none can score it. Predict without "
            "`measured`, or keep some antibodies out of the query."
        )
    if always.any():
        logger.info("Not scored, since they were given to the model: %s.", sample(proteins[always], 20))
    if (sometimes := was_given.any(axis=0) & ~always).any():
        warn(
            f"In some cells, {sample(proteins[sometimes])} were given to the model with `measured`. They are scored "
            "in the other cells only."
        )
    return ~always
