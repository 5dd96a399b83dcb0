"""What the models learned."""

from collections.abc import Callable
from functools import wraps
from inspect import signature
from typing import Any

import pandas as pd
from mudata import MuData

from tmtl._checks import check_count
from tmtl.data.results import DEFAULT_METHOD, StoredResult, load, position
from tmtl.model import Model

from .._docs import Function, shared_docs
from ._arrays import mean_over_splits
from ._trained import gene_effects

_N_LISTED = 5
_STUDY_OPTIONS = {"method": DEFAULT_METHOD, "batch": None, "per_split": False, "key": "tmtl"}


def for_models(instead: Callable[..., Any]) -> Callable[[Function], Function]:
    """A decorator that hands a trained model to `instead`, and refuses the options that only a study's result has."""

    def decorate(function: Any) -> Any:
        @wraps(function)
        def call(mdata: Any, *args: Any, **options: Any) -> Any:
            if not isinstance(mdata, Model):
                return function(mdata, *args, **options)
            signature(function).bind(mdata, *args, **options)  # so that a wrong call names no private function
            for name, default in _STUDY_OPTIONS.items():
                if (value := options.pop(name, default)) != default:
                    raise ValueError(f"`{name}={value!r}` is for a result of `tl.tmtl`, not for a model. Leave it out.")
            return instead(mdata, *args, **options)

        return call

    return decorate


@for_models(gene_effects)
@shared_docs()
def coefficients(
    mdata: MuData | Model, domain: str, *, batch: str | None = None, method: str = DEFAULT_METHOD, key: str = "tmtl"
) -> pd.DataFrame:
    """Coefficients of one cell type's final model, which was fitted on all cells.

    Parameters
    ----------
    {result_or_model}
    {domain}
    {batch}
    {method}
    {key}

    Returns
    -------
    Genes by proteins: the change in a prepared protein for one unit of a prepared gene, which is one standard deviation
    in the paper's flavor. It is always the whole model, in the order of the fit, even if features of `mdata` were
    dropped since. After ``flavor="full"``, the last rows are features that are not genes, named in brackets.

    A trained model gives the linear part of its predictions, for the genes that are features of their own: the change
    in a protein for one standard deviation of the gene within the cell type, also by way of the components.

    Examples
    --------
    {example_prepared}
    >>> ts.tl.tmtl(mdata, n_splits=1, methods="debiased", progress=False)
    >>> ts.get.coefficients(mdata, "CD8 T", method="debiased").columns.equals(mdata["prot"].var_names)
    True
    """
    result = load(mdata, key)
    values = result.study.models.coefs[_linear_method_index(result, method), result.target_index(domain, batch)]
    return pd.DataFrame(values, index=result.genes.rename("gene"), columns=result.proteins.rename("protein"), copy=True)


@shared_docs()
def intercepts(mdata: MuData, *, method: str = DEFAULT_METHOD, key: str = "tmtl") -> pd.DataFrame:
    """Intercepts of the final models. A prediction is the prepared genes times :func:`coefficients`, plus these.

    Parameters
    ----------
    {result}
    {method}
    {key}

    Returns
    -------
    Cell types by proteins. In a joint study, the index is the batch and the cell type.

    Examples
    --------
    {example_prepared}
    >>> ts.tl.tmtl(mdata, n_splits=1, methods="ridge", targets=["CD8 T"], progress=False)
    >>> list(ts.get.intercepts(mdata, method="ridge").index)
    ['CD8 T']
    """
    result = load(mdata, key)
    values = result.study.models.intercepts[_linear_method_index(result, method)]
    names = result.study.target_names
    domains = names.set_index(list(names)).index
    return pd.DataFrame(values, index=domains, columns=result.proteins.rename("protein"), copy=True)


