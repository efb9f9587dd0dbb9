"""A plan turns a chunk of draws into values and statuses. Sampling, saving, Dask and the rankings know no more."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

from nipahsa.formulas.graph import Array
from nipahsa.remarks import Remark


@dataclass
class Chunk:
    """`values` is by run and column. `reasons` counts the causes of undefined values."""

    values: Array
    status: Array
    reasons: dict[str, int]


class Plan(ABC):
    """The first columns are the `outputs`, and there are `width` in all. A plan must survive pickling."""

    outputs: list[str]
    width: int
    runs_per_chunk: int
    workers: Literal["threads", "processes"]  # processes for work that holds the GIL

    @abstractmethod
    def __call__(self, varied: Mapping[str, Array], count: int) -> Chunk:
        """`count` runs. Parameters that are not `varied` keep their values."""

    @abstractmethod
    def question(self) -> dict[str, Any]:
        """All that decides the values, as JSON. Saved runs are reused only for the same question."""

    def second_opinion(self) -> Plan | None:
        """A plan whose values differ from these by their numerical error, if they have one."""
        return None

    def doubts(self) -> list[Remark]:
        """What a reader should know of these outputs, whatever the draws."""
        return []
