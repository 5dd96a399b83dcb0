"""Scores, intervals and tables from the jobs' outputs."""

import numpy as np
import pandas as pd

from ._inputs import StudyData, StudyOptions
from ._jobs import JobOutput
from ._models import FinalModels
from ._result import CellResults, StudyResult, first_method_measures
from ._splits import TEST

INTERVAL_LEVELS = np.arange(50, 100) / 100


def collect(
    data: StudyData, options: StudyOptions, splits: np.ndarray, outputs: list[JobOutput], final: JobOutput
) -> StudyResult:
    """Assemble the result from each split's output, in order, and the final models' output."""
    domains = tuple(data.members)
    targets = tuple(domains[d] for d in options.target_positions(data))
    shape = final["coefs"].shape
    errors, counts, pearson = np.zeros((3, *shape[:2], len(outputs), shape[3]))
    radii = np.empty((*shape[:2], shape[3], len(INTERVAL_LEVELS)), np.float32)
    for t, target in enumerate(targets):
        held_out = [_test_cells(output, data, target) for output in outputs]
        for s, (predicted, observed) in enumerate(held_out):
            measured = np.isfinite(observed) & np.isfinite(predicted[0])
            counts[:, t, s] = measured.sum(axis=0)
            errors[:, t, s] = np.sum((predicted - observed) ** 2, axis=1, where=measured, dtype=np.float64)
            pearson[:, t, s] = _correlation(predicted, observed, measured)
        n_distinct = (splits[data.members[target]] == TEST).any(axis=1).sum()
        for m in range(shape[0]):
            radii[m, t] = _interval_radii(np.concatenate([p[m] - y for p, y in held_out]), n_distinct)
    null = np.broadcast_to(np.stack([output["null_errors"] for output in outputs], axis=1), errors.shape)

    predictions = np.full((shape[0], *data.Y.shape), np.nan, np.float32)
    for output in reversed(outputs):
        predictions[:, output["tested"]] = output["predictions"]

    scores = _table(options.methods, targets, outputs)
    scores.insert(1, "n_cells", [len(data.members[label]) for label in scores["domain"]])
    measures = {
        "relative_mse": _ratio(errors.sum(axis=-1), null.sum(axis=-1)),
        "mse": _ratio(errors.sum(axis=-1), counts.sum(axis=-1)),
        "null_mse": _ratio(null.sum(axis=-1), counts.sum(axis=-1)),
        "pearson": _ratio(np.nansum(pearson, axis=-1), np.isfinite(pearson).sum(axis=-1)),
    }
    for position, (name, values) in enumerate(measures.items(), 4):
        scores.insert(position, name, values.swapaxes(0, 1).ravel())
    return StudyResult(
        methods=options.methods,
        targets=targets,
        domains=domains,
        models=FinalModels(
            methods=options.methods,
            **{name: final[name] for name in ("coefs", "intercepts", "pooled_coef", "pooled_intercept")},
            interval_levels=INTERVAL_LEVELS.copy(),
            interval_radii=radii,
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


def _test_cells(output: JobOutput, data: StudyData, target: str) -> tuple[np.ndarray, np.ndarray]:
    """The (methods, cells, proteins) predictions for a target's test cells, which are adjacent, and the truth."""
    own = np.flatnonzero(np.isin(output["tested"], data.members[target]))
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


def _interval_radii(residuals: np.ndarray, n_distinct: int) -> np.ndarray:
    """Split-conformal quantiles of each protein's absolute residuals.

    Splits test the same cells again, so the finite-sample correction counts distinct cells.
    """
    ordered = np.sort(np.abs(residuals.T), axis=1)  # NaN goes last
    n = np.isfinite(ordered).sum(axis=1, keepdims=True)
    distinct = np.maximum(n * n_distinct / len(residuals), 1)
    rank = np.clip(INTERVAL_LEVELS * (1 + 1 / distinct) * n - 1, 0, np.maximum(n - 1, 0))
    below, above = (np.take_along_axis(ordered, f(rank).astype(np.intp), axis=1) for f in (np.floor, np.ceil))
    return below + (rank % 1) * (above - below)


def _count(outputs: list[JobOutput], name: str, shape: tuple[int, ...]) -> np.ndarray:
    total = np.zeros(shape, np.uint16)
    for output in outputs:
        total += np.unpackbits(output[name], count=total.size).reshape(shape)
    return total


def _table(methods: tuple[str, ...], targets: tuple[str, ...], outputs: list[JobOutput]) -> pd.DataFrame:
    """One row per domain, method and output, with the fits' descriptions."""
    index = pd.MultiIndex.from_product([targets, methods, range(len(outputs))], names=["domain", "method", "split"])
    table = index.to_frame(index=False)
    for name in ("penalty", "correction_penalty", "weights", "n_genes", "n_iter", "gap", "converged"):
        table[name] = np.stack([output[f"fit_{name}"].T for output in outputs], axis=-1).ravel()
    return table


def _paths(methods: tuple[str, ...], targets: tuple[str, ...], outputs: list[JobOutput]) -> pd.DataFrame:
    def column(name: str) -> np.ndarray:
        return np.concatenate([output[f"path_{name}"] for output in outputs])

    return pd.DataFrame(
        {
            "domain": np.array(targets, dtype=object)[column("target")],
            "method": np.array(methods, dtype=object)[column("method")],
            "split": np.repeat(np.arange(len(outputs)), [len(output["path_target"]) for output in outputs]),
            **{name: column(name) for name in ("weights", "penalty", "validation_relative_mse", "chosen")},
        }
    )
