"""Input: files and objects as users have them, and the data sets that manifests describe."""

from tmtl.sc._io._assemble import from_anndata, view_as_mudata
from tmtl.sc._io._fetch import cache_folder
from tmtl.sc._io._manifest import Manifest, is_manifest, load_manifest, manifest_names
from tmtl.sc._io._names import read_names
from tmtl.sc._io._open import Opened, open_backed
from tmtl.sc._io._read import read
from tmtl.sc._io._source import Source, open_source

__all__ = [
    "Manifest",
    "Opened",
    "Source",
    "cache_folder",
    "from_anndata",
    "is_manifest",
    "load_manifest",
    "manifest_names",
    "open_backed",
    "open_source",
    "read",
    "read_names",
    "view_as_mudata",
]
