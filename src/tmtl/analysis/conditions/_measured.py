"""Comparing conditions on measured antibodies: least squares on samples' mean levels, with no model's error."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from tmtl._text import warn
from tmtl.arrays import SMALL_PANEL
from tmtl.data import DEFAULT_DOMAIN_KEY, has_labels

from ._cite_seq import AntibodyCounts
from ._controls import ControlFindings
from ._design import Design, DesignKeys
from ._estimates import Estimates, Pseudobulks, groups_of
from ._failed_stains import Stains
from ._staining import antibody_levels
from ._table import MIN_SE, table_of_tests

#: A group lacks an antigen if it lies in this lowest part of a range between groups that is at least so wide.
_LACKING = 0.15
_MIN_RANGE = 1
_CAUSES = (
    "The usual causes are more unbound antibody or dead cells in one condition, another lot or wash, and Fc receptors "
    "that were not blocked. Drop dead cells and aggregates, or add the staining batch to the covariates."
)


def compare_measured(cite: Any, keys: DesignKeys, *, layer: str | None, prot_mod: str | None) -> pd.DataFrame:
    """The table of `differential` for antibody counts."""
    lacks_types = keys.groupby == "tmtl_domain" and not has_labels(cite, "tmtl_domain")
    if lacks_types:
        keys = replace(keys, groupby=DEFAULT_DOMAIN_KEY if has_labels(cite, DEFAULT_DOMAIN_KEY) else None)
    columns = [keys.condition, keys.sample_key, *keys.covariates, *filter(None, [keys.groupby])]
    panel = AntibodyCounts.read(cite, columns, layer, prot_mod)
    design = Design.read(panel.cells, keys)
    if lacks_types and keys.groupby is None:
        warn(
            f"There is no column {DEFAULT_DOMAIN_KEY!r}, so all cells are compared together, and a difference may be "
            "one in their mix of types. Name the column of cell types with groupby=."
        )
    is_small = len(panel.antibodies) <= SMALL_PANEL
    if is_small:
        warn(
            f"{len(panel.antibodies)} antibodies cannot show how strongly a sample was stained as a whole, so a "
            "difference may be one of staining. Pass the whole panel, with its isotype controls."
        )

    has_counts = np.logical_or(is_small, (panel.counts > 0).any(axis=1))
    bulks = Pseudobulks.of(design, groups_of(panel.cells, keys.groupby), has_counts)
    stains = Stains.judge(panel, design, has_counts)
    levels = antibody_levels(panel.counts, bulks, ~stains.is_unmeasured[bulks.units])
    means = stains.without_failed(levels.means, bulks)
    estimates = Estimates.fit(design, bulks, means)

    cell_variance = bulks.mean_by_group(levels.variances)
    is_control = panel.is_isotype | _is_lacking(bulks.mean_by_group(means))
    controls = ControlFindings.of(estimates, is_control, cell_variance, np.zeros(estimates.effect.shape))
    controls.warn(design.levels, _CAUSES)

    obstacles = estimates.obstacles(design)
    with_all_stains = Estimates.fit(design, bulks, np.zeros((len(bulks), 1))).obstacles(design)
    reasons = with_all_stains | {
        "too few samples in which the stain worked": np.any(list(obstacles.values()), axis=0),
        "the counts are constant": ~(estimates.variance > MIN_SE**2),
    }
    return table_of_tests(
        design,
        bulks.group_names,
        panel.antibodies,
        estimates,
        model_variance=0,
        control_variance=controls.variance(cell_variance),
        reasons=reasons,
        reliability=np.nan,
        held_out="",
    )


def _is_lacking(levels: np.ndarray) -> np.ndarray:
    """From (groups, antibodies) levels: where a group lies at the bottom, and another far above."""
    lowest = np.fmin.reduce(levels, axis=0)
    spans = np.fmax.reduce(levels, axis=0) - lowest
    return (spans > _MIN_RANGE) & (levels - lowest < _LACKING * spans)
