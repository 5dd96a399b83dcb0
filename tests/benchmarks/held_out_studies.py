"""The models of human_immune that leave one study out, for the benchmarks that need them.

Each study's own model does not depend on the others, so it is fitted once. Everything is kept in the folder
TMTL_BENCHMARK_CACHE, or else in a temporary one: empty it after a change to the training.
"""

import os
import pickle
import tempfile
import warnings
from contextlib import ExitStack
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from tmtl.arrays import read_rows, workers
from tmtl.cli._study_list import open_studies, read_study_list
from tmtl.model import FittedReference, compacted, join_studies, read_model
from tmtl.model.joining._join import cells_per_study
from tmtl.model.training import origin
from tmtl.sc.tl._training import ReferenceOptions, read_studies, with_own_options

STUDIES = Path(__file__).parents[2] / "data_manifests" / "human_immune" / "studies.toml"
NAMES = tuple(read_study_list(STUDIES))
CACHE = Path(os.environ.get("TMTL_BENCHMARK_CACHE") or tempfile.mkdtemp())


def cached(name, compute):
    """What `compute` gives, from the cache if it is there."""
    if not (path := CACHE / f"{name}.pickle").exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        path.write_bytes(pickle.dumps(compute()))
    return pickle.loads(path.read_bytes())


@cache
def references():
    """Each study's counts under common names of genes and antigens, how it was read, and its overrides of labels."""

    def read():
        with ExitStack() as stack, warnings.catch_warnings(action="ignore"):
            data = open_studies(read_study_list(STUDIES), stack)[0]
            found, *others = read_studies(with_own_options(data, ReferenceOptions()))
            return {
                n: replace(r, counts=read_rows(r.counts, np.arange(r.counts.shape[0]))) for n, r in found.items()
            }, *others

    return cached("references", read)


def fit_study(name):
    """One study's own model, without the threads that fitted it."""
    with workers(None, progress=False) as pool:
        own = FittedReference.of(references()[0][name], 0, pool, cells_per_study(len(NAMES)))
    members = replace(own.fit.members, context=None, training=None, cells=None, own=None, transfer=None)
    study = replace(own.study, context=replace(own.study.context, workers=None))
    return replace(own, study=study, fit=replace(own.fit, members=members))


@cache
def fitted(name):
    """One study's own model, from the cache."""
    return cached(name, lambda: fit_study(name))


def join(studies):
    """The model of some fitted studies, rounded as human_immune is, and its evidence."""
    with workers(None, progress=False) as pool:
        model, evidence = join_studies(studies, references()[2], 0, pool)
    return compacted(replace(model, info=origin(0, None) | model.info)), evidence


def evidence_without(name):
    """The model of all studies but `name`, and what its scores and optional parts were learned from."""
    others = [other for other in NAMES if other != name]
    return cached(f"without {name}", lambda: join({other: fitted(other) for other in others}))


def model_without(name):
    """The model of all studies but `name`."""
    if not (path := CACHE / f"without {name}.tmtl").exists():
        evidence_without(name)[0].save(path)
    return read_model(path)
