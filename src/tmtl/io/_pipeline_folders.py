"""The one matrix that is meant, among all that a pipeline leaves in its folder.

Only the names that pipelines give decide. The rest of a path is the user's text, such as a sample called raw_milk.
"""

import logging
import re
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePath

from tmtl._text import sample
from tmtl.io._files import SUPPORTED, InputError, is_side_file, is_zarr
from tmtl.io._matrix_folders import matrices_in

logger = logging.getLogger(__name__)

_MAX_DEPTH = 5  # Cell Ranger's deepest: RUN/outs/per_sample_outs/SAMPLE/count/sample_filtered_feature_bc_matrix
_HDF5_MATRIX = re.compile(r"(bc_matri(x|ces_h5)|^cell_feature_matrix)\.h5$")
_CELL_RANGER_MATRIX = re.compile(r"(raw|filtered)_(feature|gene|probe)_bc_matri")
_PER_SAMPLE = "per_sample_outs"
#: How other pipelines name the folder or file of all barcodes, and that of the cells beside it.
_UNFILTERED_AND_FILTERED = (
    (r"(^|/)raw(?=/[^/]+$)", r"\1filtered"),  # STARsolo
    (r"_unfiltered(_modified)?(?=/[^/]+$)", "_filtered"),  # Parse and kb
    (r"(^|/)(read_count|uncorrected_cells)(?=/[^/]+$)", r"\1umi_count"),  # CITE-seq-Count
    (r"_Unfiltered(?=_MEX/[^/]+$)", ""),  # BD Rhapsody
    (r"(^|[/_.])(raw|unfiltered)(?=[_.]matrix\.mtx)", r"\1filtered"),  # as deposited in GEO
)
_ALL_OF_PARSE = re.compile(r"(^|/)all-(sample|well)/DGE")
_FROM_ALEVIN = "Quantify again with --use-mtx (alevin-fry) or --dumpMtx (alevin), or convert it to .h5ad."


def data_in(folder: Path, archive: Path | None = None) -> Path:
    """The folder itself if it is the data, or else the one matrix below it, the filtered before the raw."""
    if is_zarr(folder):
        return _annotated_table(folder)
    if archive is None and matrices_in(folder):
        return folder
    entries = list(_entries(folder, _MAX_DEPTH))
    found = [matrix for entry in (folder, *entries) if entry.is_dir() for matrix in matrices_in(entry)]
    # Cell Ranger writes each matrix twice, and the HDF5 file is the quicker to read.
    files = [entry for entry in entries if _HDF5_MATRIX.search(entry.name)]
    found = files + [matrix for matrix in found if matrix.parent.with_name(f"{matrix.parent.name}.h5") not in files]
    if not found and archive is not None:
        found = [entry for entry in entries if entry.is_file() or is_zarr(entry)]
    names = [entry.relative_to(folder).as_posix() for entry in found]
    names = [name for name in names if not _has_filtered_twin(name, names) and not _has_better_matrix(name, names)]
    names = [name for name in names if _ALL_OF_PARSE.search(name)] or names
    if not names and any(entry.name == "quants_mat.gz" for entry in entries):
        raise InputError(f"{archive or folder} holds alevin's binary matrix, which is not read. {_FROM_ALEVIN}")
    if not names:
        raise InputError(f"{archive or folder} holds no matrix.mtx, and is no Zarr store. {SUPPORTED}")
    if len(names) > 1:
        advice = "Pass the path of one." if archive is None else "Unpack it, and pass the path of one."
        raise InputError(f"{archive or folder} holds several matrices or files: {sample(names)}. {advice}")
    logger.info("Reading %s in %s.", names[0], archive or folder)
    chosen = folder / names[0]
    return _annotated_table(chosen) if is_zarr(chosen) else chosen


def _has_filtered_twin(name: str, names: Sequence[str]) -> bool:
    twins = {
        re.sub(unfiltered, filtered, name).removesuffix(".gz") for unfiltered, filtered in _UNFILTERED_AND_FILTERED
    }
    return any(other != name and other.removesuffix(".gz") in twins for other in names)


def _has_better_matrix(name: str, names: Sequence[str]) -> bool:
    """Whether the same run of Cell Ranger has a matrix that is preferred to this one."""
    if (own := _cell_ranger_matrix(name)) is None:
        return False
    run, rank = own
    others = filter(None, map(_cell_ranger_matrix, names))
    # `multi` keeps its samples below the matrices of the whole run.
    return any(
        (folder == run and other_rank > rank) or (folder.parent == run / _PER_SAMPLE and other_rank >= rank)
        for folder, other_rank in others
    )


def _cell_ranger_matrix(name: str) -> tuple[PurePath, tuple[bool, bool]] | None:
    """The folder of its run or sample, and its rank: cells before all barcodes, and genes before Flex's probes."""
    parts = PurePath(name).parts
    for depth, part in reversed(list(enumerate(parts))):
        if found := _CELL_RANGER_MATRIX.search(part):
            folder = re.sub(rf"(^|/)(?<!{_PER_SAMPLE}/)(multi/)?count$", "", "/".join(parts[:depth]))
            return PurePath(folder), (found[1] == "filtered", found[2] != "probe")
    return None


def _annotated_table(store: Path) -> Path:
    """A Zarr store itself, or the table of cells within one of SpatialData."""
    if (store / "obs").exists():
        return store
    tables = [table for group in ("tables", "table") for table in sorted(store.glob(f"{group}/*/")) if is_zarr(table)]
    if len(tables) > 1:
        names = sample(table.relative_to(store).as_posix() for table in tables)
        raise InputError(f"{store} holds several tables: {names}. Pass the path of one, such as {tables[0]}.")
    return tables[0] if tables else store


def _entries(folder: Path, depth: int) -> Iterator[Path]:
    for entry in sorted(folder.iterdir()):
        if not entry.name.startswith(".") and not is_side_file(Path(entry.name)):
            yield entry
            # SC_*_CS holds Cell Ranger's work in progress.
            if depth > 1 and entry.is_dir() and not is_zarr(entry) and not re.fullmatch(r"SC_\w+_CS", entry.name):
                yield from _entries(entry, depth - 1)
