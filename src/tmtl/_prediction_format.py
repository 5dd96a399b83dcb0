"""What marks a saved prediction. Those of 0.3.0 have no version; docs/formats.md says what they lack."""

from collections.abc import Mapping
from typing import Any

PREDICTION_FORMAT = {"format": "tmtl-prediction", "format_version": 1}
#: The cell type of a novel cell.
UNKNOWN = "Unknown"


def require_readable_prediction(record: Any) -> None:
    """Refuse a prediction whose ``uns["tmtl"]`` says that its slots may mean something else."""
    if not isinstance(record, Mapping) or record.get("format") != PREDICTION_FORMAT["format"]:
        return
    if record.get("format_version", 0) > PREDICTION_FORMAT["format_version"]:
        raise ValueError(
            f"The prediction has format version {record['format_version']}, from a later release, and this release "
            f"of tmtl reads up to version {PREDICTION_FORMAT['format_version']}. Upgrade tmtl."
        )
