"""What the models learned."""

import pandas as pd
from mudata import MuData

from tmtl._checks import check_count

from .._store import DEFAULT_METHOD, load
from ._arrays import long_table, mean_over_splits


def coefficients(mdata: MuData, domain: str, *, method: str = DEFAULT_METHOD, key: str = "tmtl") -> pd.DataFrame:
    """Coefficients of one cell type's final model, which was fitted on all cells.

    Parameters
    ----------
    mdata
        A result of :func:`tmtl.sc.tl.tmtl`.
    domain
        The cell type.
    method
        One of the fitted methods.
    key
        The `key_added` of that run.

    Returns
    -------
    Genes by proteins: the change in a prepared protein for one unit (by default one standard deviation) of a prepared
    gene. It is always the whole model, in the order of the fit, even if features of `mdata` were dropped since.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> ts.pp.prepare(mdata)
    >>> ts.tl.tmtl(mdata, n_splits=1, methods="debiased", progress=False)
    >>> ts.get.coefficients(mdata, "CD8 T", method="debiased").columns.equals(mdata["prot"].var_names)
    True
    """
    record = load(mdata, key)
    values = record.study.coefs[record.method_index(method), record.target_index(domain)]
    return pd.DataFrame(values, index=record.genes.rename("gene"), columns=record.proteins.rename("protein"), copy=True)


def intercepts(mdata: MuData, *, method: str = DEFAULT_METHOD, key: str = "tmtl") -> pd.DataFrame:
    """Intercepts of the final models. A prediction is the prepared genes times :func:`coefficients`, plus these.

    Parameters
    ----------
    mdata
        A result of :func:`tmtl.sc.tl.tmtl`.
    method
        One of the fitted methods.
    key
        The `key_added` of that run.

    Returns
    -------
    Cell types by proteins.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> ts.pp.prepare(mdata)
    >>> ts.tl.tmtl(mdata, n_splits=1, methods="ridge", targets=["CD8 T"], progress=False)
    >>> list(ts.get.intercepts(mdata, method="ridge").index)
    ['CD8 T']
    """
    record = load(mdata, key)
    values = record.study.intercepts[record.method_index(method)]
    domains = pd.Index(record.study.targets, name="domain")
    return pd.DataFrame(values, index=domains, columns=record.proteins.rename("protein"), copy=True)


def top_genes(
    mdata: MuData, domain: str, protein: str, *, method: str = DEFAULT_METHOD, n_genes: int = 10, key: str = "tmtl"
) -> pd.DataFrame:
    """The genes with the largest coefficients for one protein, and how stable they are over splits.

    Parameters
    ----------
    mdata
        A result of :func:`tmtl.sc.tl.tmtl`.
    domain
        The cell type.
    protein
        The protein.
    method
        One of the fitted methods.
    n_genes
        The most genes to return. Genes that the final model does not use are never returned.
    key
        The `key_added` of that run.

    Returns
    -------
    One row per gene, indexed by name, the largest absolute coefficient first.

    ``coefficient``
        The coefficient in the final model.
    ``selection_frequency``
        The share of splits in which it was not zero. It is always 1 for the dense methods, ``ridge`` and ``adaptive``.
    ``top_frequency``
        The share of splits in which the gene was among the protein's 20 largest. Use this for the dense methods.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> ts.pp.prepare(mdata)
    >>> ts.tl.tmtl(mdata, n_splits=2, methods="ridge", progress=False)
    >>> ts.get.top_genes(mdata, "CD8 T", mdata["prot"].var_names[0], method="ridge", n_genes=5).shape
    (5, 3)
    """
    check_count("n_genes", n_genes)
    record = load(mdata, key)
    study = record.study
    column = (record.method_index(method), record.target_index(domain), slice(None), record.protein_index(protein))
    n_splits = study.splits.shape[1]
    table = pd.DataFrame(
        {
            "coefficient": study.coefs[column],
            "selection_frequency": study.n_selected[column] / n_splits,
            "top_frequency": study.n_top[column] / n_splits,
        },
        index=record.genes.rename("gene"),
    )
    used = table[table["coefficient"].abs() > 0]
    return used.sort_values("coefficient", key=abs, ascending=False, kind="stable").head(n_genes)


def sources(mdata: MuData, *, key: str = "tmtl") -> pd.DataFrame:
    """Which cell types each target borrows from.

    Parameters
    ----------
    mdata
        A result of :func:`tmtl.sc.tl.tmtl`.
    key
        The `key_added` of that run.

    Returns
    -------
    One row per target (``domain``) and other cell type (``source``), with means over splits.

    ``weight``
        The weight that ``adaptive`` gave the source: larger means more borrowed. NaN if ``adaptive`` was not fitted.
    ``contrast_norm``
        How far the source's coefficients are from the target's in the ``fused`` fit: 0 means that the two share one
        model. NaN if ``fused`` was not fitted.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> mdata = ts.datasets.simulated(n_cells=600, n_genes=60, n_proteins=8, n_cell_types=3)
    >>> ts.pp.prepare(mdata)
    >>> ts.tl.tmtl(mdata, n_splits=1, methods="fused", progress=False)
    >>> list(ts.get.sources(mdata).columns)
    ['domain', 'source', 'weight', 'contrast_norm']
    """
    study = load(mdata, key).study
    table = long_table(
        {"domain": study.targets, "source": study.domains},
        weight=mean_over_splits(study.source_weights, axis=1),
        contrast_norm=mean_over_splits(study.contrast_norms, axis=1),
    )
    return table[table["domain"] != table["source"]].reset_index(drop=True)
