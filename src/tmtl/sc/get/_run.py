"""How a run was set up, tuned and solved."""

from typing import Any

import pandas as pd
from mudata import MuData

from .._store import load


def final_fits(mdata: MuData, *, key: str = "tmtl") -> pd.DataFrame:
    """Penalties and solver diagnostics of the final models, which were fitted on all cells.

    Parameters
    ----------
    mdata
        A result of :func:`tmtl.sc.tl.tmtl`.
    key
        The `key_added` of that run.

    Returns
    -------
    One row per ``domain`` and ``method``.

    ``penalty``, ``correction_penalty``, ``weights``
        The penalties (NaN where they do not apply) and the name of the family of source weights.
    ``n_genes``
        The number of genes in the model.
    ``n_iter``, ``gap``, ``converged``
        The solver's iterations, its relative duality gap, and whether it reached `tol`.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> ts.pp.prepare(mdata)
    >>> ts.tl.tmtl(mdata, n_splits=1, methods="target_only", progress=False)
    >>> bool(ts.get.final_fits(mdata)["converged"].all())
    True
    """
    return load(mdata, key).study.final_fits


def validation_paths(mdata: MuData, *, key: str = "tmtl") -> pd.DataFrame:
    """The validation error of every penalty that was tried.

    Parameters
    ----------
    mdata
        A result of :func:`tmtl.sc.tl.tmtl`.
    key
        The `key_added` of that run.

    Returns
    -------
    One row per penalty: ``domain``, ``method``, ``split``, ``weights``, ``penalty``, ``validation_relative_mse`` and
    ``chosen``. Methods that give each protein its own penalty have no rows.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> ts.pp.prepare(mdata)
    >>> ts.tl.tmtl(mdata, n_splits=1, methods="target_only", progress=False)
    >>> ts.get.validation_paths(mdata).query("chosen")["domain"].is_unique
    True
    """
    return load(mdata, key).study.paths


def run_info(mdata: MuData, *, key: str = "tmtl") -> dict[str, Any]:
    """The settings of a run, and what it left out.

    Parameters
    ----------
    mdata
        A result of :func:`tmtl.sc.tl.tmtl`.
    key
        The `key_added` of that run.

    Returns
    -------
    A dictionary that can be written as JSON.

    ``package_version``, ``domain_key``, ``split_by``, ``rna_mod``, ``prot_mod``, ``min_cells``
        The version of tmtl, and how cells and modalities were chosen.
    ``options``
        ``methods``, ``targets``, ``n_splits``, ``seed`` and, under ``fit``, the solver's options. Passing ``seed`` as
        `rng` repeats the run.
    ``skipped``, ``n_unlabelled``
        Each cell type that was left out, with the reason, and the number of cells left out for want of a label.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> ts.pp.prepare(mdata)
    >>> ts.tl.tmtl(mdata, n_splits=1, methods="ridge", rng=7, progress=False)
    >>> ts.get.run_info(mdata)["options"]["seed"]
    7
    """
    return load(mdata, key).info.as_dict()
