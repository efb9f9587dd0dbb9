"""Solves a model's differential equations for one chunk of runs."""

import pickle
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from nipahsa.engine.solve import RTOL, Solution, solve
from nipahsa.engine.system import STATUS_TEXT, Status
from nipahsa.errors import InputError
from nipahsa.formulas.graph import (
    Array,
    ordered,
)
from nipahsa.model.model import Model
from nipahsa.remarks import Remark
from nipahsa.runs.doubts import model_doubts, suspect_runs
from nipahsa.runs.plan import Chunk, Plan
from nipahsa.runs.readout import Readout
from nipahsa.theory.inputs import all_inputs, failures


def checked_rtol(rtol: float) -> float:
    if not 1e-13 <= rtol <= 1e-2:
        raise InputError(f"rtol is {rtol:g}, but must be from 1e-13 to 0.01.")
    return rtol


class OdePlan(Plan):
    """The outputs and series of a model's equations."""

    workers = "threads"

    def __init__(
        self,
        model: Model,
        outputs: Sequence[str],
        series: Sequence[str] = (),
        times: Sequence[float] = (),
        rtol: float = RTOL,
    ) -> None:
        self.model, self.rtol = model, checked_rtol(rtol)
        self.outputs, self.series, self.times = list(outputs), list(series), list(times)
        self.readout = Readout(model, outputs, series)
        held = len(self.outputs) + len(self.times) * len(self.readout.system.traces if self.readout.system else ())
        cost = len(ordered(model.equations.values()))
        self.runs_per_chunk = int(np.clip(min(1_000_000 // cost, 2_000_000 // held), 64, 8192))

    def question(self) -> dict[str, Any]:
        return {
            "model": self.model.identity(),
            "list of outputs": self.outputs,
            "tolerance": self.rtol,
            "list of series": self.series,
            "list of times": self.times,
        }

    def at_tolerance(self, rtol: float) -> "OdePlan":
        return OdePlan(self.model, self.outputs, self.series, self.times, rtol)

    def second_opinion(self) -> "OdePlan | None":
        if self.readout.system is None and not self.model.burn_in:
            return None
        return self.at_tolerance(max(self.rtol / 100, 1e-13) if self.rtol >= 1e-12 else self.rtol * 10)

    def doubts(self) -> list[Remark]:
        return model_doubts(self.readout)

    def reaching(self) -> dict[str, set[str]]:
        return self.readout.reaching()

    def __call__(self, varied: Mapping[str, Array], count: int, deep: bool = False) -> Chunk:
        readout, inputs = self.readout, all_inputs(self.model, varied, count, self.rtol)
        known, undefined = readout.derived(inputs, count)
        undefined = failures(self.model, inputs) | undefined
        status, traces, solution = np.zeros(count, np.int8), np.empty((count, 0)), None
        if readout.system:
            solution = self._solved(inputs, count, deep)
            known |= readout.solved(solution, inputs)
            undefined |= readout.never(known, solution)
            status, traces = solution.status, readout.traced(inputs, solution, self.times)
            traces[np.isinf(traces)] = np.nan
            undefined |= {
                STATUS_TEXT[Status(code)]: status == code for code in np.unique(status[status > Status.OK_STIFF])
            }
        values = np.hstack([readout.combine(inputs | known, count).T, traces]) if self.outputs else traces
        reasons = {reason: int(runs.sum()) for reason, runs in undefined.items() if runs.any()}
        return Chunk(values, status, reasons, self._flags(inputs | known, solution))

    def _solved(self, inputs: Mapping[str, Any], count: int, deep: bool) -> Solution:
        assert self.readout.system
        return solve(
            self.readout.system, inputs, count, self.model.horizon, times=self.times, rtol=self.rtol, deep=deep
        )

    def _flags(self, values: Mapping[str, Any], solution: Solution | None) -> dict[str, Array]:
        return suspect_runs(self.readout, values, solution)

    def __reduce__(self) -> tuple[Any, ...]:
        return _rebuilt, (pickle.dumps((self.model, self.outputs, self.series, self.times, self.rtol)),)


@lru_cache(maxsize=8)
def _rebuilt(arguments: bytes) -> OdePlan:
    """A worker builds and compiles each plan once, however many chunks it is sent."""
    return OdePlan(*pickle.loads(arguments))
