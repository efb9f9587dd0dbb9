"""Solves one system for a batch of inputs, choosing the method for each run."""

import threading
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from nipahsa.engine import driver, jit
from nipahsa.engine.jumper import KEY, Jumper
from nipahsa.engine.methods import Method, rodas, tsitouras
from nipahsa.engine.stack import with_stack
from nipahsa.engine.stepper import Machine, Stepper
from nipahsa.engine.switches import Switches
from nipahsa.engine.system import Jump, Status, System
from nipahsa.formulas.graph import TIME, Array, Evaluator, dependents, ordered, substitute, symbol

RTOL = 1e-7
# Set in a worker thread, so that the thread which caught Ctrl-C can stop it.
cancelled: ContextVar[threading.Event | None] = ContextVar("cancelled", default=None)
_compiling = threading.Lock()


@dataclass
class Solution:
    """Arrays with a column for each run, and NaN for a run that failed."""

    finals: Array
    peaks: Array
    peak_times: Array
    traces: Array  # by run, time and trace
    status: Array
    marks: Array  # which of the system's counts fell below zero, or -1; for jumps, 1 if the run leapt


class _Solver:
    """A system with everything that stays constant during a run taken out of its equations."""

    def __init__(self, system: System) -> None:
        jumps = [value for event in system.events for value in event.formulas]
        flows = [x for jump in system.jumps for x in (jump.rate, *(amount for _, amount in jump.changes))]
        roots = [*system.rates, *system.finals, *system.peaks, *system.traces, *jumps, *flows]
        moving = dependents(roots, [TIME, *system.states])
        outermost = ordered(roots, lambda node: node not in moving)
        constants = [node for node in outermost if node not in moving and node.op != "number"]
        self._constants = [symbol(f"@constant{k}") for k in range(len(constants))]
        rows = dict(zip(constants, self._constants, strict=True))
        if system.jumps:
            constants, self._constants = [*constants, KEY], [*self._constants, KEY]

        events = tuple(event.mapped(lambda formulas: substitute(formulas, rows)) for event in system.events)
        moved = dict(zip(flows, substitute(flows, rows), strict=True))
        hoisted = tuple(
            Jump(moved[jump.rate], tuple((state, moved[x]) for state, x in jump.changes), jump.stream)
            for jump in system.jumps
        )
        self._system = replace(system.substituted(rows), events=events, jumps=hoisted)
        self.inputs = Evaluator([*constants, *system.initial])
        self.switches = Switches([*system.rates, *system.peaks, *flows], system.states, system.events)
        self._machines: dict[Method | bool, Machine] = {}

    def machine(self, method: Method | bool) -> Machine:
        """For jumps, the method is whether to leap."""
        with _compiling:
            if method not in self._machines:
                parts = self._system, self._constants
                self._machines[method] = Jumper(*parts, method) if isinstance(method, bool) else Stepper(*parts, method)
            return self._machines[method]


_solver = lru_cache(maxsize=64)(_Solver)


class _Batch:
    """The inputs and the results of some runs, which several machines may take turns at."""

    def __init__(
        self, system: System, values: Mapping[str, Any], count: int, horizon: float, times: Sequence[float] | Array
    ) -> None:
        with _compiling:
            self._solver, self._drive = _solver(system), jit.compiled(driver.drive, driver.SIGNATURE)
        self._system, self._horizon = system, horizon
        inputs, switches = self._solver.inputs.matrix(values, count), self._solver.switches
        own, shared = switches.times(values, count, horizon)
        self._given = inputs, np.ascontiguousarray(own), shared, np.append(np.asarray(times, dtype=float), np.inf)
        self._results = np.empty((len(system.finals) + 2 * len(system.peaks) + 1, count))
        self._traces = np.empty((count, len(times), len(system.traces)))
        self.signals = np.full(count, Status.NOT_FINITE, dtype=np.int8)
        self.valid = np.isfinite(inputs[-len(system.states) :]).all(axis=0) & switches.regular(values, count)

    def run(self, method: Method | bool, chosen: Array, rtol: float = RTOL, deep: bool = False) -> None:
        queue = np.flatnonzero(chosen)
        if not len(queue):
            return
        machine = self._solver.machine(method)
        work, lanes = machine.workspace.allocate(driver.LANES), driver.idle_lanes()
        work[[driver.Row.HORIZON, driver.Row.RTOL, driver.Row.DEEP]] = [[self._horizon], [rtol], [deep]]
        started, budget = 0, max(4, 2_000_000 // len(work))
        while started < len(queue) or (lanes[0] >= 0).any():
            if (event := cancelled.get()) and event.is_set():
                raise KeyboardInterrupt
            batch = (queue, *self._given, self._results, self._traces, self.signals)
            turn = partial(self._drive, machine.addresses, machine.first_rows, work, lanes, started, budget, *batch)
            started = with_stack(machine.stack_bytes, turn)

    def solution(self, good: Array | Status) -> Solution:
        """`good` is the status of the runs that reached the horizon."""
        failed, results, finals, peaks = (
            self.signals != driver.LANDED,
            self._results,
            len(self._system.finals),
            len(self._system.peaks),
        )
        results[:, failed], self._traces[failed] = np.nan, np.nan
        status = np.where(failed, self.signals, good).astype(np.int8)
        peak_values, peak_times = results[finals : finals + peaks], results[finals + peaks : -1]
        peak_times[~np.isfinite(peak_values)] = np.nan
        marks = np.where(failed, -1, results[-1]).astype(int)
        return Solution(results[:finals], peak_values, peak_times, self._traces, status, marks)


def solve(
    system: System,
    values: Mapping[str, Any],
    count: int,
    horizon: float,
    *,
    times: Sequence[float] | Array = (),
    rtol: float = RTOL,
    deep: bool = False,
) -> Solution:
    """Solve `count` runs on this thread. Each value is a number, or an array with one for each run.

    `times` must be sorted. With `deep`, errors stay relative however far a state decays.
    """
    batch = _Batch(system, values, count, horizon, times)
    batch.run(tsitouras, batch.valid, rtol, deep)
    rebounded = batch.signals == driver.REBOUND
    batch.run(tsitouras, rebounded, rtol, True)
    implicit = batch.valid & (batch.signals != driver.LANDED)
    batch.run(rodas, implicit & ~rebounded, rtol, deep)
    batch.run(rodas, implicit & (rebounded | (batch.signals == driver.REBOUND)), rtol, True)
    return batch.solution(np.where(implicit, Status.OK_STIFF, Status.OK))


def solve_jumps(
    system: System, values: Mapping[str, Any], count: int, horizon: float, times: Sequence[float]
) -> Solution:
    """The same for a system of jumps. The values hold each run's `KEY`."""
    batch = _Batch(system, values, count, horizon, times)
    batch.run(False, batch.valid)
    batch.run(True, batch.signals == driver.STIFF)
    return batch.solution(Status.OK)
