"""Opening any input, or a manifest's data set: whole, or without loading its large matrices."""

import hashlib
import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl._text import sample
from tmtl.data import (
    COUNTS_LAYER,
    as_mudata,
    build_mudata,
    find_modalities,
    is_on_disk,
    layer_names,
    no_pulling,
    require_layer,
    resolve_labels,
    take_cells,
    take_part,
)
from tmtl.data.names import unique_names
from tmtl.io._backed import BackedReader
from tmtl.io._checksum import checksums
from tmtl.io._contents import Reader, read_files, read_whole
from tmtl.io._fetch import fetch
from tmtl.io._files import InputError, StrPath, existing
from tmtl.io._join import join_samples
from tmtl.io._label_table import add_labels, add_labels_by_row
from tmtl.io._manifest import Manifest, is_manifest, load_manifest, manifest_names

logger = logging.getLogger(__name__)


@dataclass(eq=False)
class Opened:
    """An opened input. `files` maps "input", and "proteins" and "labels" if given, to their paths."""

    data: AnnData | MuData
    manifest: Manifest | None
    files: dict[str, Path]
    #: The roles whose files the caller gave, in place of any that the manifest has.
    replaced: tuple[str, ...] = ()

    @cached_property
    def sha256(self) -> str:
        """The checksum of the input file. For a folder or several files, it is that of their checksums."""
        return self._checksum("data")

    def has_checksum(self, stored: str) -> bool:
        """Whether a stored checksum is of this input. Earlier releases summed every file of a folder."""
        if stored == self.sha256 or not any(path.is_dir() for path in self.files.values()):
            return stored == self.sha256
        return any(stored == self._checksum(scope) for scope in ("visible", "all"))

    def _checksum(self, scope: str) -> str:
        sums, described = [], self.manifest.files() if self.manifest else {}
        for role, path in self.files.items():
            is_checked = role in described and role not in self.replaced  # when it was fetched
            sums += [described[role].sha256] if is_checked else checksums(path, scope)
        return sums[0] if len(sums) == 1 else hashlib.sha256(" ".join(sums).encode()).hexdigest()


@contextmanager
def open_backed(
    path: StrPath,
    prot_path: StrPath | None = None,
    *,
    labels: StrPath | None = None,
    encoding: str | None = None,
    batch_key: str | None = None,
    embeddings: bool = True,
    needs_proteins: bool = False,
) -> Iterator[Opened]:
    """Open what `ts.read` reads.

    `.data` is a MuData for a stored MuData or two files, and otherwise an AnnData that is not split. The matrices of
    .h5ad, .h5mu, .zarr and 10x .h5 input are `MatrixView`s, which can be read until the context is left. `batch_key`
    tells apart cells that share a barcode. With `needs_proteins`, a single table of RNA is refused at once.
    """
    with ExitStack() as stack:
        reader = BackedReader(stack, embeddings=embeddings)
        yield _open(
            path, prot_path, labels, encoding, reader, stack, batch_key=batch_key, needs_proteins=needs_proteins
        )


def open_whole(
    path: StrPath,
    prot_path: StrPath | None,
    *,
    labels: StrPath | None,
    encoding: str | None,
    members: Mapping[str, str] | None,
) -> AnnData | MuData:
    """The `.data` of `open_backed`, with everything in memory."""
    with ExitStack() as stack:
        return _open(path, prot_path, labels, encoding, read_whole, stack, members=members).data


