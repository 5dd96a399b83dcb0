"""Input: files and objects as users have them, and the data sets that manifests describe."""

from tmtl.sc._io._assemble import from_anndata
from tmtl.sc._io._manifest import Manifest, is_manifest, load_manifest, manifest_names
from tmtl.sc._io._read import read
from tmtl.sc._io._source import Source, open_source

__all__ = [
    "Manifest",
    "Source",
    "from_anndata",
    "is_manifest",
    "load_manifest",
    "manifest_names",
    "open_source",
    "read",
]
