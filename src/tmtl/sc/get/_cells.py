"""Results that have one row a cell."""

import numpy as np
import pandas as pd
from mudata import MuData

from tmtl.study import ROLES

from .._store import DEFAULT_METHOD, load, stored_rows


def splits(mdata: MuData, *, key: str = "tmtl") -> pd.DataFrame:
    """The role of each cell in each split.

    Parameters
    ----------
    mdata
        A result of :func:`tmtl.sc.tl.tmtl`. Its cells may have been subset or reordered since.
    key
        The `key_added` of that run.

    Returns
    -------
    Cells by splits, in the order of ``mdata.obs_names``, holding ``"train"``, ``"validation"`` or ``"test"``.
    Cells that took no part in the fit have missing values.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> ts.pp.prepare(mdata)
    >>> ts.tl.tmtl(mdata, n_splits=2, methods="ridge", progress=False)
    >>> list(ts.get.splits(mdata)[0].value_counts().index)
    ['train', 'test', 'validation']
    """
    record = load(mdata, key)
    rows = stored_rows(mdata, record)
    roles = np.array(ROLES, dtype=object)[record.study.splits[rows]]
    roles[rows < 0] = None
    return pd.DataFrame(roles, index=mdata.obs_names.copy()).rename_axis(columns="split")


def predictions(mdata: MuData, *, method: str = DEFAULT_METHOD, key: str = "tmtl") -> pd.DataFrame:
    """Out-of-sample predictions: each cell's comes from the first split in which it was a test cell.

    Parameters
    ----------
    mdata
        A result of :func:`tmtl.sc.tl.tmtl`. Its cells may have been subset or reordered since.
    method
        One of the fitted methods.
    key
        The `key_added` of that run.

    Returns
    -------
    Cells by proteins, in the order of ``mdata.obs_names``, on the scale of the prepared proteins. A cell has NaN if
    its type was no target or if no split tested it. About a quarter of the cells are tested in each split.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> ts.pp.prepare(mdata)
    >>> ts.tl.tmtl(mdata, n_splits=2, methods="ridge", progress=False)
    >>> ts.get.predictions(mdata, method="ridge").shape == mdata["prot"].shape
    True
    """
    record = load(mdata, key)
    rows = stored_rows(mdata, record)
    values = record.study.predictions[record.method_index(method), rows]
    values[rows < 0] = np.nan
    return pd.DataFrame(values, index=mdata.obs_names.copy(), columns=record.proteins.rename("protein"), copy=False)
