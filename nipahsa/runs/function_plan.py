"""Runs a user's Python function for one chunk of runs."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from nipahsa.arguments import Names, listed
from nipahsa.engine.system import Status
from nipahsa.errors import ComputationError, InputError, require_known
from nipahsa.formulas.graph import Array
from nipahsa.model.function import FunctionModel
from nipahsa.runs.plan import Chunk, Plan

_PROBES = 20


class FunctionPlan(Plan):
    """The output names come from the first of `first_runs` that the function survives."""

    workers = "processes"

    def __init__(self, model: FunctionModel, outputs: Names, first_runs: Mapping[str, Array]) -> None:
        if model.function is None:
            raise InputError("This model has no function. Write its design to a file, and analyse the results.")
        self.model, self._function = model, model.function
        available = list(self._first_result(first_runs))
        self.outputs = listed(outputs) or available
        for name in self.outputs:
            require_known(name, available, f"an output of {model.name}")
        self.width, self.runs_per_chunk = len(self.outputs), 8192 if model.vectorized else 64

    def question(self) -> dict[str, Any]:
        return {"model": self.model.identity(), "list of outputs": self.outputs}

    def _first_result(self, runs: Mapping[str, Array]) -> dict[str, Any]:
        count = len(next(iter(runs.values())))
        for run in np.unique(np.linspace(0, count - 1, _PROBES).astype(int)):
            try:
                return self._call(runs, run, run + 1)
            except Exception as error:
                last = error
        raise ComputationError(f"{self.model.name} raised an exception in every run tried: {last!r}") from last

    def _call(self, varied: Mapping[str, Array], start: int, stop: int) -> dict[str, Any]:
        if self.model.vectorized:
            arguments: dict[str, Any] = {name: np.full(stop - start, x) for name, x in self.model.values.items()}
            arguments |= {name: column[start:stop].copy() for name, column in varied.items()}
        else:
            arguments = self.model.values | {name: float(column[start]) for name, column in varied.items()}
        result = self._function(**arguments)
        named = (
            dict(result.items())
            if hasattr(result, "items") and (not self.model.vectorized or np.ndim(result) != 1)
            else {"y": result}
        )
        return {str(name): np.asarray(value, dtype=float).reshape(stop - start) for name, value in named.items()}

    def __call__(self, varied: Mapping[str, Array], count: int) -> Chunk:
        values, status = np.full((count, self.width), np.nan), np.zeros(count, np.int8)
        reasons: Counter[str] = Counter()
        pending = [(0, count)] if self.model.vectorized else [(run, run + 1) for run in reversed(range(count))]
        while pending:
            start, stop = pending.pop()
            try:
                result = self._call(varied, start, stop)
                values[start:stop] = np.column_stack([result[name] for name in self.outputs])
            except Exception as error:  # the user's code may raise anything, and fails only its own run
                if stop - start > 1:
                    pending += [((start + stop) // 2, stop), (start, (start + stop) // 2)]
                else:
                    status[start] = Status.RAISED
                    reasons[f"{type(error).__name__}: {error}"[:200]] += 1
        values[np.isinf(values)] = np.nan
        return Chunk(values, status, dict(reasons))
