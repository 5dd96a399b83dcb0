"""The gain plots across batches, as the content of image files."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from ..sc import pl
from ._results import Results

FIGURE_NAMES = ("adaptive_gain", "transfer_gain", "correction_gain", "compare_methods")

_CORRECTIONS = {"debiased": "fused", "taskwise_debiased": "taskwise_fused"}
_CAUSES = {"transfer_gain": "borrowing", "correction_gain": "correcting on the cell type's own cells"}
_SIZE_INCHES = (5.4, 3.7)
_DOTS_PER_INCH = 200
_MAX_LABELLED_POINTS = 14
_MAX_ROWS = 200
_MAX_NAME = 28


@dataclass(frozen=True)
class Figure:
    """One plot, with the bytes of its file in each format."""

    name: str
    caption: str
    files: dict[str, bytes]


def draw_figures(results: Results, formats: Sequence[str]) -> list[Figure]:
    """The plots that the run's methods allow."""
    if not results.finished:
        return []
    import matplotlib.figure

    scores = results.scores.dropna(subset="relative_mse")
    scores = scores.assign(batch=_shortened(scores["batch"]), domain=_shortened(scores["domain"]))
    if len(results.batches) == 1:
        scores = scores.drop(columns="batch")
    figures = []
    for name, caption, height, draw in _plots(results):
        figure = matplotlib.figure.Figure(figsize=(_SIZE_INCHES[0], height))
        files = {suffix: io.BytesIO() for suffix in formats}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing from")  # the tables show such names in full
            ax = draw(scores, errorbar="sd" if results.n_splits > 1 else None, ax=figure.subplots())
            if name == "adaptive_gain":
                ax.set_title("Benefit of the adaptive method")
            frame = figure.get_tightbbox().padded(0.1)  # measured once: "tight" would draw each format twice
            for suffix, file in files.items():
                figure.savefig(file, format=suffix, dpi=_DOTS_PER_INCH, bbox_inches=frame)
        figures.append(Figure(name, caption, {suffix: file.getvalue() for suffix, file in files.items()}))
    return figures


def _plots(results: Results) -> Iterator[tuple[str, str, float, Callable[..., Any]]]:
    """Each plot's name, caption, height and drawing function."""
    n_targets = len(results.summary) // len(results.methods)
    comparisons = _comparisons(results)
    for name, (method, baseline) in comparisons.items():
        plot = pl.correction_gain if name == "correction_gain" else pl.transfer_gain
        # Not all of adaptive's gain is borrowed.
        meaning = "it predicted better" if method == "adaptive" else f"{_CAUSES[name]} helped"
        caption = f"The gain of {method} over {baseline}. Above the dashed line, {meaning}."
        draw = partial(plot, method=method, baseline=baseline, labels=n_targets <= _MAX_LABELLED_POINTS)
        yield name, caption, _SIZE_INCHES[1], draw
    if not comparisons and n_targets <= _MAX_ROWS:
        caption = "Left of the dashed line, RNA predicts better than the cell type's mean."
        yield "compare_methods", caption, 1.5 + 0.28 * n_targets, pl.compare_methods


def _comparisons(results: Results) -> dict[str, tuple[str, str]]:
    """The method and the baseline of the paper's two plots, or the nearest that were run, and of the adaptive one."""
    methods, comparisons = results.methods, {}
    if results.findings:
        comparisons["transfer_gain"] = (results.findings[-1].method, results.findings[-1].baseline)
    for method, baseline in _CORRECTIONS.items():
        if method in methods and baseline in methods:
            comparisons.setdefault("correction_gain", (method, baseline))
    for finding in results.findings[:-1]:
        if finding.method == "adaptive":
            comparisons["adaptive_gain"] = (finding.method, finding.baseline)
    return comparisons


def _shortened(names: pd.Series) -> pd.Series:
    """Names that fit in a plot, and still differ."""
    short: dict[str, str] = {}
    for number, name in enumerate(names.unique(), 1):
        text = "".join(letter if letter.isprintable() else " " for letter in name)
        if len(text) > _MAX_NAME:
            text = f"{text[: _MAX_NAME // 2]}\N{HORIZONTAL ELLIPSIS}{text[1 - _MAX_NAME // 2 :]}"
        short[name] = f"{text} #{number}" if text in short.values() else text
    return names.map(short)
