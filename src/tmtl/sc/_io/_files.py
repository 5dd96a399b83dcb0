"""Files as bytes: what kind they are, unpacking, checksums, and one-line errors for damaged ones."""

import gzip
import hashlib
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import IO, Any, Literal, cast

import h5py

from tmtl import _limits

StrPath = str | PathLike[str]
Format = Literal["anndata", "mudata", "10x_h5", "10x_folder", "table"]

SUPPORTED = "tmtl reads .h5mu, .h5ad, .zarr, 10x .h5 files and matrix folders, and CSV or TSV tables."
_BLOCK_BYTES = 2**20
_HDF5_STARTS = (b"\x89HDF", b"MuData")
_HDF5_SUFFIXES = {".h5", ".h5ad", ".h5mu", ".hdf5"}


class InputError(ValueError):
    """A fault in an input file, already put in words for the user."""


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one line that names the file."""
    try:
        yield
    except (InputError, MemoryError, Warning):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.filename is not None:  # the system's, such as a missing permission
            raise
        raise InputError(
            f"Cannot read {path}: it is truncated, damaged or of another format ({one_line(error)}). "
            "Copy or export it again."
        ) from error


def one_line(error: BaseException) -> str:
    """The start of an error's message."""
    return " ".join(str(error).split())[:200] or type(error).__name__


def existing(path: StrPath) -> Path:
    """The path, if there is something at it."""
    if not isinstance(path, str | PathLike):
        raise TypeError(f"Expected a path, not {type(path).__name__}. For an AnnData, use ts.from_anndata.")
    found = Path(path).expanduser()
    if not found.exists():
        raise FileNotFoundError(f"There is no file or folder {found}.")
    return found


def is_gzipped(path: Path) -> bool:
    """Go by the content: browsers unpack files and keep their names."""
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def open_bytes(path: Path) -> IO[bytes]:
    """The file's content, unpacked if it is gzipped."""
    return cast(IO[bytes], gzip.open(path)) if is_gzipped(path) else path.open("rb")


def limited_blocks(stream: IO[bytes], name: object) -> Iterator[bytes]:
    """The stream's bytes, up to the limit on a file's unpacked size."""
    size = 0
    while block := stream.read(_BLOCK_BYTES):
        size += len(block)
        if size > _limits.MAX_UNPACKED_BYTES:
            raise InputError(
                f"{name} unpacks to more than the limit of {_limits.MAX_UNPACKED_BYTES / 2**30:.3g} GB. "
                "Unpack it yourself and pass the result."
            )
        yield block


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """A temporary unpacked copy of a gzipped HDF5 file, which cannot be read as a stream; otherwise the path itself."""
    with reading(path):
        is_packed = path.is_file() and is_gzipped(path) and _first_bytes(path).startswith(_HDF5_STARTS)
    if not is_packed:
        yield path
        return
    with TemporaryDirectory(prefix="tmtl-") as folder:
        target = Path(folder) / path.name.removesuffix(".gz")
        with reading(path), open_bytes(path) as source, target.open("wb") as file:
            for block in limited_blocks(source, path):
                if shutil.disk_usage(folder).free < 16 * _BLOCK_BYTES:
                    raise InputError(f"There is no space left to unpack {path}. Set TMPDIR to a folder with more.")
                file.write(block)
        yield target


def _first_bytes(path: Path) -> bytes:
    with open_bytes(path) as file:
        return file.read(8)


@contextmanager
def open_store(path: Path) -> Iterator[Any]:
    """The root group of an HDF5 file or a Zarr folder."""
    with reading(path):
        if path.is_dir():
            import zarr

            yield zarr.open_group(path, mode="r")
        else:
            with h5py.File(path, "r") as file:
                yield file


def format_of(path: Path) -> Format:
    """Tell the format from the content."""
    if path.is_dir() and not any((path / marker).exists() for marker in ("zarr.json", ".zgroup")):
        return "10x_folder"
    if path.is_file():
        with reading(path):
            start = _first_bytes(path)
        if start.startswith(b"%%Matrix"):
            return "10x_folder"
        if not start.startswith(_HDF5_STARTS) and not h5py.is_hdf5(path):
            if _HDF5_SUFFIXES.intersection(path.suffixes[-2:]):
                raise InputError(f"{path} is not an HDF5 file, despite its name. Copy or export it again.")
            return "table"
    with open_store(path) as root:
        if "mod" in root:
            return "mudata"
        if "obs" in root and "var" in root:
            return "anndata"
        if path.is_file() and any(isinstance(group, h5py.Group) and "barcodes" in group for group in root.values()):
            return "10x_h5"
    raise InputError(f"{path} holds neither an AnnData, a MuData nor a 10x matrix. {SUPPORTED}")


def sha256(path: Path) -> str:
    """The checksum of a file, or of the names and contents of a folder's files."""
    if path.is_file():
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    files = sorted(file for file in path.rglob("*") if file.is_file())
    listing = "".join(f"{sha256(file)}  {file.relative_to(path).as_posix()}\n" for file in files)
    return hashlib.sha256(listing.encode(errors="surrogateescape")).hexdigest()
