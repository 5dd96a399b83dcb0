"""The options of a prediction that a model and a study's result share."""

from dataclasses import dataclass

from tmtl._checks import check_count, check_number, count_jobs


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of these names of `predict`."""

    domain_key: str | None = None
    batch_key: str | None = None
    interval: float | None = None
    max_missing: float | None = None
    layer: str | None = None
    rna_mod: str | None = None
    prot_mod: str | None = None
    measured: bool = False
    chunk_size: int | None = None
    n_jobs: int | None = None
    progress: bool = False

    def __post_init__(self) -> None:
        if self.max_missing is not None:
            check_number("max_missing", self.max_missing, 0, 1)
        if self.chunk_size is not None:
            check_count("chunk_size", self.chunk_size)
        count_jobs(self.n_jobs, "threads")

    @property
    def n_threads(self) -> int:
        """What `n_jobs` stands for."""
        return count_jobs(self.n_jobs, "threads")
