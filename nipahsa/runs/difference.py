"""What one scenario changes against another, draw by draw."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nipahsa.formulas.graph import Array
from nipahsa.model.variants import Variants
from nipahsa.remarks import Remark
from nipahsa.runs.ode_plan import OdePlan
from nipahsa.runs.plan import Chunk, Plan


class DifferencePlan(Plan):
    """The first of two `sides` less the second."""

    workers = "threads"

    def __init__(self, pair: Variants, sides: Sequence[OdePlan]) -> None:
        self.pair, self.sides = pair, sides
        self.outputs, self.series, self.times = sides[0].outputs, sides[0].series, sides[0].times
        self.runs_per_chunk = sides[0].runs_per_chunk

    def __call__(self, varied: Mapping[str, Array], count: int, deep: bool = False) -> Chunk:
        a, b = (side(self.pair.as_seen_by(k, varied), count, deep) for k, side in enumerate(self.sides))
        flags = {key: np.union1d(a.flags.get(key, []), b.flags.get(key, [])).astype(int) for key in a.flags | b.flags}
        difference = a.values - b.values
        difference[abs(difference) <= 1e-14 * abs(b.values)] = 0
        return Chunk(difference, np.maximum(a.status, b.status), dict(Counter(a.reasons) | Counter(b.reasons)), flags)

    def notes(self) -> list[Remark]:
        return self.sides[0].notes()

    def question(self) -> dict[str, Any]:
        # Inside "model", so that neither these runs nor those of one side can pass for the other's.
        return self.sides[0].question() | {
            "model": "\n# less\n".join(side.question()["model"] for side in self.sides),
            "difference": True,
        }

    def second_opinion(self) -> Plan | None:
        others = [other for side in self.sides if (other := side.second_opinion())]
        return DifferencePlan(self.pair, others) if others else None

    def reaching(self) -> dict[str, set[str]]:
        first, second = (side.reaching() for side in self.sides)
        return {output: names | second[output] for output, names in first.items()}

    def doubts(self) -> list[Remark]:
        return list(dict.fromkeys(doubt for side in self.sides for doubt in side.doubts()))
