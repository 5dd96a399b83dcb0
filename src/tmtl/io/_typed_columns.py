"""A column of annotations in a text file: numbers if it holds measurements, and otherwise categories."""

import logging
import re
from typing import Any

import pandas as pd

from tmtl._text import sample, warn, words_of
from tmtl.io._delimited import MISSING, SPACE_IN_NUMBER

logger = logging.getLogger(__name__)

_GROUP_WORD = re.compile(
    r"[a-z]*(cluster(ing)?|type|class|group|label)(e?s)?"
    r"|(leiden|louvain|res|ident(ity)?|(sub|bio)?(batch|donor|patient|subject|sample|lane|pool|plate|well|site)"
    r"|fov|condition|replicate|barcode)(e?s|id|no|num|number|name|code)?"
)
_SCORE_WORD = re.compile(r"[a-z]*(score|count)s?|prob(s|ability)?|conf(idence)?")
_SHARE_WORD = re.compile(r"n|pct|percent(age)?|frac(tion)?")
# As the last word, these make a measurement of a group: donor_age, sample_weight.
_MEASURE_WORD = re.compile(
    r"(age|bmi|weight|height|size|volume|dose|depth|viability|purity|hour|day|week|month|year|yr|kg|mg|ml|cm)s?"
)
_COUNT_WORD = re.compile(r"n|ncount|nfeature|(total|count|umi|read)s?")
_PLAIN_NUMBER = r"-?(0|[1-9]\d{0,14})([.,]\d+)?([eE][-+]?\d+)?|-?[Ii]nf"
#: No value in any column: "not available" in any spelling, and a spreadsheet's errors in any language.
_NO_VALUE = r"(?i:#?n[/.]a\.?)|#NV|#N/D|#[^\W\d]\S*[!?]|#[\xa1\xbf]\S+|Err:\d{3}"
#: No value among numbers, though it may be a label among labels.
_NO_NUMBER = (
    r"(?i:na|nan|n[./]?[dr]\.?|null|missing|unknown|unk|tbd|not[ _](available|applicable|done|known|measured|reported)"
    r"|not[ _](collected|determined|recorded))|[-\u2013\u2014.?]+|##+"
)
_MAX_GROUPS = 200


def typed_column(column: pd.Series) -> Any:
    """The values of a named column of text.

    Whole numbers that name groups, as clusters and donors do, stay text; so do those with a leading zero.
    """
    texts = column.astype(object)
    texts = texts.mask(texts.isin(MISSING) | texts.str.fullmatch(_NO_VALUE))
    if texts.isna().all():
        return pd.Categorical(texts)
    words = [word.lower() for word in words_of(str(column.name))]
    if _names_groups(words):  # pandas saves whole numbers as 1.0 if one is missing
        are_floats = texts.dropna().str.fullmatch(r"-?\d+\.0").all()
        return pd.Categorical(texts.str.removesuffix(".0") if are_floats else texts)

    spelled = texts.str.normalize("NFKC").str.replace(SPACE_IN_NUMBER, "", regex=True)
    spelled = spelled.mask(is_gap := spelled.str.fullmatch(_NO_NUMBER, na=False))
    present = spelled.dropna()
    is_number = present.str.fullmatch(_PLAIN_NUMBER).astype(bool)
    if present.empty or not is_number.all():
        _warn_of_stray_texts(column.name, present[is_number], present[~is_number])
        return pd.Categorical(texts)
    if _may_have_grouped_digits(column.name, present, "[.,]" if any(map(_COUNT_WORD.fullmatch, words)) else ","):
        return pd.Categorical(texts)
    numbers = pd.to_numeric(spelled.str.replace(",", "."))
    if numbers.nunique() < present.nunique() <= _MAX_GROUPS:  # labels such as 1.1 and 1.10 would become one
        return pd.Categorical(texts)
    if is_gap.any():
        logger.info("In the column %r, %s stands for no value.", column.name, sample(texts[is_gap].unique()))
    return numbers.to_numpy()


def _names_groups(words: list[str]) -> bool:
    """Whether a header's words say that its numbers are names. A keyword within a word, as in platelets, does not."""
    if not words or any(map(_SCORE_WORD.fullmatch, words)):
        return False
    is_measure = _SHARE_WORD.fullmatch(words[0]) or _MEASURE_WORD.fullmatch(words[-1])
    return not is_measure and (words[-1] == "id" or any(map(_GROUP_WORD.fullmatch, words)))


def _warn_of_stray_texts(name: object, numbers: pd.Series, others: pd.Series) -> None:
    others = others[~others.str.isdecimal().astype(bool)]  # a leading zero makes a name
    if 0 < 4 * others.nunique() < numbers.nunique():
        warn(
            f"The column {name!r} stays text, since it holds {sample(others.unique())} among its numbers. "
            "If it is a measurement, write a number there, or NA.",
            kind="numbers",
        )


def _may_have_grouped_digits(name: object, numbers: pd.Series, marks: str) -> bool:
    marked = numbers[numbers.str.contains(marks)]
    if is_unclear := bool(len(marked) and marked.str.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}").all()):
        warn(
            f"The column {name!r} stays text, since {marked.iloc[0]!r} could have a thousands separator or a "
            "decimal mark. Save the numbers without thousands separators.",
            kind="numbers",
        )
    return is_unclear
