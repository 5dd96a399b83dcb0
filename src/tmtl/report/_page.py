"""A run's report.html. Every value passes through Jinja's escaping; the page has no script and loads nothing."""

import base64
import json
from typing import Any

import pandas as pd

from .. import __version__
from ..estimators import METHODS
from ._associations import association_rows
from ._collapse import collapse_note
from ._figures import Figure
from ._findings import leading_method
from ._results import Results
from ._verdicts import HELPED, HURT, NEGLIGIBLE_GAIN, noise_note


def render_page(results: Results, figures: list[Figure]) -> str:
    """The whole page."""
    return render(
        "report.html",
        results=results,
        run=results.run,
        figures=figures,
        noise_note=noise_note(results.n_splits, results.split_by),
        negligible_gain=NEGLIGIBLE_GAIN,
        methods=_method_rows(results) if results.finished else [],
        cell_types=_cell_type_rows(results) if results.finished else {},
        associations=association_rows(results),
        collapse_note=collapse_note(results.finished),
        warnings=_warnings(results),
        verdict_words={HELPED: "better", HURT: "worse"},
        gene_method=leading_method(results.methods),
        paper_methods=[name for name in results.methods if name in METHODS and METHODS[name].in_paper],
    )


def render(template: str, **values: Any) -> str:
    """Fill a page of the folder templates."""
    from jinja2 import Environment, PackageLoader, StrictUndefined

    environment = Environment(
        loader=PackageLoader(__package__),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(number=_number, base64=_base64, setting=_setting)
    return environment.get_template(template).render(version=__version__, **values)


def _number(value: float | None, style: str = ".3f") -> str:
    return "\N{EN DASH}" if pd.isna(value) else f"{value:{style}}".replace("-", "\N{MINUS SIGN}")


def _base64(content: bytes) -> str:
    return base64.b64encode(content).decode()


def _setting(value: Any) -> str:
    return "not set" if value is None else json.dumps(value, ensure_ascii=False)


def _method_rows(results: Results) -> list[dict[str, Any]]:
    """One row a method, the best first. Each cell type of each batch counts once."""
    means = results.summary.pivot(index=["batch", "domain"], columns="method", values="mean")
    by_batch, n_best = means.groupby("batch").mean(), means.eq(means.min(axis=1), axis=0).sum()
    pearson = results.scores.groupby("method")["pearson"].mean()
    return [
        {
            "name": method,
            "description": METHODS[method].description if method in METHODS else "",
            "mean": mean,
            "pearson": pearson[method],
            "n_best": n_best[method],
            "by_batch": by_batch[method].to_dict(),
        }
        for method, mean in means.mean().sort_values().items()
    ]


def _cell_type_rows(results: Results) -> dict[str, list[dict[str, Any]]]:
    """Each finished batch's cell types, with their scores, the main finding's verdict, and their top genes."""
    gains = results.findings[0].gains.to_dict("records") if results.findings else []
    gain_of = {(row["batch"], row["domain"]): row for row in gains}
    top_genes = {batch.name: batch.top_genes for batch in results.finished}
    batches: dict[str, list[dict[str, Any]]] = {}
    for batch, domain, n_cells, rows in results.targets():
        genes = top_genes[batch][top_genes[batch]["domain"] == domain]
        batches.setdefault(batch, []).append(
            {
                "name": domain,
                "n_cells": n_cells,
                "scores": rows.to_dict("index"),
                "best": rows["mean"].min(),
                "gain": gain_of.get((batch, domain)),
                "proteins": [group.to_dict("records") for _, group in genes.groupby("protein", sort=False)],
            }
        )
    return batches


def _warnings(results: Results) -> dict[str, list[str]]:
    """Each warning once, with the batches that gave it."""
    warnings: dict[str, list[str]] = {message: [] for message in results.run.warnings}
    for batch in results.batches:
        for message in dict.fromkeys(batch.warnings):
            warnings.setdefault(message, []).append(batch.name)
    return warnings
