"""The options of a run that can change its scores, checked and in one spelling."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

from tmtl.data import DEFAULT_DOMAIN_KEY, PrepareOptions
from tmtl.sc._study import DEFAULT_MIN_CELLS, Selection

from .._checks import check_count
from ..estimators import FitOptions
from ..study import StudyOptions

#: Flags and TOML have no None, so this word asks for the default grid where a manifest or a file has set another.
AUTOMATIC_GRID = "auto"


@dataclass(frozen=True)
class Settings:
    """The options, grouped as the functions of `tmtl.sc` take them."""

    batch_key: str | None
    joint: bool
    encoding: str | None
    prepare: PrepareOptions
    selection: Selection
    study: StudyOptions

    @classmethod
    def from_options(cls, options: Mapping[str, Any]) -> Self:
        """Read options by their names in Python. Those that are absent get their defaults."""

        def given(*names: str) -> dict[str, Any]:
            return {name: options[name] for name in names if name in options}

        prepare = PrepareOptions.for_flavor(**given(*_names(PrepareOptions)))
        fit = given(*_names(FitOptions))
        if fit.get("lambdas") == AUTOMATIC_GRID:
            del fit["lambdas"]
        check_count("rng", seed := options.get("rng", StudyOptions.seed), minimum=0)
        study = StudyOptions(**given("methods", "targets", "n_splits"), seed=seed, fit=FitOptions(**fit))
        usual_floor = min(PrepareOptions.for_flavor(**given("flavor")).min_cells, DEFAULT_MIN_CELLS)
        selection = Selection(
            domain_key=options.get("domain_key", DEFAULT_DOMAIN_KEY),
            # Preprocessing has dropped the small cell types, so the fit's own floor matters only if it is lower.
            min_cells=max(min(prepare.min_cells, usual_floor), 1),
            **given("split_by", "rna_mod", "prot_mod"),
        )
        batch_key, joint = options.get("batch_key"), options.get("joint", False)
        if joint and batch_key is None:
            raise ValueError("--joint needs --batch-key, the column that holds the batches' names.")
        if batch_key is not None and batch_key in (selection.domain_key, selection.split_by):
            raise ValueError(f"Each batch is scored alone, so {batch_key!r} cannot also be domain_key or split_by.")
        return cls(batch_key, joint, options.get("encoding"), prepare, selection, study)

    def as_options(self) -> dict[str, Any]:
        """Every option by name, as JSON gives it back."""
        study = asdict(self.study)
        fit, seed = study.pop("fit"), study.pop("seed")
        options = {
            "batch_key": self.batch_key,
            "joint": self.joint,
            "encoding": self.encoding,
            **asdict(self.selection),
        }
        return json.loads(json.dumps(options | asdict(self.prepare) | study | {"rng": seed} | fit))


def _names(options: type) -> list[str]:
    return [field.name for field in fields(options)]
