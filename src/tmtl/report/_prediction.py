"""The page of a prediction, with its scores if it was evaluated. The prediction's matrices may be on disk."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from anndata import AnnData

from ..analysis import UNKNOWN, cell_types_of, novel_cells
from ..analysis.evaluation import FAIR, GOOD, MIN_SCORE, VERDICTS, no_better_than_mrna
from ._everyday_names import with_everyday_names
from ._page import render
from ._prediction_figures import Embedding, Markers

_POOR_FIT = 0.5
_NEAR, _REMOTE = 0.3, 0.7


def render_prediction(
    predicted: AnnData, title: str, warnings: Sequence[str] = (), scores: pd.DataFrame | None = None
) -> str:
    """The whole page. `scores` is the table of `evaluate`."""
    record = predicted.uns["tmtl"]
    types = cell_types_of(predicted)
    labels = with_everyday_names(predicted.var_names)
    proteins = _proteins(predicted, types)
    unscored = proteins[~proteins["measured"] & ~proteins.index.isin([] if scores is None else scores.index)]
    trust = pd.cut(unscored["expected"].fillna(0), [-np.inf, FAIR, GOOD, np.inf], right=False, labels=False)
    markers = Markers.of(predicted, types)
    embedding = Embedding.of(predicted)
    return render(
        "prediction.html",
        title=title,
        n_cells=predicted.n_obs,
        record=record,
        model={name: np.asarray(value).tolist() for name, value in record["model"].items()},
        is_poor=record["fit"] < _POOR_FIT,
        is_remote=record["distance"] >= _REMOTE,
        platform=_platform(record["distance"]),
        n_corrections=len(set(record["correction"][record["batch_strength"] > 0])),
        n_novel=int(novel_cells(predicted).sum()),
        missing_genes=sorted(record["missing_genes"]),
        types=_type_rows(predicted, types),
        labels=labels,
        dot_plot=markers and markers.dot_plot(labels),
        embedding=embedding,
        type_map=embedding and embedding.of_types(types),
        protein_maps=embedding and embedding.of_proteins(predicted, markers, labels),
        proteins=proteins.reset_index().to_dict("records"),
        given=list(proteins.index[proteins["measured"]]),
        trust=[list(unscored.index[trust == level]) for level in (2, 1, 0)],
        limits={"fair": FAIR, "good": GOOD, "least": MIN_SCORE},
        scores=None if scores is None else _evaluation(scores.join(proteins["expected"])),
        warnings=list(dict.fromkeys(warnings)),
    )


def _evaluation(scores: pd.DataFrame) -> dict[str, Any]:
    """What the page says of the scores. The prediction and its rival are compared on the proteins that have both."""
    scores = scores.sort_values("pearson", ascending=False, kind="stable")
    rivalled = scores[["pearson", "own_mrna"]].dropna()
    return {
        "rows": scores.reset_index().to_dict("records"),
        "medians": scores.median(numeric_only=True).to_dict(),
        "verdicts": {verdict: list(scores.index[scores["verdict"] == verdict]) for verdict in VERDICTS[::-1]},
        "n_with_gene": len(rivalled),
        "with_gene": rivalled.median().to_dict(),
        "no_better": list(no_better_than_mrna(scores)),
        "failed": scores["failed_samples"][scores["failed_samples"] != ""].to_dict(),
    }


def _type_rows(predicted: AnnData, types: pd.Categorical) -> list[dict[str, Any]]:
    """The largest type first, and the unknown cells last. The confidence of those is in a type that is not shown."""
    confidence = pd.Series(predicted.obs["tmtl_confidence"].to_numpy())
    table = confidence.groupby(np.asarray(types)).agg(confidence="mean", n_cells="size").rename_axis("name")
    table = table.assign(is_unknown=table.index == UNKNOWN)
    table.loc[table["is_unknown"], "confidence"] = np.nan
    return table.sort_values(["is_unknown", "n_cells"], ascending=[True, False]).reset_index().to_dict("records")


def _platform(distance: float) -> str:
    if distance < _NEAR:
        return "like another run of the reference's platform"
    return "like a related chemistry" if distance < _REMOTE else "like a remote platform, or one with few of its genes"


def _proteins(predicted: AnnData, types: pd.Categorical) -> pd.DataFrame:
    """One row a protein, the most trustworthy first."""
    var, within = predicted.var, np.asarray(predicted.varm["pearson"])
    sizes = types.value_counts().rename(str).reindex(predicted.uns["tmtl"]["domains"], fill_value=0).to_numpy()
    n_scored = ~np.isnan(within) @ sizes
    table = pd.DataFrame(
        {
            "expected": var["expected_pearson"],
            "within": np.nan_to_num(within) @ sizes / np.where(n_scored > 0, n_scored, np.nan),
            "measured": var["measured"],
            "stain": var["stain"].astype(str) if "stain" in var else "",
        }
    )
    return table.rename_axis("protein").sort_values("expected", ascending=False, kind="stable")
