"""From the batches' records to the tables, the figures and the page."""

from ..report import Results, draw_figures, render_page
from ._folder import FIGURE_FORMATS, REPORT, SCORES, SUMMARY, RunFolder
from ._text import csv_bytes


def merge(folder: RunFolder) -> Results:
    """Write the folder's shared files from the batches that are there now."""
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
    return results
