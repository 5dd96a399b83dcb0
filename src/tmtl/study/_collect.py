"""Scores, intervals and tables from the jobs' outputs."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ._domains import Domain, name_table
from ._inputs import StudyData, StudyOptions
from ._intervals import INTERVAL_LEVELS, MANY_CELLS, interval_radii
from ._jobs import JobOutput
from ._models import FinalModels
from ._result import CellResults, StudyResult, first_method_measures
from ._splits import TEST


def collect(
    data: StudyData, options: StudyOptions, splits: np.ndarray, outputs: list[JobOutput], final: JobOutput
) -> StudyResult:
    """Assemble the result from each split's output, in order, and the final models' output."""
    domains = tuple(data.named_members)
    targets = [domains[d] for d in options.target_positions(data)]
    members = [data.named_members[target] for target in targets]
    shape = final["coefs"].shape
    predictions = np.full((shape[0], *data.Y.shape), np.nan, np.float32)
    for output in reversed(outputs):
        predictions[:, output["tested"]] = output["predictions"]

    errors, counts, pearson = np.zeros((3, *shape[:2], len(outputs), shape[3]))
    radii = np.empty((*shape[:2], shape[3], len(INTERVAL_LEVELS)), np.float32)
    interval_cells = np.empty((len(targets), shape[3]), np.int32)
    for t, cells in enumerate(members):
        held_out = [_test_cells(output, data, cells) for output in outputs]
        for s, (predicted, observed) in enumerate(held_out):
            measured = np.isfinite(observed) & np.isfinite(predicted[0])
            counts[:, t, s] = measured.sum(axis=0)
            errors[:, t, s] = np.sum((predicted - observed) ** 2, axis=1, where=measured, dtype=np.float64)
            pearson[:, t, s] = _correlation(predicted, observed, measured)
        few = np.count_nonzero((splits[cells] == TEST).any(axis=1)) < MANY_CELLS
        for m in range(shape[0]):
            by_cell = predictions[m, cells] - data.Y[cells]
            if few:
                by_cell = np.where(np.isnan(by_cell), _fold_errors(final, m, cells), by_cell)
            interval_cells[t] = np.isfinite(by_cell).sum(axis=0)
            residuals = by_cell if few else np.concatenate([p[m] - y for p, y in held_out])
            radii[m, t] = interval_radii(residuals, interval_cells[t])
    null = np.broadcast_to(np.stack([output["null_errors"] for output in outputs], axis=1), errors.shape)

    scores = _table(options.methods, targets, outputs)
    n_rows = len(scores) // len(targets)
    scores.insert(scores.columns.get_loc("method"), "n_cells", np.repeat([len(cells) for cells in members], n_rows))
    measures = {
        "relative_mse": _ratio(errors.sum(axis=-1), null.sum(axis=-1)),
        "mse": _ratio(errors.sum(axis=-1), counts.sum(axis=-1)),
        "null_mse": _ratio(null.sum(axis=-1), counts.sum(axis=-1)),
        "pearson": _ratio(np.nansum(pearson, axis=-1), np.isfinite(pearson).sum(axis=-1)),
    }
    for name, values in measures.items():
        scores.insert(scores.columns.get_loc("penalty"), name, values.swapaxes(0, 1).ravel())
    alone = np.stack([output.get("errors_without_sources", np.full(shape[:2], np.nan)) for output in outputs], axis=-1)
    scores["relative_mse_without_sources"] = _ratio(alone, null.sum(axis=-1)).swapaxes(0, 1).ravel()
    if data.groups is not None:
        scores["effective_groups"] = np.repeat([_effective_groups(data.groups[cells]) for cells in members], n_rows)

    return StudyResult(
        methods=options.methods,
        targets=tuple(target.label for target in targets),
        named_domains=domains,
        models=FinalModels(
            methods=options.methods,
            coefs=final["coefs"],
            intercepts=final["intercepts"],
            pooled_coef=final["pooled_coef"],
            pooled_intercept=final["pooled_intercept"],
            interval_levels=INTERVAL_LEVELS.copy(),
            interval_radii=radii,
            interval_cells=interval_cells,
            measured_cells=np.array([np.isfinite(data.Y[cells]).sum(axis=0) for cells in members], np.int32),
            target_means=np.array([data.X[cells].mean(axis=0, dtype=np.float64) for cells in members], np.float32),
            nonlinear=_nonlinear_models(options.methods, len(targets), final),
        ),
        cells=CellResults(splits, predictions),
        scores=scores,
        final_fits=_table(options.methods, targets, [final]).drop(columns="split"),
        paths=_paths(options.methods, targets, outputs),
        protein_relative_mse=_ratio(errors, null).astype(np.float32),
        protein_pearson=pearson.astype(np.float32),
        source_measures=_source_measures(options.methods, outputs),
        n_selected=_count(outputs, "selected", shape),
        n_top=_count(outputs, "top", shape),
    )


def _fold_errors(final: JobOutput, method: int, cells: np.ndarray) -> np.ndarray:
    """The errors of `cells` in the final cross-validation, or NaN where it kept none."""
    rows = pd.Index(final.get("fold_cells", ())).get_indexer(cells)
    return final["fold_errors"][method, rows] if (rows >= 0).all() else np.array(np.nan)


def _effective_groups(groups: np.ndarray) -> float:
    """Kish's ``(sum n_g)^2 / sum n_g^2``: the number of equal groups that would weigh as these do."""
    sizes = pd.Series(groups).value_counts().to_numpy(float)
    return float(sizes.sum() ** 2 / (sizes**2).sum())


