"""A query in a file, worked through by the workers of a Dask cluster. Each opens the file and reads its own blocks."""

import threading
import warnings
from collections.abc import Callable, Generator, Mapping
from contextlib import AbstractContextManager, ExitStack
from dataclasses import dataclass
from typing import Any
from weakref import finalize

import numpy as np
import pandas as pd

from tmtl.arrays import blocks
from tmtl.data import MatrixView
from tmtl.predict.query._antibodies import Antibodies
from tmtl.predict.query._blocks import map_blocks
from tmtl.predict.query._query import Query, open_query
from tmtl.predict.query._request import Request
from tmtl.predict.query._values import ReferenceRna

_JOB_CELLS = 4096

_opening = threading.Lock()


@dataclass(frozen=True, eq=False)
class Cluster:
    """A `distributed.Client`, and what opens the query on a worker: a context whose value has it as `.data`."""

    client: Any
    open: Callable[[], AbstractContextManager[Any]]

    def map_blocks(
        self,
        function: Callable[..., Any],
        query: Query,
        by_cell: Mapping[str, Any],
        proteins: pd.Index,
        request: Request,
    ) -> Generator[tuple[slice, Any]]:
        """The rows of each block with `function` of it, as they finish. Dask repeats those of a worker that dies."""
        from tmtl.study import run_jobs

        arrays = {name: values for name, values in by_cell.items() if not isinstance(values, Antibodies)}
        jobs = [
            (rows, _checksum(query.cells[rows]), {name: values[rows] for name, values in arrays.items()})
            for rows in blocks(len(query.cells), request.chunk_size or _JOB_CELLS)
        ]
        reader = _WorkerQuery(self.open, query.expected, proteins, request)
        for (rows, *_), results in run_jobs(_run, jobs, (reader, function), client=self.client):
            for part, result in results:
                yield slice(rows.start + part.start, rows.start + part.stop), result


@dataclass(eq=False)
class _WorkerQuery:
    """A worker's own copy, which it opens for its first job and closes when the prediction is over."""

    open: Callable[[], AbstractContextManager[Any]]
    expected: ReferenceRna
    proteins: pd.Index
    request: Request
    _opened: tuple[Query, Antibodies | None] | None = None

    def opened(self) -> tuple[Query, Antibodies | None]:
        with _opening, warnings.catch_warnings(action="ignore"):  # the client has given the same warnings
            if self._opened is None:
                stack, request = ExitStack(), self.request
                finalize(self, stack.close)
                try:
                    data = stack.enter_context(self.open()).data
                except FileNotFoundError as error:
                    raise FileNotFoundError(
                        f"A Dask worker cannot find the query. {error} Put it where all the workers can read it."
                    ) from error
                query = open_query(data, self.expected, layer=request.layer, rna_mod=request.rna_mod)
                self._opened = query, Antibodies.of(query, self.proteins, request) if request.measured else None
            return self._opened


def _run(job: tuple[slice, int, dict[str, np.ndarray]], reader: _WorkerQuery, function: Callable[..., Any]) -> list:
    (rows, checksum, by_cell), (query, antibodies) = job, reader.opened()
    if _checksum(cells := query.cells[rows]) != checksum:
        raise ValueError("A Dask worker finds other cells at the query's path. Give all the workers the same file.")
    by_cell = by_cell if antibodies is None else by_cell | {"antibodies": antibodies.read(rows)}
    matrix = MatrixView(query.matrix, np.arange(rows.start, rows.stop))
    return list(map_blocks(function, matrix, query.reader, cells, by_cell, reader.request.chunk_size, 1))


def _checksum(cells: pd.Index) -> int:
    hashes = pd.util.hash_array(cells.to_numpy(dtype=object), categorize=False)
    return int(hashes @ np.arange(1, len(cells) + 1, dtype=np.uint64))
