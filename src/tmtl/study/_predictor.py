"""Predict new cells with one method's final models, by the name of their cell type."""

from collections.abc import Iterable

import numpy as np

from ._result import StudyResult


class StudyPredictor:
    """One method's final models. It takes prepared genes, and gives prepared proteins."""

    def __init__(self, study: StudyResult, method: str) -> None:
        self._models, self._method, self._position = study.models, method, study.methods.index(method)
        #: The cell types that have a model.
        self.cell_types = study.targets
        #: The cell types that were too small for a model, and are served by their nearest types.
        self.small_types: tuple[str, ...] = ()
        #: (cell types, K): each protein's held-out correlation.
        self.pearson = np.ma.masked_invalid(study.protein_pearson[self._position]).mean(axis=1).filled(np.nan)
        self.pearson = self.pearson.astype(np.float32)
        self._levels = study.models.interval_levels.astype(float).round(6)
        #: The lowest and the highest coverage that `radii` takes.
        self.level_range = (float(self._levels[0]), float(self._levels[-1]))

    def predict(self, X: np.ndarray, cell_type: str, batch: str | None = None) -> np.ndarray:
        """The proteins of cells of one type."""
        return self._models.predict(self._method, self.cell_types.index(cell_type), X)

    def predict_unlabelled(self, X: np.ndarray) -> np.ndarray:
        """The proteins of cells of any type, by one ridge model of all cells."""
        return X @ self._models.pooled_coef + self._models.pooled_intercept

    def radii(self, level: float, cell_type: str, batch: str | None = None) -> np.ndarray:
        """Each protein's interval half-width, interpolated between the stored levels."""
        place = float(np.interp(level, self._levels, np.arange(len(self._levels))))
        stored = self._models.interval_radii[self._position, self.cell_types.index(cell_type)]
        below, above = stored[:, int(np.floor(place))], stored[:, int(np.ceil(place))]
        return below + (above - below) * (place % 1)

    def interval_warning(self, level: float, cell_types: Iterable[str]) -> str | None:
        """What a user must be told of these cell types' intervals, if anything."""
        return None
