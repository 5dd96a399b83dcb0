"""What an input says about how to train on it."""

import hashlib
import json
from typing import Any

from anndata import AnnData

from tmtl import __version__
from tmtl.data import DEFAULT_DOMAIN_KEY, resolve_modalities, view_as_mudata
from tmtl.data.checks import isotype_controls
from tmtl.io import Manifest, Opened


def training_defaults(opened: Opened) -> dict[str, Any]:
    """The arguments of `train` that follow from an input: its origin, and a manifest's columns and controls."""
    manifest = opened.manifest
    if manifest is None:
        return {"source": {"files": [path.name for path in opened.files.values()], "sha256": opened.sha256}}
    mdata = view_as_mudata(opened.data) if isinstance(opened.data, AnnData) else opened.data
    origin = {"data_set": manifest.name, "citation": manifest.citation, "sha256": manifest.sha256}
    return {
        "batch_key": "batch" if "batch" in manifest.keys else None,
        "sample_key": "donor" if "donor" in manifest.keys else None,
        "exclude_proteins": isotype_controls(mdata.mod[resolve_modalities(mdata)[1]].var_names),
        "source": origin | {"recipe": recipe_of(manifest)},
    } | ({"domain_key": DEFAULT_DOMAIN_KEY} if DEFAULT_DOMAIN_KEY in manifest.keys else {})


def recipe_of(manifest: Manifest) -> str:
    """A checksum of everything that decides a data set's model."""
    parts = [__version__, manifest.sha256, manifest.layout.get("layer"), manifest.keys, manifest.subset]
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()
