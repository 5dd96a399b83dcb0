"""A run's results in the terminal."""

import pandas as pd

from ..report import Results, association_headline
from ..runs import REPORT, RunFolder, merge
from ._console import printable, say


def merge_and_print(folder: RunFolder) -> Results:
    """Write the folder's tables, figures and report, and print what they say."""
    results = merge(folder)
    if results.finished:
        _print_tables(results)
    say()
    for sentence in results.headlines:
        say(sentence)
    if genes := association_headline(results):
        say(genes)
    say(f"\nReport: {folder.path / REPORT}")
    return results


def _print_tables(results: Results) -> None:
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
