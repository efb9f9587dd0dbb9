"""Solves one system for a batch of inputs, choosing the method for each run."""

import threading
from collections.abc import Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from nipahsa.engine import driver, jit
from nipahsa.engine.methods import Method, rodas, tsitouras
from nipahsa.engine.stack import with_stack
from nipahsa.engine.stepper import Stepper
from nipahsa.engine.switches import Switches
from nipahsa.engine.system import Status, System
from nipahsa.formulas.graph import TIME, Array, Evaluator, Expr, dependents, ordered, substitute, symbol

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
    negative: Array  # which of the system's counts fell below zero, or -1


class _Solver:
    """A system with everything that stays constant during a run taken out of its equations."""

    def __init__(self, system: System) -> None:
        jumps = [value for event in system.events for value in event.formulas]
        roots = [*system.rates, *system.finals, *system.peaks, *system.traces, *jumps]
        moving = dependents(roots, [TIME, *system.states])
        outermost = ordered(roots, lambda node: node not in moving)
        constants = [node for node in outermost if node not in moving and node.op != "number"]
        self._constants = [symbol(f"@constant{k}") for k in range(len(constants))]
        rows = dict(zip(constants, self._constants, strict=True))

        def hoisted(expressions: Sequence[Expr]) -> tuple[Expr, ...]:
            return tuple(substitute(expressions, rows))

        events = tuple(event.mapped(lambda formulas: substitute(formulas, rows)) for event in system.events)
        parts: dict[str, Any] = {k: hoisted(getattr(system, k)) for k in ("rates", "finals", "peaks", "traces")}
        self._system = replace(system, events=events, **parts)
        self.inputs = Evaluator([*constants, *system.initial])
        self.switches = Switches([*system.rates, *system.peaks], system.states, system.events)
        self._steppers: dict[Method, Stepper] = {}

    def stepper(self, method: Method) -> Stepper:
        with _compiling:
            if method not in self._steppers:
                self._steppers[method] = Stepper(self._system, self._constants, method)
            return self._steppers[method]


_solver = lru_cache(maxsize=64)(_Solver)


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
    with _compiling:
        solver, drive = _solver(system), jit.compiled(driver.drive, driver.SIGNATURE)
    inputs = solver.inputs.matrix(values, count)
    switches, shared = solver.switches.times(values, count, horizon)
    stops = np.append(np.asarray(times, dtype=float), np.inf)
    finals, peaks = len(system.finals), len(system.peaks)
    results = np.empty((finals + 2 * peaks + 1, count))
    traces = np.empty((count, len(times), len(system.traces)))
    signals = np.full(count, Status.NOT_FINITE, dtype=np.int8)

    def run(method: Method, chosen: Array, deep: bool) -> None:
        queue = np.flatnonzero(chosen)
        if not len(queue):
            return
        stepper = solver.stepper(method)
        work, lanes = stepper.workspace.allocate(driver.LANES), driver.idle_lanes()
        work[[driver.Row.HORIZON, driver.Row.RTOL, driver.Row.DEEP]] = [[horizon], [rtol], [deep]]
        started, budget = 0, max(4, 2_000_000 // len(work))
        while started < len(queue) or (lanes[0] >= 0).any():
            if (event := cancelled.get()) and event.is_set():
                raise KeyboardInterrupt
            batch = (queue, inputs, np.ascontiguousarray(switches), shared, stops, results, traces, signals)
            turn = partial(drive, stepper.addresses, stepper.first_rows, work, lanes, started, budget, *batch)
            started = with_stack(stepper.stack_bytes, turn)

    valid = np.isfinite(inputs[-len(system.states) :]).all(axis=0) & solver.switches.regular(values, count)
    run(tsitouras, valid, deep)
    rebounded = signals == driver.REBOUND
    run(tsitouras, rebounded, True)
    implicit = valid & (signals != driver.LANDED)
    run(rodas, implicit & ~rebounded, deep)
    run(rodas, implicit & (rebounded | (signals == driver.REBOUND)), True)

    failed = signals != driver.LANDED
    results[:, failed], traces[failed] = np.nan, np.nan
    status = np.where(failed, signals, np.where(implicit, Status.OK_STIFF, Status.OK)).astype(np.int8)
    peak_values, peak_times = results[finals : finals + peaks], results[finals + peaks : -1]
    peak_times[~np.isfinite(peak_values)] = np.nan
    return Solution(
        results[:finals], peak_values, peak_times, traces, status, np.where(failed, -1, results[-1]).astype(int)
    )
