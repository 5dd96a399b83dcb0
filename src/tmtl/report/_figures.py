"""The gain plots across batches, as the content of image files."""

import io
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import pandas as pd

from ..sc import pl
from ._findings import TRANSFER_METHODS
from ._results import Results

FIGURE_NAMES = ("adaptive_gain", "transfer_gain", "correction_gain", "compare_methods")

_CORRECTIONS = {"debiased": "fused", "taskwise_debiased": "taskwise_fused"}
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
            draw(scores, errorbar="sd" if results.n_splits > 1 else None, ax=figure.subplots())
            frame = figure.get_tightbbox().padded(0.1)  # measured once: "tight" would draw each format twice
            for suffix, file in files.items():
                figure.savefig(file, format=suffix, dpi=_DOTS_PER_INCH, bbox_inches=frame)
        figures.append(Figure(name, caption, {suffix: file.getvalue() for suffix, file in files.items()}))
    return figures


def _plots(results: Results) -> Iterator[tuple[str, str, float, Callable[..., Any]]]:
    methods, n_targets = results.methods, len(results.summary) // len(results.methods)
    gains: dict[str, tuple[Callable[..., Any], str, str]] = {}
    for finding in results.findings:  # the paper's comparison comes last, and keeps the name
        name = "adaptive_gain" if finding.method == "adaptive" else "transfer_gain"
        gains[name] = (pl.transfer_gain, finding.method, finding.baseline)
    if "transfer_gain" not in gains and "adaptive_gain" in gains:
        others = [method for method in TRANSFER_METHODS[1:] if method in methods]
        plot, method, baseline = gains["adaptive_gain"] if others else gains.pop("adaptive_gain")
        gains["transfer_gain"] = (plot, others[0] if others else method, baseline)
    for method, baseline in _CORRECTIONS.items():
        if method in methods and baseline in methods:
            gains.setdefault("correction_gain", (pl.correction_gain, method, baseline))

    for name, (plot, method, baseline) in gains.items():
        meaning = "correcting on the cell type's own cells" if name == "correction_gain" else "borrowing"
        caption = f"{method} against {baseline}. Above the dashed line, {meaning} helped."
        draw = partial(plot, method=method, baseline=baseline, labels=n_targets <= _MAX_LABELLED_POINTS)
        yield name, caption, _SIZE_INCHES[1], draw
    if not gains and n_targets <= _MAX_ROWS:
        caption = "Left of the dashed line, RNA predicts better than the cell type's mean."
        yield "compare_methods", caption, 1.5 + 0.28 * n_targets, pl.compare_methods


def _shortened(names: pd.Series) -> pd.Series:
    """Names that fit in a plot, and still differ."""
    short: dict[str, str] = {}
    for number, name in enumerate(names.unique(), 1):
        text = "".join(letter if letter.isprintable() else " " for letter in name)
        if len(text) > _MAX_NAME:
            text = f"{text[: _MAX_NAME // 2]}\N{HORIZONTAL ELLIPSIS}{text[1 - _MAX_NAME // 2 :]}"
        short[name] = f"{text} #{number}" if text in short.values() else text
    return names.map(short)
