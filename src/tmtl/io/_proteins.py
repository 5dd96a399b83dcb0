"""Opening a file of proteins that may be predicted or measured."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from tmtl.io._files import InputError, StrPath, existing, is_compressed, is_zarr, open_store, reading
from tmtl.io._formats import is_hdf5
from tmtl.io._label_table import add_labels
from tmtl.io._open import Opened, open_backed
from tmtl.io._predicted import open_prediction
from tmtl.io._unpack import unpacked


@contextmanager
def open_proteins(
    path: StrPath, prot_path: StrPath | None = None, *, labels: StrPath | None = None, encoding: str | None = None
) -> Iterator[Opened]:
    """A prediction with its model's errors, or else whatever `open_backed` opens."""
    given = Path(path).expanduser()
    if given.suffix == ".tmtl":
        raise InputError(f"{given} is not a prediction, but a model. Pass the file that `tmtl predict` writes with it.")
    with ExitStack() as stack:
        place = stack.enter_context(unpacked(given)) if ".h5ad" in given.suffixes and given.exists() else given
        if prot_path is not None or not _holds_prediction(place):
            stack.close()
            yield stack.enter_context(open_backed(path, prot_path, labels=labels, encoding=encoding, embeddings=False))
            return
        predicted = stack.enter_context(open_prediction(place))
        files = {"input": given}
        if labels is not None:
            files["labels"] = existing(labels)
            add_labels(predicted, files["labels"], encoding)
        yield Opened(predicted, None, files)


def _holds_prediction(path: Path) -> bool:
    if not (is_zarr(path) if path.is_dir() else path.is_file() and is_hdf5(path) and not is_compressed(path)):
        return False
    with open_store(path) as root, reading(path):
        return "varm" in root and "pearson" in root["varm"]
