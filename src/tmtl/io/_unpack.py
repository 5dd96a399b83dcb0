"""From the path that the user gave to the data: out of archives and compressed files."""

import shutil
import stat
import tarfile
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath, PureWindowsPath
from tempfile import TemporaryDirectory
from typing import IO

from tmtl.io._files import (
    BLOCK_BYTES,
    InputError,
    first_bytes,
    is_compressed,
    is_side_file,
    limited_blocks,
    open_bytes,
    reading,
    require_within_limit,
)
from tmtl.io._formats import is_hdf5
from tmtl.io._pipeline_folders import data_in

MAX_ARCHIVE_FILES = 100_000
_WORKBOOK_PARTS = {"[Content_Types].xml", "mimetype"}


@contextmanager
def unpacked(path: Path) -> Iterator[Path]:
    """The file or folder to read. An archive, or a compressed HDF5 file, is unpacked into a temporary folder."""
    if path.is_dir():
        yield data_in(path)
        return
    is_tar = first_bytes(path, 262)[257:] == b"ustar"
    if not (is_tar or _is_zip(path) or (is_compressed(path) and is_hdf5(path))):
        yield path
        return
    with TemporaryDirectory(prefix="tmtl-") as scratch:
        target = Path(scratch) / path.name
        if not is_tar and is_compressed(path):
            with reading(path), open_bytes(path) as source:
                _write(limited_blocks(source, path), target, path)
            yield target
            return
        target.mkdir()
        with reading(path):
            _extract(_tar_members(path) if is_tar else _zip_members(path), target, path)
        found = data_in(target, archive=path)
        if found.is_file() and is_compressed(found) and is_hdf5(found):
            with unpacked(found) as inner:
                yield inner
        else:
            yield found


def _is_zip(path: Path) -> bool:
    if first_bytes(path, 4) != b"PK\x03\x04" or is_compressed(path):
        return False
    if not zipfile.is_zipfile(path):
        return path.suffix.lower() == ".zip"  # so that it is called truncated
    with reading(path), zipfile.ZipFile(path) as archive:
        return _WORKBOOK_PARTS.isdisjoint(archive.namelist())


def _tar_members(path: Path) -> Iterator[tuple[str, int, IO[bytes] | None]]:
    with open_bytes(path) as stream, tarfile.open(fileobj=stream, mode="r|") as archive:
        for member in archive:
            yield member.name, member.size, archive.extractfile(member) if member.isfile() else None


def _zip_members(path: Path) -> Iterator[tuple[str, int, IO[bytes] | None]]:
    with zipfile.ZipFile(path) as archive:
        for member in archive.infolist():
            if member.is_dir() or stat.S_ISLNK(member.external_attr >> 16):
                yield member.filename, 0, None
            else:
                with archive.open(member) as content:
                    yield member.filename, member.file_size, content


def _extract(members: Iterable[tuple[str, int, IO[bytes] | None]], folder: Path, archive: Path) -> None:
    """Write the regular files. No link is ever made, so no later member can be led out of the folder."""
    size = 0
    for number, (name, declared_size, content) in enumerate(members, start=1):
        relative = PurePosixPath(name.replace("\\", "/"))
        if (
            relative.is_absolute()
            or ".." in relative.parts
            or any(PureWindowsPath(p).drive for p in relative.parts[:1])
        ):
            raise InputError(f"{archive} holds {name!r}, a path that leads outside the archive. Pack the folder again.")
        if number > MAX_ARCHIVE_FILES:
            raise InputError(f"{archive} holds over {MAX_ARCHIVE_FILES} files. Unpack it yourself and pass the result.")
        require_within_limit(size + declared_size, archive)
        if content is not None and not is_side_file(relative):
            (folder / relative).parent.mkdir(parents=True, exist_ok=True)
            _write(limited_blocks(content, archive, size), folder / relative, archive)
        size += declared_size


def _write(blocks: Iterable[bytes], target: Path, origin: Path) -> None:
    with target.open("wb") as file:
        for block in blocks:
            if shutil.disk_usage(target.parent).free < 16 * BLOCK_BYTES:
                raise InputError(f"There is no space left to unpack {origin}. Set TMPDIR to a folder with more.")
            file.write(block)
