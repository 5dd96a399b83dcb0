"""From a reference to its ranked genes, step by step."""

from dataclasses import replace

import numpy as np
import pandas as pd

from tmtl._text import sample, warn
from tmtl.arrays import MIN_SCORED_CELLS
from tmtl.model import MIN_DOMAIN_CELLS, Reference
from tmtl.solver import single_thread

from ._candidates import Candidates, Contrasts
from ._cells import Cells, read_cells
from ._joint_fit import fitted_proteins
from ._order import order_genes
from ._request import PanelRequest
from ._scores import held_out_scores
from ._served import served_proteins
from ._weights import target_weights, type_weights

_MIN_CELLS = 50
_OVERALL_WEIGHT_WITH_TARGETS = 0.3  # fewer places then go to telling the other types apart
_CHANCE_ERRORS = 3  # standard errors


def choose_panel(reference: Reference, request: PanelRequest, seed: int) -> pd.DataFrame:
    """The table of `gene_panel`."""
    with single_thread():
        choosing, held_out = read_cells(reference, np.random.default_rng(seed))
        _check_cells(choosing, held_out, request)
        columns, served = _choose(choosing, request)
        scores = held_out_scores(choosing, held_out, columns, request)

    names = np.array(reference.proteins, dtype=object)[request.proteins]
    table = scores.set_axis(pd.Index(np.array(reference.genes, dtype=object)[columns], name="gene"))
    table["proteins"] = [", ".join(names[positions]) for positions in served]
    table["kept"] = np.isin(columns, request.kept)
    table.attrs["passed_over"] = request.passed_over
    request.log_passed_over()
    _warn_if_no_better_than_chance(table.iloc[-1])
    return table


def _choose(cells: Cells, request: PanelRequest) -> tuple[np.ndarray, list[np.ndarray]]:
    """The panel's columns in order, and the proteins that each serves."""
    allowed = _detected(cells, request)
    n_genes = min(request.n_genes, len(request.kept) + len(allowed))
    candidates = Candidates.of(
        cells, request.proteins, type_weights(cells.types), kept=request.kept, allowed=allowed, n_genes=n_genes
    )
    if not candidates.proteins.within.any():
        raise ValueError("No protein varies within a cell type. Check the antibodies' counts, and `domain_key`.")
    fitted = fitted_proteins(candidates, n_genes)
    if request.targets:
        candidates = replace(candidates, weights=target_weights(cells.types, request.target_codes))
    order = order_genes(candidates, fitted, n_genes, _OVERALL_WEIGHT_WITH_TARGETS if request.targets else 1.0)
    measured = Contrasts.of(cells.measurement(request.proteins).values(), cells, candidates.weights)
    return candidates.columns[order], served_proteins(candidates, order, measured)


def _detected(cells: Cells, request: PanelRequest) -> np.ndarray:
    """The allowed columns that have any counts."""
    allowed = np.intersect1d(request.allowed, cells.counts.indices[cells.counts.data > 0])
    n_available = len(request.kept) + len(allowed)
    if not n_available:
        raise ValueError("No gene is left to choose from. Shorten `exclude`, or name more kinds in `allow`.")
    if n_available < request.n_genes:
        warn(f"Only {n_available} genes are detected and allowed, so the panel has fewer than {request.n_genes}.")
    return allowed


def _check_cells(choosing: Cells, held_out: Cells, request: PanelRequest) -> None:
    if len(choosing.types) < _MIN_CELLS or len(held_out.types) < MIN_SCORED_CELLS:
        raise ValueError(
            f"There are {len(choosing.types)} cells to choose genes with and {len(held_out.types)} to score them, "
            f"and a panel needs {_MIN_CELLS} and {MIN_SCORED_CELLS}. Pass more cells, or fewer types or samples."
        )
    for name, code in request.targets.items():
        if (n_cells := np.count_nonzero(choosing.types == code)) < MIN_DOMAIN_CELLS:
            raise ValueError(
                f"The target {name!r} has {n_cells} cells beside those that are held out, and needs "
                f"{MIN_DOMAIN_CELLS}. Merge it with a related type, or take it out of `targets`."
            )
    unscored = [name for name, code in request.targets.items() if (held_out.types == code).sum() < MIN_SCORED_CELLS]
    if unscored:
        warn(f"Fewer than {MIN_SCORED_CELLS} cells of {sample(unscored, 10)} are held out: too few for score_targets.")


def _warn_if_no_better_than_chance(last: pd.Series) -> None:
    if not last["score"] > _CHANCE_ERRORS * last["score_se"]:
        warn(
            f"Within cell types, the panel predicts the held-out proteins no better than chance (score "
            f"{last['score']:.3f}, standard error {last['score_se']:.3f}; {last['score_overall']:.3f} over all cells). "
            "Check that the RNA and the proteins are of the same cells, or pass more cells."
        )