def _open(
    path: StrPath,
    prot_path: StrPath | None,
    labels: StrPath | None,
    encoding: str | None,
    reader: Reader,
    stack: ExitStack,
    *,
    batch_key: str | None = None,
    needs_proteins: bool = False,
    members: Mapping[str, str] | None = None,
) -> Opened:
    is_path = isinstance(path, str | PathLike)  # anything else is refused below
    manifest = load_manifest(path) if is_path and is_manifest(path) else None
    if manifest is None and is_path and not Path(path).expanduser().exists():
        raise FileNotFoundError(
            f"There is no file, folder or data set {path}. Data sets: {sample(manifest_names(), 12)}."
        )
    others = {"proteins": prot_path, "labels": labels}
    given = {role: existing(file) for role, file in others.items() if file is not None and not _is_blank(file)}
    if manifest is None:
        files, layout = {"input": existing(path)} | given, {}
    else:
        files = {role: given.get(role) or fetch(manifest, role) for role in manifest.files()} | given
        layout = dict(manifest.layout)
    if manifest is not None and batch_key is not None:
        batch_key = manifest.keys.get(batch_key, batch_key)
    by_row = layout.get("labels_by_row") and "labels" in files and "labels" not in given
    options: dict[str, Any] = {
        "batch_key": batch_key,
        "needs_proteins": needs_proteins,
        "members": members or layout.get("members"),
    }
    data: AnnData | MuData
    if manifest is not None and manifest.samples:
        if "proteins" in given:
            raise InputError(f"The samples of {manifest.name} hold their own proteins. Pass no second file.")
        paths = [files[role] for role in manifest.files()]
        parts = [read_files([file], None, encoding, read_whole, stack, **options) for file in paths]
        data = join_samples(parts, paths, [sample.get("obs", {}) for sample in manifest.samples])
        if "labels" in given:
            add_labels(data, given["labels"], encoding, batch_key)
    else:
        paths = [files[role] for role in ("input", "proteins") if role in files]
        data = read_files(paths, None if by_row else files.get("labels"), encoding, reader, stack, **options)
    if by_row:
        add_labels_by_row(data, files["labels"], encoding)
    if manifest is not None:
        data = _apply_manifest(data, manifest, is_backed=reader is not read_whole)
    return Opened(data, manifest, files, tuple(given))


def _is_blank(name: object) -> bool:
    """An empty variable in a shell script."""
    return isinstance(name, str) and not name


def _with_clean_features(data: AnnData | MuData, layout: Mapping[str, Any]) -> MuData:
    """Without the antibodies that the manifest calls unmeasured, and without what it strips from the names."""
    mdata = data if isinstance(data, MuData) else as_mudata(data)
    modalities = dict(mdata.mod)
    for kind, name in zip(("rna", "prot"), find_modalities(list(modalities), None, None), strict=True):
        adata = modalities[name]
        if kind == "prot" and (is_unmeasured := adata.var_names.isin(layout.get("unmeasured", []))).any():
            adata = take_part(adata, None, ~is_unmeasured) if is_on_disk(adata) else adata[:, ~is_unmeasured].copy()
        if pattern := layout.get("strip", {}).get(kind):
            adata.var_names = unique_names(re.sub(pattern, "", feature) for feature in adata.var_names)
        modalities[name] = adata
    return build_mudata(modalities, mdata.obs, uns=mdata.uns)


def _apply_manifest(data: AnnData | MuData, manifest: Manifest, *, is_backed: bool) -> AnnData | MuData:
    """Add the manifest's names for the columns and for the counts, and keep the cells of its subset."""
    if "strip" in manifest.layout or "unmeasured" in manifest.layout:
        data = _with_clean_features(data, manifest.layout)

    data.obs = data.obs.drop(columns=manifest.layout.get("ignored", []), errors="ignore")

    def column(key: str) -> pd.Series:
        labels = resolve_labels(data, key)
        return labels if labels.index.equals(data.obs_names) else labels.reindex(data.obs_names)

    for name, labels in {name: column(key) for name, key in manifest.keys.items()}.items():
        data.obs[name] = pd.Categorical(labels)
    if layer := manifest.layout.get("layer"):
        parts = list(data.mod.values()) if isinstance(data, MuData) else [data]
        require_layer([name for adata in parts for name in layer_names(adata)], layer)
        for adata in parts:
            if layer in adata.layers:
                adata.layers[COUNTS_LAYER] = adata.layers[layer]
    if not manifest.subset:
        return data
    prefixes, labels = tuple(manifest.subset["prefixes"]), column(manifest.subset["key"])
    keep = labels.isin([label for label in labels.dropna().unique() if label.startswith(prefixes)]).to_numpy()
    if not keep.any():
        raise InputError(f"No label in {manifest.file} starts with {sample(prefixes)}, as its manifest expects.")
    logger.info("Keeping the %d of %d cells whose labels start with %s.", keep.sum(), len(keep), sample(prefixes, 10))
    with no_pulling():
        return take_cells(data, keep.nonzero()[0]) if is_backed else data[keep].copy()
