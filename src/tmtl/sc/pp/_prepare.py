"""The whole pipeline in one call."""

from collections.abc import Sequence
from dataclasses import asdict

from mudata import MuData

from tmtl.sc._prepared import stored_record
from tmtl.sc._resolve import DEFAULT_DOMAIN_KEY, has_labels, resolve_modalities
from tmtl.sc.pp import _cells, _counts, _genes, _proteins
from tmtl.sc.pp._apply import apply_steps
from tmtl.sc.pp._docs import preprocessing_docs
from tmtl.sc.pp._options import PrepareOptions


@preprocessing_docs
def prepare(
    mdata: MuData,
    *,
    domain_key: str | None = None,
    batch_key: str | None = None,
    layer: str | None = None,
    normalize_rna: bool = True,
    normalize_prot: bool = True,
    allow_fractional: bool = False,
    allow_unmeasured: bool = False,
    exclude_proteins: Sequence[str] = (),
    min_cells: int = PrepareOptions.min_cells,
    min_detection: float = PrepareOptions.min_detection,
    trim_percent: float = PrepareOptions.trim_percent,
    target_sum: float = PrepareOptions.target_sum,
    n_top_genes: int = PrepareOptions.n_top_genes,
    gene_ranking: str = PrepareOptions.gene_ranking,
    max_gene_correlation: float = PrepareOptions.max_gene_correlation,
    max_zero_fraction: float = PrepareOptions.max_zero_fraction,
    clr_mode: str = PrepareOptions.clr_mode,
    min_protein_correlation: float = PrepareOptions.min_protein_correlation,
    rna_mod: str | None = None,
    prot_mod: str | None = None,
    copy: bool = False,
) -> MuData | None:
    """Filter and normalise raw CITE-seq counts as the paper does.

    It chains the other functions of this module. If any of them fails, `mdata` is left as it was. All cells are
    treated together, so pass one batch at a time. Data that is already prepared is refused.

    Parameters
    ----------
    {counts}
    domain_key
        The column of cell types, in ``mdata.obs`` or in a modality's ``obs``. By default ``"cell_type"``; if there
        is no such column, cell types are not filtered.
    batch_key
        The column of batches, by default ``"batch"`` if there is one. It serves only to warn of proteins that are
        all zero in a batch.
    {layer}
    {normalize_rna}
    {normalize_prot}
    {allow_fractional}
    {allow_unmeasured}
    {exclude_proteins}
    {min_cells}
    {min_detection}
    {trim_percent}
    {target_sum}
    {n_top_genes}
    {gene_ranking}
    {max_gene_correlation}
    {max_zero_fraction}
    {clr_mode}
    {min_protein_correlation}
    {modalities}
    {copy}

    Returns
    -------
    `None`, or the copy. Every modality is replaced by one that holds only the kept cells, in one order. No gene or
    protein is removed. In the RNA and the protein modality it writes:

    ``.X``, ``.layers["counts"]``
        The normalised values (sparse for RNA), and the raw counts. If proteins that you normalised are taken from
        a layer, the earlier ``X`` moves to ``.layers["tmtl_previous_X"]``.
    ``.var["tmtl_selected"]``
        The genes and proteins that models use.
    ``.var["tmtl_in_total"]``
        The genes that make up the library size, and the proteins that make up the CLR panel.
    ``.var["tmtl_variability"]`` (RNA), ``.var["tmtl_max_correlation"]`` (proteins)
        The figures that the selection went by.
    ``.obsm["X_tmtl"]`` (RNA)
        The selected genes, standardised and dense.
    ``.uns["tmtl_pp"]`` (RNA)
        The options, the table ``"log"`` of what each step removed, and the transform for new cells.

    Examples
    --------
    {example_counts}
    >>> ts.pp.prepare(mdata, n_top_genes=40)
    >>> int(mdata["rna"].var["tmtl_selected"].sum()) <= 40
    True
    >>> list(mdata["rna"].uns["tmtl_pp"]["log"].columns)
    ['step', 'unit', 'removed', 'kept', 'detail']
    """
    arguments = locals()
    options = PrepareOptions(**{name: arguments[name] for name in asdict(PrepareOptions())})
    rna_mod, prot_mod = resolve_modalities(mdata, rna_mod, prot_mod)
    if stored_record(mdata.mod[rna_mod]) is not None:
        raise ValueError(
            "This data is already prepared, in whole or in part, and a second pass would drop more cells. "
            "Start again from the raw data; ts.pp.prepare(mdata, copy=True) leaves that unchanged."
        )
    wanted = {
        _counts.select_counts: True,
        _proteins.exclude_proteins: bool(options.exclude_proteins),
        _cells.filter_cell_types: domain_key is not None or has_labels(mdata, DEFAULT_DOMAIN_KEY),
        _genes.filter_genes: True,
        _cells.filter_cells: True,
        _genes.log_normalize: True,
        _genes.select_variable_genes: True,
        _genes.prune_correlated_genes: True,
        _genes.scale_genes: True,
        _proteins.drop_sparse_proteins: options.max_zero_fraction < 1,
        _proteins.clr: True,
        _proteins.screen_proteins: True,
    }
    steps = [step for step, is_wanted in wanted.items() if is_wanted]
    keys = {"domain_key": domain_key, "batch_key": batch_key}
    return apply_steps(mdata, steps, rna_mod, prot_mod, copy, **keys, **asdict(options))
