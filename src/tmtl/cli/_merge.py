"""From the batches' records to the tables, the figures and the page."""

import pandas as pd

from ..report import Results, draw_figures, render_page
from ._console import printable, say
from ._files import csv_bytes
from ._folder import FIGURE_FORMATS, REPORT, SCORES, SUMMARY, RunFolder


def merge(folder: RunFolder) -> Results:
    """Write the folder's shared files from the batches that are there now, and print the summary."""
    with folder.locked():  # from reading to writing, so that the last to write has seen every batch
        results = Results(folder.run, [folder.batch(name) for name in folder.run.batches])
        if results.finished:
            folder.write(SCORES, csv_bytes(results.scores))
            folder.write(SUMMARY, csv_bytes(results.summary))
        figures = draw_figures(results, FIGURE_FORMATS)
        for figure in figures:
            for suffix, content in figure.files.items():
                folder.write(f"{figure.name}.{suffix}", content)
        folder.write(REPORT, render_page(results, figures).encode(errors="backslashreplace"))
    if results.finished:
        _print_summary(results)
    say()
    for sentence in [*results.notices, *(finding.headline for finding in results.findings)]:
        say(sentence)
    say(f"\nReport: {folder.path / REPORT}")
    return results


def _print_summary(results: Results) -> None:
    published = "; [published]" if results.is_published else ""
    say(f"\nAfter preprocessing{published}")
    _print_table(results.dimensions_table())
    spread = "mean (SD)" if results.n_splits > 1 else "one split"
    say(f"\nRelative MSE on held-out cells, lower is better: {spread}{published}")
    _print_table(results.scores_table())
    if published:
        say(f"Published figures: {results.run.published_credit}.")


def _print_table(table: pd.DataFrame) -> None:
    rows = [[printable(str(cell)) for cell in row] for row in [table.columns, *table.to_numpy()]]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    align = [str.ljust if name in ("batch", "cell type") else str.rjust for name in table.columns]
    for row in rows:
        say("  ".join(pad(cell, width) for pad, cell, width in zip(align, row, widths, strict=True)))
