"""The list of studies that ``tmtl train --studies`` reads."""

from collections.abc import Collection, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from tmtl._text import suggest
from tmtl.data import has_labels
from tmtl.io import Opened, manifest_names, open_backed
from tmtl.sc._model import training_defaults

from ._config import read_toml
from ._console import VerbatimError

_FILES = ("input", "proteins", "labels")
_KEYS = ("domain_key", "batch_key", "sample_key")
_TEXTS = (
    *_FILES,
    "name",
    "encoding",
    *_KEYS,
    "layer",
    "rna_mod",
    "prot_mod",
    "citation",
)
_KINDS = dict.fromkeys(_TEXTS, str) | {
    "exclude_proteins": list,
    "antibodies": dict,
    "cell_types": dict,
    "allow_fractional": bool,
}
_IN_WORDS = {str: "text in quotes", list: "a list of names", dict: "a table of names", bool: "true or false"}
_EXAMPLE = 'Write studies = ["a.h5mu", "b.h5mu"], or one [[studies]] table with input = "a.h5mu" for each.'


def read_study_list(path: Path) -> dict[str, dict[str, Any]]:
    """Each study's entry by its name. Its files are relative to the list, and "" in a table stands for None."""
    content = read_toml(path)
    listed = content.pop("studies", None)
    if isinstance(listed, dict):
        listed = [{"name": name} | (e if isinstance(e, dict) else {"input": e}) for name, e in listed.items()]
    if content or not isinstance(listed, list) or not listed:
        raise VerbatimError(f"{path} must hold a list `studies`, and nothing else. {_EXAMPLE}")
    studies: dict[str, dict[str, Any]] = {}
    for given in listed:
        entry = _checked(given if isinstance(given, dict) else {"input": given}, path)
        name = entry.pop("name", Path(entry["input"]).name.partition(".")[0])
        if name in studies:
            raise VerbatimError(f"{path} has two studies called {name!r}. Give each a name of its own.")
        for role in _FILES:
            if role in entry and (role != "input" or entry[role] not in manifest_names()):
                entry[role] = path.parent / Path(entry[role]).expanduser()
        studies[name] = entry
    return studies


def open_studies(
    studies: Mapping[str, Mapping[str, Any]], stack: ExitStack, flags: Mapping[str, Any] | None = None
) -> tuple[dict[str, Any], list[Path]]:
    """What `train` takes for these entries, and their files, which stay open as long as `stack`.

    An entry's own options win over the command's `flags`, and those over a manifest's.
    """
    flags = flags or {}
    opened_studies = {}
    files: list[Path] = []
    for name, given in studies.items():
        entry = dict(given)
        paths = entry.pop("input"), entry.pop("proteins", None)
        reading = {key: entry.pop(key, flags.get(key)) for key in ("labels", "encoding")}
        batch_key = entry.get("batch_key", flags.get("batch_key"))
        opened = stack.enter_context(open_backed(*paths, batch_key=batch_key, embeddings=False, **reading))
        replaced = [key for key in _KEYS if key in flags and has_labels(opened.data, flags[key])]
        citation = {"citation": entry.pop("citation")} if "citation" in entry else {}
        options = with_defaults(entry, opened, without=replaced)
        opened_studies[name] = options | {"data": opened.data, "source": options["source"] | citation}
        files += opened.files.values()
    return opened_studies, files


def with_defaults(options: Mapping[str, Any], opened: Opened, without: Collection[str] = ()) -> dict[str, Any]:
    """The user's options, and those that follow from the input. A manifest's controls stay excluded."""
    defaults = training_defaults(opened)
    defaults = {key: value for key, value in defaults.items() if value is not None and key not in without}
    excluded = [*defaults.get("exclude_proteins", ()), *options.get("exclude_proteins", ())]
    return {**defaults, **options, "exclude_proteins": list(dict.fromkeys(excluded))}


def _checked(given: Mapping[str, Any], path: Path) -> dict[str, Any]:
    entry = {key.strip().lower().replace("-", "_"): value for key, value in given.items()}
    if isinstance(entry.get("exclude_proteins"), str):
        entry["exclude_proteins"] = [entry["exclude_proteins"]]
    for key, value in entry.items():
        if key not in _KINDS:
            raise VerbatimError(f"{path}: a study has no option {key!r}. {suggest(key, _KINDS)}")
        names = value.values() if isinstance(value, dict) else value if isinstance(value, list) else ()
        if not isinstance(value, _KINDS[key]) or not all(isinstance(name, str) for name in names):
            raise VerbatimError(f"{path}: {key} must be {_IN_WORDS[_KINDS[key]]}, not {value!r}.")
        if isinstance(value, dict):
            entry[key] = {old: new or None for old, new in value.items()}
    if "input" not in entry:
        raise VerbatimError(f"{path}: a study has no input. {_EXAMPLE}")
    return entry
