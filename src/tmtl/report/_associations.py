"""The associations that a run's report shows: how many in each cell type, and the strongest."""

from typing import Any

from mudata import MuData

from .._text import warn
from ..analysis.associations import FDR, Design, strongest_hits, tables_by_target
from ..data import Prepared, has_labels, resolve_labels
from ..data.results import StoredResult
from ._results import Results

_N_SHOWN = 10


def association_fields(mdata: MuData, prepared: Prepared, result: StoredResult) -> dict[str, Any]:
    """The fields of a `Batch` that hold them. Without the run's own keys, columns of the usual names serve."""
    info = result.info
    sample_key = info.split_by or _usual_column("donor", mdata, prepared, info.domain_key)
    batch_key = info.batch_key or _usual_column("batch", mdata, prepared, info.domain_key)
    design = Design.of(mdata, prepared, info.domain_key, sample_key=sample_key, batch_key=batch_key)
    targets = list(result.study.target_names["domain"].unique())
    try:
        counts, hits = strongest_hits(tables_by_target(prepared, design, targets), _N_SHOWN)
    except MemoryError as error:  # the scores are worth keeping without them
        warn(f"The report has no associations. {error}")
        return {}
    return {"association_counts": counts, "associations": hits, "sample_key": sample_key}


def _usual_column(key: str, mdata: MuData, prepared: Prepared, domain_key: str) -> str | None:
    """`key`, if every cell has a label in it."""
    if key == domain_key or not has_labels(mdata, key):
        return None
    try:
        return key if resolve_labels(mdata, key).reindex(prepared.cells).notna().all() else None
    except ValueError:  # a column that nobody asked for must not stop the run
        return None


def association_rows(results: Results) -> list[dict[str, Any]]:
    """Each study's cell types, with their counts and strongest hits. A run folder may hold none."""
    tested = [batch for batch in results.finished if len(batch.association_counts)]
    studies = []
    for batch in tested[:1] if results.is_joint else tested:
        hits = batch.associations.to_dict("records")
        cell_types = [
            row | {"hits": [hit for hit in hits if hit["domain"] == row["domain"]]}
            for row in batch.association_counts.to_dict("records")
        ]
        name = "All batches together" if results.is_joint else batch.name
        studies.append({"name": name, "sample_key": batch.sample_key, "cell_types": cell_types})
    return studies


def association_headline(results: Results) -> str:
    """One sentence on all studies' hits. Empty if the run holds no tests."""
    cell_types = [row for study in association_rows(results) for row in study["cell_types"] if row["n_tests"]]
    hits = [hit for row in cell_types for hit in row["hits"]]
    if not hits:
        return f"No gene goes with a protein at a false discovery rate of {FDR:.0%}." if cell_types else ""
    best = min(hits, key=lambda hit: hit["pvalue"])
    return (
        f"Associations of a gene with a protein, at a false discovery rate of {FDR:.0%}: "
        f"{sum(row['n_hits'] for row in cell_types):,}. "
        f"The strongest is {best['gene']} with {best['protein']} in {best['domain']}."
    )
