"""The model file: a ZIP archive of one JSON header and plain NumPy arrays. docs/formats.md describes it."""

import json
import zipfile
import zlib
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd

from .._files import atomic_path
from .._limits import require_memory
from ..arrays import Features
from ._imputer import Imputer
from ._layout import Layout, is_optional, read_array, write_array
from ._mixture import Mixture
from ._network import Network
from ._prototypes import Prototypes
from .parts import HeldOutScores

FORMAT = "tmtl-model"
FORMAT_VERSION = 3
MAX_MODEL_BYTES = 2**32  # unpacked
MAX_HEADER_BYTES = 2**24
_HEADER = "model.json"
#: The arrays whose names in the file are not those of their attributes.
_STORED_AS = {"max_values": "ceiling"}
_NAMES = ("genes", "gene_ids", "proteins", "domains")


class _OtherFormatError(Exception):
    """A sound file that this release does not read."""


def write_parts(model: Any, optional_parts: Mapping[str, Any], path: str | PathLike[str]) -> None:
    """Write the whole file or nothing. The same model always gives the same bytes."""
    imputer = model.imputer
    optional = {name: part for name in optional_parts if (part := getattr(model, name)) is not None}
    parts: dict[str, Any] = {"features/": imputer.features, "atlas/": imputer.prototypes, "mixture/": imputer.mixture}
    parts |= {f"network{m}/": network for m, network in enumerate(imputer.networks)}
    parts |= {"trust/": model.scores} | {f"{name}/": part for name, part in optional.items()}
    names = {name: None if (index := getattr(model, name)) is None else list(map(str, index)) for name in _NAMES}
    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "n_networks": len(imputer.networks)}
    header |= {"optional_parts": list(optional), "info": model.info} | names
    with atomic_path(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_HEADER), json.dumps(header, indent=1))
        for folder, part in [*parts.items(), ("", imputer), ("", model)]:
            for name in part.LAYOUT:
                if (value := getattr(part, name)) is not None:
                    member = zipfile.ZipInfo(f"{folder}{_STORED_AS.get(name, name)}.npy")
                    with archive.open(member, "w", force_zip64=True) as file:
                        write_array(file, value)


def read_parts(path: str | PathLike[str], layout: Layout, optional_parts: Mapping[str, Any]) -> dict[str, Any]:
    """A model's attributes, given the layout of its own arrays and the classes of its optional parts."""
    path = Path(path).expanduser()
    faults = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, OSError, RuntimeError, TypeError, ValueError)
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                parts = _assemble(archive, _read_header(archive), layout, optional_parts)
            _check_consistent(SimpleNamespace(**parts))
        except _OtherFormatError as error:
            raise ValueError(f"{path} {error}") from None
        except faults as error:
            raise ValueError(
                f"{path} is damaged, or is not a tmtl model ({error}). Copy it again, or train the model anew."
            ) from error
    return parts


def _from_version_1(header: dict[str, Any]) -> dict[str, Any]:
    return header | {"optional_parts": []}


def _from_version_2(header: dict[str, Any]) -> dict[str, Any]:
    """Version 3 only adds parts and arrays, without which an earlier release would predict other values."""
    return header


#: From each earlier version's header to that of the next. Arrays that a version lacks are optional in their layout.
_MIGRATIONS: dict[int, Callable[[dict[str, Any]], dict[str, Any]]] = {1: _from_version_1, 2: _from_version_2}


def _read_header(archive: zipfile.ZipFile) -> dict[str, Any]:
    if archive.getinfo(_HEADER).file_size > MAX_HEADER_BYTES:
        raise ValueError(f"its header is larger than {MAX_HEADER_BYTES >> 20} MiB")
    header = json.loads(archive.read(_HEADER))
    if header["format"] != FORMAT:
        raise _OtherFormatError(f"is not a tmtl model: its format is {header['format']!r}.")
    if header["format_version"] > FORMAT_VERSION:
        raise _OtherFormatError(
            f"has format version {header['format_version']}, from a later release, and this release of tmtl reads up "
            f"to version {FORMAT_VERSION}. Upgrade tmtl."
        )
    for version in range(header["format_version"], FORMAT_VERSION):
        header = _MIGRATIONS[version](header)
    return header


def _assemble(
    archive: zipfile.ZipFile, header: Mapping[str, Any], own_layout: Layout, optional_parts: Mapping[str, Any]
) -> dict[str, Any]:
    """Only the members that a layout names are unpacked."""
    sizes = {member.filename.removesuffix(".npy"): member.file_size for member in archive.infolist()}
    if sum(sizes.values()) > MAX_MODEL_BYTES:
        raise ValueError(f"it unpacks to more than {MAX_MODEL_BYTES >> 30} GiB")
    require_memory(2 * sum(sizes.values()), "Reading the model", "The file may be damaged.")
    names: dict[str, Any] = {n: None if header[n] is None else pd.Index(header[n], dtype=object) for n in _NAMES}
    lengths = {name: len(names[name]) for name in ("genes", "proteins", "domains")} | {"networks": header["n_networks"]}

    def arrays(layout: Layout, folder: str = "") -> dict[str, Any]:
        for own_axis in [axis for axis in lengths if axis.endswith("'")]:
            del lengths[own_axis]
        found = {}
        for name, axes in layout.items():
            member = folder + _STORED_AS.get(name, name)
            if member in sizes or not is_optional(axes):
                with archive.open(f"{member}.npy") as file:
                    found[name] = read_array(file, member, axes, lengths, sizes[member])
        return found

    def part(kind: Any, name: str) -> Any:
        return kind(**arrays(kind.LAYOUT, f"{name}/"))

    imputer = Imputer(
        features=part(Features, "features"),
        prototypes=part(Prototypes, "atlas"),
        networks=tuple(part(Network, f"network{m}") for m in range(header["n_networks"])),
        mixture=part(Mixture, "mixture"),
        **arrays(Imputer.LAYOUT),
    )
    optional = {name: part(optional_parts[name], name) for name in header["optional_parts"]}
    scores = part(HeldOutScores, "trust")
    return names | {"info": dict(header["info"]), "imputer": imputer, "scores": scores} | arrays(own_layout) | optional


def _check_consistent(model: SimpleNamespace) -> None:
    """What the lengths of axes cannot say."""
    imputer = model.imputer
    features = model.imputer.features
    has_ids = model.gene_ids is None or len(model.gene_ids) == len(model.genes)
    if len(imputer.default_shift) != features.size or model.gene_sds.shape[1] > len(model.genes) or not has_ids:
        raise ValueError("its names and its arrays differ in size")
    if not np.isin(imputer.prototypes.domains, np.arange(len(model.domains))).all():
        raise ValueError("a prototype belongs to no cell type")
    own_genes = getattr(model, "own_genes", None)
    if own_genes is not None and own_genes.columns.max() >= len(model.genes) + len(own_genes.further_genes):
        raise ValueError("an antigen's gene is not among its genes")
    if not imputer.networks or not all(network.logit_bias.max() < np.inf for network in imputer.networks):
        raise ValueError("its networks are missing or not finite")
    if min(features.target_sum, features.scale, features.depth_sds.min(), imputer.prototypes.spread.min()) <= 0:
        raise ValueError("a scale is not positive")
