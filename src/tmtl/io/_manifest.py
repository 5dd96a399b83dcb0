"""Manifests: where a data set comes from, and how to read it."""

import hashlib
import re
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from tmtl._text import suggest
from tmtl.io._files import InputError, StrPath, one_line

_SOURCE_FORMS = ({"url"}, {"index", "package", "version", "member"})


def _require_plain_name(name: str, field: str) -> None:
    if not isinstance(name, str) or re.search(r"[/\\]", name) or Path(name).name != name or name in ("", ".."):
        raise ValueError(f"{field} must be a plain file name, not {name!r}")


@dataclass(frozen=True, kw_only=True)
class DataFile:
    """One file of a data set, and where to get it."""

    file: str
    sha256: str
    sources: list[Mapping[str, Any]] = field(default_factory=list)

    def __post_init__(self) -> None:
        _require_plain_name(self.file, "file")
        if not re.fullmatch(r"[0-9a-f]{64}", self.sha256):
            raise ValueError("sha256 must be 64 hexadecimal digits")
        if any(set(source) - {"verified"} not in _SOURCE_FORMS for source in self.sources):
            raise ValueError("each source needs a url, or an index, a package, a version and a member")


@dataclass(frozen=True, kw_only=True)
class Manifest(DataFile):
    """The content of a manifest's TOML file. data_manifests/README.md describes the fields."""

    path: Path
    title: str
    citation: str
    verified: bool
    folder: str | None = None
    proteins: Mapping[str, Any] = field(default_factory=dict)
    labels: Mapping[str, Any] = field(default_factory=dict)
    #: One file for each sample, with its cells' annotations under "obs". `sha256` is then that of their checksums.
    samples: list[Mapping[str, Any]] = field(default_factory=list)
    layout: Mapping[str, Any] = field(default_factory=dict)
    keys: Mapping[str, str] = field(default_factory=dict)
    subset: Mapping[str, Any] = field(default_factory=dict)
    run: Mapping[str, Any] = field(default_factory=dict)
    published: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.files()
        if self.samples and (self.proteins or self.labels):
            raise ValueError("each of the samples must hold its own proteins and labels")
        if self.folder is not None:
            _require_plain_name(self.folder, "folder")
        if not set(self.layout.get("strip", {})) <= {"rna", "prot"}:
            raise ValueError("layout.strip takes a pattern for rna, and one for prot")
        for pattern in self.layout.get("strip", {}).values():
            re.compile(pattern)
        if self.subset and set(self.subset) != {"key", "prefixes"}:
            raise ValueError("subset needs a key and prefixes")

    @property
    def name(self) -> str:
        """The file's name without its suffix."""
        return self.path.stem

    def files(self) -> dict[str, DataFile]:
        """Its files: "input", and "proteins" and "labels" if those have their own. Or one for each sample."""
        if self.samples:
            roles = ["input", *(f"sample {number}" for number in range(2, len(self.samples) + 1))]
            described = ({key: value for key, value in sample.items() if key != "obs"} for sample in self.samples)
            return {role: DataFile(**fields) for role, fields in zip(roles, described, strict=True)}
        others = {"proteins": self.proteins, "labels": self.labels}
        return {"input": self} | {role: DataFile(**fields) for role, fields in others.items() if fields}

    def published_dimensions(self) -> pd.DataFrame:
        """Columns batch, n_cells, n_domains, n_genes and n_proteins. Empty if none were published."""
        columns = ["batch", "n_cells", "n_domains", "n_genes", "n_proteins"]
        return pd.DataFrame(self.published.get("dimensions", []), columns=columns)

    def published_scores(self) -> pd.DataFrame:
        """Relative MSE, in columns batch, domain, n_cells, method, mean and sd. Empty if none were published."""
        rows = [
            (row["batch"], row["domain"], row["n_cells"], *score)
            for row in self.published.get("scores", [])
            for score in zip(self.published["methods"], row["mean"], row["sd"], strict=True)
        ]
        return pd.DataFrame(rows, columns=["batch", "domain", "n_cells", "method", "mean", "sd"])


def _of_all_samples(samples: list[Mapping[str, Any]]) -> dict[str, Any]:
    """What stands for the one file of a data set that has several."""
    if not samples:
        return {}
    checksums = " ".join(str(dict(sample).get("sha256")) for sample in samples)
    return {"file": dict(samples[0]).get("file"), "sha256": hashlib.sha256(checksums.encode()).hexdigest()}


def _shipped_folder() -> Path:
    package = Path(__file__).parents[1]
    in_wheel, in_checkout = package / "data_manifests", package.parents[1] / "data_manifests"
    return in_wheel if in_wheel.is_dir() else in_checkout


def manifest_names() -> list[str]:
    """The data sets that come with the package."""
    return sorted(path.stem for path in _shipped_folder().glob("*.toml"))


def is_manifest(name_or_path: StrPath) -> bool:
    """Whether it names a manifest. A file or folder of the same name comes second: write it as ./name."""
    return str(name_or_path) in manifest_names() or Path(name_or_path).suffix.lower() == ".toml"


def load_manifest(name_or_path: StrPath) -> Manifest:
    """A manifest that comes with the package, by name, or any other by the path of its .toml file."""
    if not is_manifest(name_or_path):
        raise KeyError(f"There is no data set {str(name_or_path)!r}. {suggest(str(name_or_path), manifest_names())}")
    path = Path(name_or_path).expanduser()
    if str(name_or_path) in manifest_names():
        path = _shipped_folder() / f"{name_or_path}.toml"
    try:
        content = path.read_bytes()
        text = content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        fields = tomllib.loads(text)
        return Manifest(path=path, **fields, **_of_all_samples(fields.get("samples", [])))
    except (TypeError, ValueError, re.error) as error:
        raise InputError(f"{path} is not a valid manifest in UTF-8: {one_line(error)}.") from error