def _top_effects(model: Model, domain: str, protein: str, *, n_genes: int = 10) -> pd.DataFrame:
    check_count("n_genes", n_genes)
    effects = gene_effects(model, domain).iloc[:, position(protein, model.proteins, "protein")]
    return _largest(effects, n_genes).to_frame("coefficient")


@for_models(_top_effects)
@shared_docs()
def top_genes(
    mdata: MuData | Model,
    domain: str,
    protein: str,
    *,
    batch: str | None = None,
    method: str = DEFAULT_METHOD,
    n_genes: int = 10,
    key: str = "tmtl",
) -> pd.DataFrame:
    """The genes with the largest coefficients for one protein, and how often they recur over splits.

    Parameters
    ----------
    {result_or_model}
    {domain}
    {protein}
    {batch}
    {method}
    n_genes
        The most genes to return. Genes that the final model does not use are never returned.
    {key}

    Returns
    -------
    One row per gene, indexed by name, the largest absolute coefficient first. Features that are not genes, such as
    the components of ``flavor="full"``, are left out.

    ``coefficient``
        The coefficient in the final model.
    ``selection_frequency``
        The share of splits in which it was not zero. It is always 1 for the dense methods, ``ridge`` and ``adaptive``.
    ``top_frequency``
        The share of splits in which the gene was among the protein's 20 largest.

    Splits share cells, so both shares can be high by chance. To learn which genes go with the protein, use
    :func:`tmtl.sc.tl.associations`. A trained model has no splits, and gives only ``coefficient``.

    Examples
    --------
    {example_prepared}
    >>> ts.tl.tmtl(mdata, n_splits=2, methods="ridge", progress=False)
    >>> ts.get.top_genes(mdata, "CD8 T", mdata["prot"].var_names[0], method="ridge", n_genes=5).shape
    (5, 3)
    """
    check_count("n_genes", n_genes)
    result = load(mdata, key)
    study = result.study
    genes = result.genes[: len(result.transform.genes)].rename("gene")
    model = (_linear_method_index(result, method), result.target_index(domain, batch))
    column = (*model, slice(len(genes)), result.protein_index(protein))
    table = pd.DataFrame(
        {
            "coefficient": study.models.coefs[column],
            "selection_frequency": study.n_selected[column] / study.n_splits,
            "top_frequency": study.n_top[column] / study.n_splits,
        },
        index=genes,
    )
    return table.loc[_largest(table["coefficient"], n_genes).index]


def top_genes_table(mdata: MuData, method: str, *, key: str = "tmtl") -> pd.DataFrame:
    """For each target's best predicted proteins, the genes with the largest coefficients, as the report lists them."""
    result = load(mdata, key)
    study, m = result.study, result.method_index(method)
    pearson = mean_over_splits(study.protein_pearson[m], axis=1)
    rows = []
    for target, names in enumerate(study.target_names.itertuples(index=False)):
        coefs = pd.DataFrame(study.models.coefs[m, target], result.genes, result.proteins)
        for protein, score in pd.Series(pearson[target], result.proteins).dropna().nlargest(_N_LISTED).items():
            largest = _largest(coefs[protein].iloc[: len(result.transform.genes)], _N_LISTED)
            rows += [(*names, method, protein, score, *gene) for gene in largest.items()]
    return pd.DataFrame(rows, columns=[*study.target_names, "method", "protein", "pearson", "gene", "coefficient"])


def _largest(coefs: pd.Series, n_genes: int) -> pd.Series:
    return coefs[coefs.abs() > 0].sort_values(key=abs, ascending=False, kind="stable").head(n_genes)


def _linear_method_index(result: StoredResult, method: str) -> int:
    index = result.method_index(method)
    if not result.study.models.is_linear(method):
        linear = [name for name in result.study.methods if result.study.models.is_linear(name)]
        remedy = f"Pass `method=` as one of {linear}" if linear else "Run `tl.tmtl` again with the default methods"
        raise ValueError(f"Method {method!r} is not linear, and so has no coefficients. {remedy}.")
    return index
