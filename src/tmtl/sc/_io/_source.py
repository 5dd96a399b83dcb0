"""An input that is loaded one batch at a time."""

import hashlib
import logging
from collections import defaultdict
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from anndata import AnnData
from mudata import MuData

from tmtl.sc._counts import Matrix
from tmtl.sc._io._backed import COLUMN, ORIGIN, Outlines, children, group_at, read_cells
from tmtl.sc._io._fetch import fetch
from tmtl.sc._io._files import InputError, StrPath, existing, format_of, open_store, sha256, unpacked
from tmtl.sc._io._manifest import Manifest, is_manifest, load_manifest, manifest_names
from tmtl.sc._io._read import combine
from tmtl.sc._io._tenx import matrix_files
from tmtl.sc._mudata import build_mudata, no_pulling
from tmtl.sc._prepared import stored_record
from tmtl.sc._resolve import (
    choose_layer,
    layer_names,
    matrix_of,
    require_layer,
    resolve_labels,
    resolve_modalities,
    shared_cells,
)
from tmtl.sc._text import sample, suggest
from tmtl.sc.pp._options import PrepareOptions

logger = logging.getLogger(__name__)


@contextmanager
def open_source(
    input: StrPath,
    prot_path: StrPath | None = None,
    labels: StrPath | None = None,
    *,
    options: PrepareOptions | None = None,
    rna_mod: str | None = None,
    prot_mod: str | None = None,
    encoding: str | None = None,
) -> Iterator["Source"]:
    """Open what `ts.read` reads, or a manifest (a name, or the path of a .toml file), as a context manager.

    The matrices of .h5ad, .h5mu and .zarr input stay on disk. `options` are those that the batches will be prepared
    with: they say which matrix is needed. Leaving the context removes the unpacked copy of a gzipped file.
    """
    manifest = load_manifest(input) if is_manifest(input) else None
    if manifest is None and not Path(input).expanduser().exists():
        raise FileNotFoundError(
            f"There is no file, folder or data set {input}. Data sets: {sample(manifest_names(), 9)}."
        )
    files = {role: existing(path) for role, path in {"proteins": prot_path, "labels": labels}.items() if path}
    files = {"input": existing(input) if manifest is None else fetch(manifest)} | files
    with ExitStack() as stack:
        paths = [stack.enter_context(unpacked(files[role])) for role in ("input", "proteins") if role in files]
        reader = Outlines()
        outline = combine(paths, files.get("labels"), encoding, reader)
        rna_mod, prot_mod = resolve_modalities(outline, rna_mod, prot_mod)
        if stored_record(outline.mod[rna_mod]) is not None:
            raise InputError(f"{input} is already prepared. Pass the raw data, or fit it in Python with ts.tl.tmtl.")
        cells = shared_cells({repr(name): outline.mod[name].obs_names for name in (rna_mod, prot_mod)})
        # Cells of one modality alone are loaded too, so that preprocessing counts them.
        cells = outline.obs_names if manifest is None else _apply_manifest(outline, manifest, cells)
        yield Source(manifest, files, rna_mod, prot_mod, options or PrepareOptions(), outline, cells, reader)


def _apply_manifest(outline: MuData, manifest: Manifest, cells: pd.Index) -> pd.Index:
    """Add the manifest's names for the columns, and give the cells of its subset."""
    columns = {name: resolve_labels(outline, column) for name, column in manifest.keys.items()}
    for name, column in columns.items():
        outline.obs[name] = pd.Categorical(column.reindex(outline.obs_names))
    if not manifest.subset:
        return cells
    prefixes = tuple(manifest.subset["prefixes"])
    labels = resolve_labels(outline, manifest.subset["key"]).reindex(cells)
    keep = labels.isin([label for label in labels.dropna().unique() if label.startswith(prefixes)]).to_numpy()
    if not keep.any():
        raise InputError(f"No label in {manifest.file} starts with {sample(prefixes)}, as its manifest expects.")
    logger.info("Keeping the %d of %d cells whose labels start with %s.", keep.sum(), len(keep), sample(prefixes, 10))
    return cells[keep]


