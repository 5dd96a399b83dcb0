"""Models from files, and from public data sets by name."""

import hashlib
import logging
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path
from typing import Any

from filelock import FileLock
from tqdm.auto import tqdm

from tmtl._text import sample, warn
from tmtl.io import Manifest, cache_folder, is_manifest, load_manifest, manifest_names, open_backed
from tmtl.model import READY_MODELS, Model, read_model
from tmtl.sc._model import recipe_of, training_defaults

from .._docs import shared_docs
from ._training import ReferenceOptions, train_on_one

logger = logging.getLogger(__name__)


@shared_docs()
def load_model(model: str | PathLike[str], *, n_jobs: int | None = None, progress: bool = True) -> Model:
    """Give the ready model, a saved model, or the model of a public data set.

    Parameters
    ----------
    model
        ``"human_immune"``, the model of ten studies that comes with tmtl; the file that ``model.save`` or ``tmtl
        train`` wrote; or a data set's name (such as ``"liu2021_pbmc"``) or manifest. A data set is trained on at first
        use, with its cell types, batches and donors and without its isotype controls. The model is then kept in
        ``TMTL_CACHE_DIR``, or else in the system's folder for caches.
    n_jobs
        The number of threads for that training. By default one; -1 uses every core.
    {progress}

    Returns
    -------
    The model, for :func:`tmtl.sc.tl.predict` or for `base` of :func:`tmtl.sc.tl.train`.

    Examples
    --------
    >>> import tmtl.sc as ts
    >>> model = ts.load_model("human_immune")
    >>> "CD4" in model.proteins
    True
    """
    if not isinstance(model, str | PathLike):
        raise TypeError(f"Expected a model's path or a data set's name, not {type(model).__name__}.")
    if isinstance(model, str) and model in READY_MODELS:
        return read_model(READY_MODELS[model])
    if is_manifest(model):
        return _cached_model(load_manifest(model), n_jobs=n_jobs, progress=progress)
    if not (path := Path(model).expanduser()).exists():
        raise FileNotFoundError(
            f"There is no model file or data set {model}. "
            f"Known names: {sample([*READY_MODELS, *manifest_names()], 20)}."
        )
    return read_model(path)


def as_model(model: Model | str | PathLike[str], name: str, **options: Any) -> Model:
    """The model that the argument `name` is or stands for."""
    if not isinstance(model, Model | str | PathLike):
        raise TypeError(f"`{name}` must be a model, its path or a data set's name, not {type(model).__name__}.")
    return model if isinstance(model, Model) else load_model(model, **options)


def _cached_model(manifest: Manifest, *, n_jobs: int | None, progress: bool) -> Model:
    # Manifests in different folders may share a name.
    place = hashlib.sha256(bytes(manifest.path.resolve())).hexdigest()[:8]
    path = cache_folder() / "models" / f"{manifest.name}-{place}.tmtl"
    if (model := _if_current(path, manifest)) is not None:
        return model
    with _alone_with(path):
        if (model := _if_current(path, manifest)) is not None:  # another process has trained it meanwhile
            return model
        if path.exists():
            logger.warning("The cached model of %s is damaged or outdated, and is trained again.", manifest.name)
        elif progress:
            tqdm.write(f"Training a model on {manifest.name}, once. It will be kept in {path.parent}.", sys.stderr)
        with open_backed(manifest.path) as opened:
            options = ReferenceOptions(**training_defaults(opened))
            model = train_on_one(opened.data, options, None, n_jobs=n_jobs, progress=progress)
        try:
            model.save(path)
        except OSError as error:
            warn(f"The model cannot be cached ({error}). Set TMTL_CACHE_DIR to a folder that can be written.")
    return model


def _if_current(path: Path, manifest: Manifest) -> Model | None:
    try:
        model = read_model(path)
    except (OSError, ValueError):
        return None
    return model if model.info["source"].get("recipe") == recipe_of(manifest) else None


@contextmanager
def _alone_with(path: Path) -> Iterator[None]:
    """Let one of many jobs train, and the others wait. Saving is atomic, so a lock that fails costs only time."""
    with ExitStack() as stack:
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(FileLock(path.with_suffix(".lock")))
        except (OSError, NotImplementedError) as error:
            logger.debug("Cannot lock %s: %s", path, error)
        yield
