"""The batches of a run, taken together."""

from dataclasses import dataclass
from functools import cached_property

import pandas as pd

from ..sc import get
from ._findings import Finding, find
from ._records import Batch, Run
from ._verdicts import why_no_verdicts

_DIMENSIONS = {"n_cells": "cells", "n_domains": "cell types", "n_genes": "genes", "n_proteins": "proteins"}
_N_NAMED = 10


@dataclass(frozen=True, eq=False)
class Results:
    """The tables that the page, the CSV files and the terminal share. Those of scores need a finished batch."""

    run: Run
    batches: list[Batch]

    @property
    def finished(self) -> list[Batch]:
        """The batches that have scores."""
        return [batch for batch in self.batches if batch.is_finished]

    @property
    def methods(self) -> list[str]:
        """The methods, in the order asked for."""
        return self.run.options["methods"]

    @property
    def n_splits(self) -> int:
        """The number of splits asked for."""
        return self.run.options["n_splits"]

    @property
    def split_by(self) -> str | None:
        """The column whose groups were held out whole."""
        return self.run.options.get("split_by")

    @property
    def is_joint(self) -> bool:
        """Whether the batches were fitted together."""
        return bool(self.run.options.get("joint"))

    @cached_property
    def scores(self) -> pd.DataFrame:
        """`get.scores` of all finished batches."""
        tables = {batch.name: batch.scores for batch in self.finished}
        return pd.concat(tables, names=["batch"]).reset_index(level="batch").reset_index(drop=True)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """`get.summary`, with ``published_mean`` and ``published_sd`` if there are any."""
        summary, published = get.summary(self.scores), self.run.published_scores
        if published.empty or not self.is_published:
            return summary
        published = published.rename(columns={name: f"published_{name}" for name in ("n_cells", "mean", "sd")})
        return summary.merge(published, on=["batch", "domain", "method"], how="left")

    @property
    def is_published(self) -> bool:
        """Whether figures were published for a batch that has finished."""
        if self.is_joint:  # published figures are of each batch alone
            return False
        tables = (self.run.published_dimensions, self.run.published_scores)
        return any(batch.name in set(table.get("batch", ())) for batch in self.finished for table in tables)

    @cached_property
    def findings(self) -> list[Finding]:
        """The comparisons that the methods allow, the main ones first."""
        return find(self.scores, by_group=self.split_by is not None) if self.finished else []

    @property
    def has_verdicts(self) -> bool:
        """Whether the findings have intervals."""
        return any(finding.gains["margin"].notna().any() for finding in self.findings)

    @property
    def headlines(self) -> list[str]:
        """The notices and the main findings, one sentence each."""
        return [*self.notices, *(finding.headline for finding in self.findings if finding.is_main)]

    @cached_property
    def notices(self) -> list[str]:
        """What a reader must know before trusting the findings."""
        notices = []
        for state in ("Failed", "Not finished", "Without a target"):
            if names := [batch.name for batch in self.batches if batch.state == state]:
                more = f" and {len(names) - _N_NAMED} more" * (len(names) > _N_NAMED)
                count = f"{len(names)} of {len(self.batches)} batches"
                notices.append(
                    f"{state}, and missing from these results: {', '.join(names[:_N_NAMED])}{more} ({count})."
                )
        if n_stopped := sum(row["n_stopped"] for row in self.convergence()):
            notices.append(f"Fits that stopped before converging: {n_stopped:,}. Their scores may be off.")
        if len(releases := {batch.versions["tmtl"] for batch in self.finished}) > 1:
            notices.append(f"The batches were fitted by different versions of tmtl: {', '.join(sorted(releases))}.")
        if self.finished and not any(finding.is_about_borrowing for finding in self.findings):
            notices.append(
                "This run cannot say what borrowing gained, since no method was also scored without its sources. "
                "A new run with the default methods can."
            )
        if self.findings and (reason := why_no_verdicts(self.scores, self.split_by)):
            notices.append(reason)
        return notices

    def convergence(self) -> list[dict]:
        """For each finished batch, the solver's record over the splits and the final models."""
        rows = []
        for batch in self.finished:
            fits = pd.concat([batch.scores, batch.final_fits], ignore_index=True)
            stopped = fits[~fits["converged"].astype(bool)]
            rows.append(
                {
                    "batch": batch.name,
                    "n_fits": len(fits),
                    "n_stopped": len(stopped),
                    "gap": fits["gap"].max(),
                    "stopped": stopped.groupby("method", sort=False)["domain"].unique().to_dict(),
                }
            )
        return rows

    def dimensions_table(self) -> pd.DataFrame:
        """Each finished batch's size as text, with the published one in brackets."""
        sizes = self.run.published_dimensions.to_dict("records") if self.is_published else []
        published = {row["batch"]: row for row in sizes}
        rows = [
            {"batch": batch.name}
            | {
                title: f"{batch.dimensions[name]:,}" + _bracketed(published.get(batch.name, {}).get(name), ",.0f")
                for name, title in _DIMENSIONS.items()
            }
            for batch in self.finished
        ]
        return pd.DataFrame(rows)

    def targets(self) -> list[tuple[str, str, int, pd.DataFrame]]:
        """Each batch, cell type and size with its rows of the summary by method, a batch's rarest cell type first."""
        groups = self.summary.groupby(["batch", "domain", "n_cells"], sort=False)
        order = {name: position for position, name in enumerate(self.run.batches)}
        targets = [(batch, domain, n_cells, rows.set_index("method")) for (batch, domain, n_cells), rows in groups]
        return sorted(targets, key=lambda target: (order[target[0]], target[2]))

    def scores_table(self) -> pd.DataFrame:
        """The summary as text, with one column a method and the published means in brackets."""
        table = []
        for batch, domain, n_cells, rows in self.targets():
            size = f"{n_cells:,}" + _bracketed(_first(rows, "published_n_cells"), ",.0f")
            line = {"batch": batch, "cell type": domain, "cells": size}
            for method, row in rows.iterrows():
                spread = "" if pd.isna(row["sd"]) else f" ({row['sd']:.3f})"
                line[method] = f"{row['mean']:.3f}{spread}" + _bracketed(row.get("published_mean"), ".2f")
            table.append(line)
        return pd.DataFrame(table)


def _first(table: pd.DataFrame, column: str) -> float | None:
    return next(iter(table[column].dropna()), None) if column in table else None


def _bracketed(value: float | None, style: str) -> str:
    return "" if pd.isna(value) else f" [{value:{style}}]"
