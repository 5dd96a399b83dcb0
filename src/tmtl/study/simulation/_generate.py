"""The studies' settings, coefficients and data."""

from dataclasses import dataclass

import numpy as np

from ..._checks import check_choice, check_count

N_TARGET, N_SOURCE = 100, 500
_N_ACTIVE, _N_SHIFTED = 10, 15
_NOISE_SD = 0.25
_BALANCED_SHIFTS = {2: (1.0, -1.0), 3: (0.75, 0.75, -1.5)}


@dataclass(frozen=True)
class Setting:
    """One row of the paper's tables."""

    #: 1 or 2. It sets the number of features (200 or 100) and how penalties are tuned.
    study: int
    #: The number of responses.
    n_tasks: int
    #: The number of sources.
    n_sources: int
    #: ``"balanced"`` for shifts that cancel, or ``"aligned"`` for one shift that all sources share.
    shifts: str
    #: The size of the shifts.
    alpha: float

    def __post_init__(self) -> None:
        _check_study(self.study)
        check_count("n_tasks", self.n_tasks)
        check_count("n_sources", self.n_sources)
        check_choice("shifts", self.shifts, ("balanced", "aligned"))
        if self.shifts == "balanced" and self.n_sources not in _BALANCED_SHIFTS:
            raise ValueError(f"Balanced shifts are defined for 2 or 3 sources, not {self.n_sources}.")


def _check_study(study: int) -> None:
    if study not in (1, 2):
        raise ValueError(f"study must be 1 or 2, not {study!r}.")


def settings(study: int) -> list[Setting]:
    """The settings of a study, in the order of the paper's tables.

    Examples
    --------
    >>> from tmtl.study import simulation
    >>> simulation.settings(1)[0]
    Setting(study=1, n_tasks=10, n_sources=3, shifts='balanced', alpha=0.5)
    """
    _check_study(study)
    if study == 1:
        rows = [("balanced", 0.5), ("aligned", 0.25), ("aligned", 0.5), ("aligned", 1.0)]
        return [Setting(1, n_tasks, 3, *row) for n_tasks in (10, 20, 30) for row in rows]
    single = [Setting(2, 50, 1, "aligned", alpha) for alpha in (0.0, 0.2, 0.5, 1.0)]
    return single + [Setting(2, 50, n, shifts, 0.5) for n in (2, 3) for shifts in ("balanced", "aligned")]


def draw_coefficients(setting: Setting, *, rng: int | np.random.Generator | None = 0) -> np.ndarray:
    """Draw the true coefficients, with shape (L + 1, p, K) and the target first.

    The target has 10 active rows. The sources are shifted in the first 15 rows, by less in each later row.

    Examples
    --------
    >>> from tmtl.study import simulation
    >>> simulation.draw_coefficients(simulation.settings(1)[0]).shape
    (4, 200, 10)
    """
    generator = np.random.default_rng(rng)
    target, shift = np.zeros((2, 200 if setting.study == 1 else 100, setting.n_tasks))
    target[:_N_ACTIVE] = generator.normal(0.2, 0.2, (_N_ACTIVE, setting.n_tasks))
    scales = 0.2 * setting.alpha / np.sqrt(np.arange(1, _N_SHIFTED + 1))[:, None]
    shift[:_N_SHIFTED] = scales * generator.normal(1, 1, (_N_SHIFTED, setting.n_tasks))
    multiples = _BALANCED_SHIFTS[setting.n_sources] if setting.shifts == "balanced" else [1.0] * setting.n_sources
    return np.array([target + multiple * shift for multiple in (0, *multiples)])


def draw_data(
    coefs: np.ndarray, *, rng: int | np.random.Generator | None = 0
) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Draw the designs and responses of 100 target samples and 500 from each source, for :func:`tmtl.fit_fused`.

    Each entry of a source's design has a standard deviation of 0.9 or 1.1, and the noise has one of 0.25.

    Examples
    --------
    >>> from tmtl.study import simulation
    >>> Xs, Ys = simulation.draw_data(simulation.draw_coefficients(simulation.settings(2)[0]))
    >>> [Y.shape for Y in Ys]
    [(100, 50), (500, 50)]
    """
    generator = np.random.default_rng(rng)
    Xs, Ys = [], []
    for domain, coef in enumerate(coefs):
        X = generator.normal(size=(N_SOURCE if domain else N_TARGET, len(coef)))
        if domain:
            X *= generator.choice([0.9, 1.1], X.shape)
        Xs.append(X)
        Ys.append(X @ coef + generator.normal(0, _NOISE_SD, (len(X), coef.shape[1])))
    return Xs, Ys