def _nonlinear_models(methods: tuple[str, ...], n_targets: int, final: JobOutput) -> dict[str, list[JobOutput]]:
    models: dict[str, list[JobOutput]] = {}
    for key, array in final.items():
        if key.startswith("model."):
            _, m, t, name = key.split(".", 3)
            models.setdefault(methods[int(m)], [{} for _ in range(n_targets)])[int(t)][name] = array
    return models


def _source_measures(methods: tuple[str, ...], outputs: list[JobOutput]) -> dict[str, dict[str, np.ndarray]]:
    """Each measure by method, with NaN in the splits whose checkpoints lack it."""
    measures: dict[str, dict[str, np.ndarray]] = {}
    for split, output in enumerate(outputs):
        found = first_method_measures(methods, output)
        for key, values in output.items():
            if key.startswith("source."):
                _, measure, m = key.split(".")
                found.setdefault(measure, {})[methods[int(m)]] = values
        for measure, by_method in found.items():
            for method, values in by_method.items():
                empty = np.full((len(values), len(outputs), values.shape[1]), np.nan, np.float32)
                measures.setdefault(measure, {}).setdefault(method, empty)[:, split] = values
    return measures


def _test_cells(output: JobOutput, data: StudyData, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The (methods, cells, proteins) predictions for a target's test cells, which are adjacent, and the truth."""
    own = np.flatnonzero(np.isin(output["tested"], cells))
    return output["predictions"][:, own[0] : own[-1] + 1], data.Y[output["tested"][own]]


def _ratio(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return numerator / np.where(denominator > 0, denominator, np.nan)


def _correlation(predicted: np.ndarray, observed: np.ndarray, measured: np.ndarray) -> np.ndarray:
    n = measured.sum(axis=0)
    a, b = (
        np.where(measured, x - x.sum(axis=-2, where=measured, dtype=np.float64, keepdims=True) / np.maximum(n, 1), 0)
        for x in (predicted, observed)
    )
    spread = np.sqrt(np.einsum("mik,mik->mk", a, a) * np.einsum("ik,ik->k", b, b))
    return np.where(n > 1, np.einsum("mik,ik->mk", a, b) / np.where(spread > 1e-12, spread, np.inf), np.nan)


def _count(outputs: list[JobOutput], name: str, shape: tuple[int, ...]) -> np.ndarray:
    total = np.zeros(shape, np.uint16)
    for output in outputs:
        total += np.unpackbits(output[name], count=total.size).reshape(shape)
    return total


def _table(methods: tuple[str, ...], targets: Sequence[Domain], outputs: list[JobOutput]) -> pd.DataFrame:
    """One row per target, method and output, with the fits' descriptions."""
    table = _rows(methods, targets, *np.indices((len(targets), len(methods), len(outputs))).reshape(3, -1))
    for name in ("penalty", "correction_penalty", "weights", "n_genes", "n_iter", "gap", "converged"):
        table[name] = np.stack([output[f"fit_{name}"].T for output in outputs], axis=-1).ravel()
    return table


def _paths(methods: tuple[str, ...], targets: Sequence[Domain], outputs: list[JobOutput]) -> pd.DataFrame:
    def column(name: str) -> np.ndarray:
        return np.concatenate([output[f"path_{name}"] for output in outputs])

    split = np.repeat(np.arange(len(outputs)), [len(output["path_target"]) for output in outputs])
    table = _rows(methods, targets, column("target"), column("method"), split)
    return table.assign(**{name: column(name) for name in ("weights", "penalty", "validation_relative_mse", "chosen")})


def _rows(
    methods: tuple[str, ...], targets: Sequence[Domain], target: np.ndarray, method: np.ndarray, split: np.ndarray
) -> pd.DataFrame:
    names = name_table(targets).iloc[target].reset_index(drop=True)
    return names.assign(method=np.array(methods, dtype=object)[method], split=split)
