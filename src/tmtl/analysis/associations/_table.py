"""The tests of each target, as one long table."""

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from tmtl._limits import require_memory
from tmtl._text import sample, warn
from tmtl.data import FeatureTransform, Prepared
from tmtl.estimators import DomainCells, Inference, infer_targets

from ._design import Design

#: The q-value up to which a pair or a gene is counted as a hit.
FDR = 0.05
_BYTES_PER_ROW = 160  # ten columns, and their copy when the targets are joined


def tables_by_target(prepared: Prepared, design: Design, targets: list[str]) -> Iterator[pd.DataFrame]:
    """For one target after another, a row for each gene and protein."""
    n_genes = len(prepared.genes)
    depth = _depth(prepared)
    domains = [
        DomainCells(prepared.X[cells, :n_genes], prepared.Y[cells], design.groups[cells], depth[cells])
        for cells in design.members.values()
    ]
    positions = [list(design.members).index(name) for name in targets]
    for name, result in zip(targets, infer_targets(domains, positions), strict=True):
        yield _rows(name, prepared, result)


def association_table(prepared: Prepared, design: Design, targets: list[str]) -> pd.DataFrame:
    """The rows of all targets."""
    n_rows = len(targets) * len(prepared.genes) * len(prepared.proteins)
    require_memory(_BYTES_PER_ROW * n_rows, f"A table of {n_rows:,} rows", "Name fewer `targets`.")
    tables = dict(zip(targets, tables_by_target(prepared, design, targets), strict=True))
    if untested := [name for name, table in tables.items() if not table["testable"].any()]:
        warn(
            f"Nothing could be tested in {sample(untested, 10)}: too few cells show a gene and have a protein, or too "
            "few share a sample and a batch. Check `sample_key` and `batch_key`, or merge cell types."
        )
    return pd.concat(tables.values(), ignore_index=True)


def _depth(prepared: Prepared) -> np.ndarray:
    """The full flavor's measures of depth. Its components are sums of the genes, and would hide the one tested."""
    if not isinstance(prepared.transform, FeatureTransform):
        return prepared.X[:, :0]
    fitted = prepared.transform.fitted
    unselected = fitted.n_genes - len(prepared.genes)
    return prepared.X[:, fitted.depth.start - unselected : fitted.depth.stop - unselected]


def _rows(domain: str, prepared: Prepared, result: Inference) -> pd.DataFrame:
    n_genes, n_proteins = result.effect.shape
    columns = {
        "domain": domain,
        "gene": np.repeat(prepared.genes.to_numpy(object), n_proteins),
        "protein": np.tile(prepared.proteins.to_numpy(object), n_genes),
        **{name: getattr(result, name).ravel() for name in ("effect", "lower", "upper", "pvalue", "qvalue")},
        "gene_qvalue": np.repeat(result.row_qvalue, n_proteins),
        "testable": ~np.isnan(result.pvalue).ravel(),
    }
    return pd.DataFrame(columns)


def strongest_hits(tables: Iterable[pd.DataFrame], n_hits: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """From each target's table: how many pairs and genes were found, and the hits with the smallest p-values."""
    counts = []
    strongest = []
    for table in tables:
        hits = table[table["qvalue"] <= FDR]
        n_genes = table.loc[table["gene_qvalue"] <= FDR, "gene"].nunique()
        counts.append((table["domain"].iloc[0], int(table["testable"].sum()), len(hits), n_genes))
        strongest.append(hits.nsmallest(n_hits, "pvalue").drop(columns="testable"))
    columns = ["domain", "n_tests", "n_hits", "n_genes"]
    return pd.DataFrame(counts, columns=columns), pd.concat(strongest, ignore_index=True)
