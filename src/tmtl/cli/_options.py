"""One table of the options of `tmtl run`, which gives both its flags and the keys of its TOML file."""

import csv
from argparse import SUPPRESS, ArgumentParser, ArgumentTypeError, BooleanOptionalAction
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any

from tmtl.data import DEFAULT_DOMAIN_KEY, PrepareOptions

from ..estimators import DEFAULT_METHODS, METHOD_NAMES, FitOptions
from ..runs import AUTOMATIC_GRID
from ..study import StudyOptions


@dataclass(frozen=True)
class Kind:
    """How a flag's text is read, and which values of a TOML file fit."""

    description: str
    metavar: str
    parse: Callable[[str], Any]
    accepts: Callable[[Any], bool]


@dataclass(frozen=True)
class Option:
    """An option's kind and help. `default` is only for the help: absent options are left to `Settings`."""

    kind: Kind
    help: str
    default: Any = None


def _names(text: str) -> list[str]:
    """Names between commas. One that holds a comma goes in double quotes."""
    try:
        return [name.strip() for name in next(csv.reader([text], skipinitialspace=True, strict=True)) if name.strip()]
    except csv.Error as error:
        raise ArgumentTypeError(f"cannot read {text!r} as names between commas ({error})") from error


def _penalties(text: str) -> str | list[float]:
    try:
        return text if text in ("paper", AUTOMATIC_GRID) else [float(value) for value in _names(text)]
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not 'paper', 'auto' or numbers between commas") from None


def _weights(text: str) -> str | list[str] | dict[str, float]:
    entries = _names(text)
    if "=" not in text:
        return entries[0] if len(entries) == 1 else entries
    try:
        return {label.strip(): float(value) for label, value in (entry.rsplit("=", 1) for entry in entries)}
    except ValueError:
        raise ArgumentTypeError(f"{text!r} is not of the form NK=2,B=0.5") from None


def _is(*types: type) -> Callable[[Any], bool]:
    return lambda value: type(value) in types  # exactly, since a bool is an int


def _text_or_list_of(*types: type) -> Callable[[Any], bool]:
    return lambda value: type(value) is str or (type(value) is list and all(map(_is(*types), value)))


def _are_weights(value: Any) -> bool:
    return all(map(_is(int, float), value.values())) if type(value) is dict else _text_or_list_of(str)(value)


SWITCH = Kind("true or false", "", bool, _is(bool))
TEXT = Kind("text in quotes", "NAME", str, _is(str))
COUNT = Kind("a whole number", "N", int, _is(int))
NUMBER = Kind("a number", "X", float, _is(int, float))
NAMES = Kind('a list such as ["a", "b"]', "A,B", _names, _text_or_list_of(str, int))
PENALTIES = Kind('"paper", "auto" or a list of numbers', "GRID", _penalties, _text_or_list_of(int, float))
WEIGHTS = Kind("a name, a list of names or a table of numbers", "W", _weights, _are_weights)


def _shown(default: Any) -> str:
    return {True: "on", False: "off"}[default] if type(default) is bool else str(default)


def _preprocessing() -> dict[str, Option]:
    kinds = {bool: SWITCH, int: COUNT, float: NUMBER, tuple: NAMES}
    options = {}
    for field in fields(PrepareOptions):
        choices = f" One of: {', '.join(field.metadata['choices'])}." if "choices" in field.metadata else ""
        default = None if field.default == () else field.default
        if field.metadata.get("full") is not None:
            default = f"{_shown(default)}, or {_shown(field.metadata['full'])} with --flavor full"
        options[field.name] = Option(kinds.get(type(field.default), TEXT), field.metadata["help"] + choices, default)
    return options


GROUPS = {
    "columns and modalities": {
        "domain_key": Option(TEXT, "The column of cell types.", DEFAULT_DOMAIN_KEY),
        "batch_key": Option(TEXT, "The column of sites or batches. Each is fitted alone, unless --joint is given."),
        "joint": Option(SWITCH, "Prepare the batches together, and let each borrow from the others.", False),
        "split_by": Option(TEXT, "A column, such as the donor, whose groups are held out whole."),
        "rna_mod": Option(TEXT, "The RNA modality, if its name is not a usual one."),
        "prot_mod": Option(TEXT, "The protein modality, if its name is not a usual one."),
        "encoding": Option(TEXT, "The encoding of tables that are not Unicode."),
    },
    "preprocessing": _preprocessing(),
    "fitting": {
        "methods": Option(NAMES, f"'all', or some of: {', '.join(METHOD_NAMES)}.", ", ".join(DEFAULT_METHODS)),
        "targets": Option(NAMES, "The cell types to model. The others still serve as sources.", "all"),
        "n_splits": Option(COUNT, "The number of random splits.", StudyOptions.n_splits),
        "rng": Option(COUNT, "The seed of the splits.", StudyOptions.seed),
        "lambdas": Option(PENALTIES, "The penalties: 'auto', 'paper', or numbers between commas.", AUTOMATIC_GRID),
        "weights": Option(
            WEIGHTS, "sqrt, linear, sqrt,linear to choose between them, cartesian, or NK=2,B=0.5.", FitOptions.weights
        ),
        "solver": Option(TEXT, "working_set, or the far slower 'paper'.", FitOptions.solver),
        "tol": Option(NUMBER, "The relative duality gap at which a fit stops.", FitOptions.tol),
        "max_iter": Option(COUNT, "The most iterations for one penalty.", "the solver's own limit"),
        "early_stopping": Option(SWITCH, "Stop a path once the validation error rises.", FitOptions.early_stopping),
    },
    "execution (these may change between attempts at one run)": {
        "n_jobs": Option(COUNT, "The number of processes; -1 uses every core.", 1),
        "scheduler": Option(TEXT, "The address of a Dask scheduler on which to run the splits instead."),
        "progress": Option(SWITCH, "Show a progress bar.", "in a terminal"),
    },
}
OPTIONS = {name: option for group in GROUPS.values() for name, option in group.items()}


def add_flags(parser: ArgumentParser, groups: dict[str, dict[str, Option]] = GROUPS) -> None:
    """Add a flag for each option. One that is not given is absent from the result, so that a file can set it."""
    for title, options in groups.items():
        group = parser.add_argument_group(title)
        for name, option in options.items():
            flags = [f"--{name.replace('_', '-')}", *["--seed"] * (name == "rng")]
            reading: dict[str, Any] = {"type": option.kind.parse, "metavar": option.kind.metavar}
            if option.kind is SWITCH:
                reading = {"action": BooleanOptionalAction}
            elif option.kind is NAMES:
                reading["action"] = "extend"
            elif name == "scheduler":
                reading["metavar"] = "ADDRESS"
            text = option.help if option.default is None else f"{option.help} Default: {_shown(option.default)}."
            group.add_argument(*flags, dest=name, default=SUPPRESS, help=text.replace("%", "%%"), **reading)
