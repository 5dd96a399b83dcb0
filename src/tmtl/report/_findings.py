"""Where borrowing helped, and how the methods compare, in sentences."""

from collections.abc import Sequence
from dataclasses import dataclass

import pandas as pd

from ..estimators import METHODS
from ..sc.get import WITHOUT_SOURCES, beside_no_sources, scored_without_sources
from ._verdicts import HELPED, HURT, UNCLEAR, is_beyond_chance, paired_gains

_N_NAMED = 5


@dataclass(frozen=True, eq=False)
class Finding:
    """One method against itself without its sources, or against a method of the target's cells alone."""

    method: str
    baseline: str
    #: One row a target: batch, domain, n_cells, gain, margin, p and verdict.
    gains: pd.DataFrame
    headline: str
    details: list[str]
    #: Whether it is given in full, and on the terminal.
    is_main: bool

    @property
    def is_about_borrowing(self) -> bool:
        """Only then may it speak of borrowing: two methods differ in more than their sources."""
        return self.baseline == WITHOUT_SOURCES


def leading_method(methods: Sequence[str]) -> str:
    """The method that the report is mainly about."""
    return max(methods, key=lambda name: METHODS[name].lead_rank if name in METHODS else -1)


def two_step_method(methods: Sequence[str]) -> str | None:
    """The leading method among those that correct another, as the paper's estimator does."""
    correcting = [name for name in methods if name in METHODS and METHODS[name].corrects]
    return leading_method(correcting) if correcting else None


def find(scores: pd.DataFrame, *, by_group: bool = False) -> list[Finding]:
    """What borrowing gained, then every method against a baseline. The main findings come first."""
    means = scores.groupby("method", sort=False)["relative_mse"].mean().dropna()
    comparisons = [(method, WITHOUT_SOURCES, True) for method in scored_without_sources(scores)]
    findings = []
    for method, baseline, is_main in comparisons + _method_comparisons(means):
        table = beside_no_sources(scores, method) if baseline == WITHOUT_SOURCES else scores
        gains = paired_gains(table, method, baseline, by_group=by_group)
        if len(gains):
            findings.append(Finding(method, baseline, gains, *_sentences(method, baseline, gains), is_main))
    return findings


def _method_comparisons(means: pd.Series) -> list[tuple[str, str, bool]]:
    """The leading method against the strongest that does not borrow, and each other method against its baseline."""
    methods = list(means.index)
    own_cells = [name for name in methods if name in METHODS and not METHODS[name].borrows]
    if not own_cells:
        return []
    strongest = min(own_cells, key=means.__getitem__)

    def baseline_of(name: str) -> str:
        declared = METHODS[name].baseline if name in METHODS else None
        return declared if declared is not None and declared in methods else strongest

    others = [name for name in methods if name != baseline_of(name)]
    if not others:
        return []
    lead = leading_method(others)
    main = [(lead, baseline_of(lead) if lead == strongest else strongest)]
    if two_step := two_step_method(methods):
        main.append((two_step, baseline_of(two_step)))
    pairs = dict.fromkeys([*main, *((name, baseline_of(name)) for name in others if name != lead)])
    return [(*pair, pair in main) for pair in pairs]


def _sentences(method: str, baseline: str, gains: pd.DataFrame) -> tuple[str, list[str]]:
    """The headline and the details."""
    ranked = gains.sort_values("gain", ascending=False, kind="stable")
    n_batches = gains["batch"].nunique()
    several = n_batches > 1
    total = f"{len(gains)} cell type{'s' * (len(gains) > 1)}{f' across {n_batches} batches' * several}"
    ahead, behind = ranked[ranked["gain"] > 0], ranked[ranked["gain"] <= 0][::-1]
    helped, hurt, unclear = (ranked[ranked["verdict"] == verdict] for verdict in (HELPED, HURT, UNCLEAR))
    mean = gains["gain"].mean()
    change = f"{abs(mean):.3f} {'lower' if mean > 0 else 'higher'}" if round(mean, 3) else "the same"
    borrowing = baseline == WITHOUT_SOURCES
    rival = "itself without its sources" if borrowing else baseline
    average = f"On average its relative MSE was {change}{' with its sources' * borrowing}"

    if gains["margin"].isna().all():
        headline = f"No verdict: {method} was ahead of {rival} in {len(ahead)} of {total}, which may be chance."
        details, groups = [f"{average}."], {"It was furthest ahead in": ahead, "It was not ahead in": behind}
    else:
        counts = f"{len(helped) or 'none'} of {total}, and clearly worse in {len(hurt) or 'none'}."
        headline = f"{method} was clearly better than {rival} in {counts}"
        if borrowing:
            headline = f"{_answer(gains)}: {headline}"
        details = [f"{average}, and it was ahead in {len(ahead)} of the {len(gains)}."]
        groups = {"It was better in": helped, "It was worse in": hurt[::-1], "It was not clear in": unclear[::-1]}
    return headline, details + [f"{start} {_names(rows, several)}." for start, rows in groups.items() if len(rows)]


def _answer(gains: pd.DataFrame) -> str:
    helped, hurt = is_beyond_chance(gains, HELPED), is_beyond_chance(gains, HURT)
    if helped:
        return "Borrowing had mixed results" if hurt else "Borrowing helped"
    return "Borrowing did harm" if hurt else "Borrowing made no clear difference overall"


def _names(rows: pd.DataFrame, with_batch: bool) -> str:
    shown = rows if len(rows) <= _N_NAMED + 1 else rows.head(_N_NAMED)
    names = [f"{row.domain} ({f'{row.batch}, ' * with_batch}{row.gain:+.3f})" for row in shown.itertuples()]
    if len(shown) < len(rows):
        names.append(f"{len(rows) - len(shown)} more")
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))
