"""Lets searches that are written one step at a time share the engine's batches."""

import time
from collections.abc import Callable, Generator, Sequence
from typing import TypeAlias, TypeVar

import joblib
import numpy as np

from nipahsa.formulas.graph import Array
from nipahsa.runs.batches import in_parallel
from nipahsa.runs.cluster import is_cluster

T = TypeVar("T")
# It yields points, is sent their values, and in the end returns what it found.
Search: TypeAlias = Generator[Array, Array, T]
_WORTH_WORKERS = 0.06  # seconds


class Batches:
    """`function` takes rows of points. Its value for a row must not depend on the other rows."""

    def __init__(self, function: Callable[[Array], Array], rows_per_chunk: int, n_jobs: int | None) -> None:
        self._function, self._rows_per_chunk, self._n_jobs = function, rows_per_chunk, n_jobs
        backend, configured = joblib.parallel.get_active_backend()
        self._on_cluster = is_cluster(backend)
        self._seconds_a_row: float | None = None
        self._workers = max(
            joblib.cpu_count() if self._on_cluster else joblib.effective_n_jobs(n_jobs or configured or -1), 1
        )

    def __call__(self, points: Array) -> Array:
        chunks = -(-len(points) // self._rows_per_chunk)
        # Handing a small batch to workers takes longer than solving it.
        quick = self._seconds_a_row is not None and self._seconds_a_row * len(points) < _WORTH_WORKERS
        alone, start = (quick or self._workers == 1) and not self._on_cluster, time.perf_counter()
        parts = np.array_split(points, chunks if alone else min(max(chunks, self._workers), len(points)))
        values = np.concatenate(
            list(map(self._function, parts) if alone else in_parallel(self._function, parts, self._n_jobs))
        )
        self._seconds_a_row = (time.perf_counter() - start) / len(points)
        return values

    def together(self, searches: Sequence[Search[T]]) -> list[T]:
        found: dict[int, T] = {}
        answers: dict[int, Array | None] = dict.fromkeys(range(len(searches)))
        while True:
            asked = {}
            for k, answer in answers.items():
                try:
                    asked[k] = next(searches[k]) if answer is None else searches[k].send(answer)
                except StopIteration as end:
                    found[k] = end.value
            if not asked:
                return [found[k] for k in range(len(searches))]
            ends = np.cumsum([len(points) for points in asked.values()])
            answers = dict(zip(asked, np.split(self(np.vstack(list(asked.values()))), ends[:-1]), strict=True))