@dataclass(eq=False)
class Source:
    """An opened input. `files` maps "input", and "proteins" and "labels" if given, to their paths."""

    manifest: Manifest | None
    files: dict[str, Path]
    rna_mod: str
    prot_mod: str
    options: PrepareOptions
    _outline: MuData
    _cells: pd.Index
    _reader: Outlines

    @cached_property
    def sha256(self) -> str:
        """The checksum of the input file. For a folder or several files, it is that of their checksums."""
        checksums = []
        for role, path in self.files.items():
            if role == "input" and self.manifest is not None:
                checksums.append(self.manifest.sha256)  # checked when it was fetched
            else:
                is_matrix = role != "labels" and ".mtx" in path.name and format_of(path) == "10x_folder"
                checksums.extend(map(sha256, matrix_files(path) if is_matrix else [path]))
        return checksums[0] if len(checksums) == 1 else hashlib.sha256(" ".join(checksums).encode()).hexdigest()

    def labels(self, key: str) -> pd.Series:
        """Every cell's label under `key`, as `resolve_labels` gives it, without reading any matrix."""
        return resolve_labels(self._outline, key).reindex(self._cells)

    def batches(self, batch_key: str) -> list[str]:
        """The names of the batches, sorted. Cells with no batch belong to none, and are counted in the log."""
        labels = self.labels(batch_key)
        if labels.isna().all():
            raise ValueError(f"No cell has a label in {batch_key!r}. Choose another batch key.")
        if labels.isna().any():
            logger.warning("%d cells have no label in %r, and are left out.", labels.isna().sum(), batch_key)
        return sorted(labels.dropna().unique())

    def load(self, batch_key: str | None = None, batch: str | None = None) -> MuData:
        """One batch, or without `batch_key` all cells, in memory: two modalities, each with only the needed matrix."""
        cells = self._cells
        if batch_key is not None:
            labels = self.labels(batch_key)
            cells = cells[(labels == batch).to_numpy()]
            if cells.empty:
                known = labels.dropna().unique()
                raise KeyError(f"There is no batch {batch!r} in {batch_key!r}. {suggest(str(batch), known)}")
        rows = {}
        for name in (self.rna_mod, self.prot_mod):
            found = self._outline.mod[name].obs_names.get_indexer(cells)
            rows[name] = found[found >= 0]
            if not len(rows[name]):
                raise ValueError(f"None of the {len(cells)} cells of batch {batch!r} is in the modality {name!r}.")

        modalities, layers = {}, self._layers()
        with no_pulling():
            for name, values in self._matrices(rows, layers).items():
                outline = self._outline.mod[name]
                obs, var = _take(outline.obs, rows[name]), outline.var.drop(columns=[ORIGIN, COLUMN], errors="ignore")
                if layers[name] is not None and layers[name] == self.options.layer:  # where `prepare` will look
                    modalities[name] = AnnData(obs=obs, var=var, layers={layers[name]: values})
                else:
                    modalities[name] = AnnData(values, obs=obs, var=var)
        obs = _take(self._outline.obs, self._outline.obs_names.get_indexer(cells))
        return build_mudata({name: modalities[name] for name in rows}, obs)

    def _origin(self, name: str) -> tuple[Path, str, pd.Index] | None:
        var = self._outline.mod[name].var
        return self._reader.origins[var[ORIGIN].iloc[0]] if ORIGIN in var else None

    def _layers(self) -> dict[str, str | None]:
        """The layer to read for each modality."""
        available = {}
        for name in (self.rna_mod, self.prot_mod):
            available[name] = layer_names(self._outline.mod[name])
            if origin := self._origin(name):
                with open_store(origin[0]) as root:
                    available[name] = children(group_at(root, origin[1]), "layers")
        wanted = self.options.layer or (self.manifest.layout.get("layer") if self.manifest else None)
        require_layer([layer for layers in available.values() for layer in layers], wanted)
        are_counts = {self.rna_mod: self.options.normalize_rna, self.prot_mod: self.options.normalize_prot}
        return {name: choose_layer(layers, wanted, counts=are_counts[name]) for name, layers in available.items()}

    def _matrices(self, rows: dict[str, np.ndarray], layers: dict[str, str | None]) -> dict[str, Matrix]:
        matrices, stored = {}, defaultdict(list)
        for name, layer in layers.items():
            if layer is not None:
                logger.info("Using layers[%r] for the modality %r.", layer, name)
            if origin := self._origin(name):
                stored[origin[0], origin[1], layer].append((name, origin[2]))
            else:
                matrices[name] = matrix_of(self._outline.mod[name], layer)[rows[name]]
        for (path, group_name, layer), members in stored.items():  # modalities that share a matrix are read together
            names, (first, stored_cells) = [name for name, _ in members], members[0]
            stored_rows = stored_cells.get_indexer(self._outline.mod[first].obs_names[rows[first]])
            columns = [self._outline.mod[name].var[COLUMN].to_numpy() for name in names]
            with open_store(path) as root:
                group = group_at(root, group_name)
                if layer is None and "X" not in group:
                    raise InputError(f"{path} has no X. Choose a layer: {sample(children(group, 'layers'), 10)}.")
                element = group["X"] if layer is None else group["layers"][layer]
                matrices.update(zip(names, read_cells(element, stored_rows, columns), strict=True))
        return matrices


def _take(table: pd.DataFrame, rows: np.ndarray) -> pd.DataFrame:
    table = table.iloc[rows].copy()
    for name in table.select_dtypes("category"):
        table[name] = table[name].cat.remove_unused_categories()
    return table
