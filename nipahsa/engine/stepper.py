"""Builds the kernels that start, advance and read out every lane of one system."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from nipahsa import limits
from nipahsa.engine import driver
from nipahsa.engine.codegen import Kernels
from nipahsa.engine.driver import Row
from nipahsa.engine.events import Events, any_of, negated
from nipahsa.engine.methods import Method, Step
from nipahsa.engine.program import Routine, Workspace
from nipahsa.engine.roots import with_safe_roots, without_infinite_slopes
from nipahsa.engine.switches import BRANCHES, SEGMENT_TIME, within_segment
from nipahsa.engine.system import Status, System
from nipahsa.formulas.calculus import magnitudes, tangent
from nipahsa.formulas.graph import (
    INFINITY,
    ONE,
    STAIRS,
    TIME,
    ZERO,
    Expr,
    Operand,
    apply,
    dependents,
    names_in,
    number,
    ordered,
    substitute,
    symbol,
    total,
    where,
)

_SHARED = {row: symbol(f"@{row.name}") for row in Row} | {Row.TIME: TIME, Row.SEGMENT: SEGMENT_TIME}
STOP, HORIZON, RTOL, DEEP = (_SHARED[row] for row in (Row.STOP, Row.HORIZON, Row.RTOL, Row.DEEP))
NEW_RUN, NEW_SEGMENT, SIGNAL = (_SHARED[row] for row in (Row.NEW_RUN, Row.NEW_SEGMENT, Row.SIGNAL))

# Errors are relative until a state falls below this share of its largest value so far. If it later climbs
# back, as between two waves, the run is repeated "deep", with relative errors all the way down.
FLOOR, DEEP_FLOOR = 1e-6, 1e-250
# A peak counts as located once it lies within this share of a step from one of the step's ends.
NEAR_END = 0.002
# A stiff run stays with the explicit method if that can finish in this many more steps.
STIFF_STEPS = 1500


# Unlike the model's own min and max, these are one instruction and give `b` if either is NaN.
def least(a: Expr, b: Operand) -> Expr:
    return where(a < b, a, b)


def most(a: Expr, b: Operand) -> Expr:
    return where(a > b, a, b)


class Machine:
    """Kernels for the driver, which writes `constants`, and then the initial states, into consecutive rows."""

    def __init__(self, system: System, constants: Sequence[Expr]) -> None:
        self.workspace = Workspace()
        self.workspace.place(_SHARED.values())
        self._input_row = self.workspace.place([*constants, *system.states])

    def _compile(self, restart: Routine, step: Routine, traces: Sequence[Expr], results: Sequence[Expr]) -> None:
        trace, finish, rows = Routine(self.workspace), Routine(self.workspace), [self._input_row]
        for routine, values in ((trace, traces), (finish, results)):
            rows.append(len(self.workspace.index))
            routine.keep(values)
        self._kernels = Kernels({"restart": restart, "step": step, "trace": trace, "finish": finish}, driver.LANES)
        self.stack_bytes = self._kernels.stack_bytes
        self.addresses = np.array(list(self._kernels.address.values()), dtype=np.int64)
        self.first_rows = np.array(rows, dtype=np.int64)


class Stepper(Machine):
    """The compiled kernels for a system and a method."""

    def __init__(self, system: System, constants: Sequence[Expr], method: Method) -> None:
        super().__init__(system, constants)
        space, size = self.workspace, len(system.states)
        self._slope, self._floor, self._sunk = (space.rows(size) for _ in range(3))
        self._h, self._cap, self._last_error, self._steps, self._stiffness = space.rows(5)
        self._level, self._rise, self._peak, self._peak_time = (space.rows(len(system.peaks)) for _ in range(4))
        self._lowest = dict(zip(system.counts, space.rows(len(system.counts)), strict=True))
        floors = dict(zip(system.states, self._floor, strict=True))
        parts: dict[str, Any] = {
            key: tuple(with_safe_roots(getattr(system, key), floors)) for key in ("rates", "finals", "peaks", "traces")
        }
        self._system = system = replace(system, **parts)
        self._rates = within_segment(system.rates, system.states)
        motion = dict(zip(system.states, self._slope, strict=True)) | {TIME: ONE}
        self._watched = within_segment([*system.peaks, *tangent(system.peaks, motion)], system.states)
        # Data are looked up once a segment, and not at every stage.
        changing = dependents([*self._rates, *self._watched], [TIME, *system.states])
        looked_up = [n for n in ordered([*self._rates, *self._watched]) if n.op == "lookup" and n not in changing]
        self._data = dict(zip(looked_up, space.rows(len(looked_up)), strict=True))
        self._rates, self._watched = (substitute(part, self._data) for part in (self._rates, self._watched))
        self._events = Events(system.events, space, motion)
        results = [*system.finals, *self._peak, *self._peak_time, self._first_negative(floors)]
        self._compile(self._restart(), self._step(method), system.traces, results)

    def _first_negative(self, floors: dict[Expr, Expr]) -> Expr:
        """The place in `counts` of a state that has been below zero by more than its error, or else -1."""
        rounding = 1e-13 * reduce(most, (most(abs(y), floors[y] / FLOOR) for y in self._lowest), ZERO)
        found = number(-1)
        for k, (state, lowest) in reversed(list(enumerate(self._lowest.items()))):
            found = where(lowest < -(floors[state] + rounding), k, found)
        return found

    def _restart(self) -> Routine:
        """Begin a run, or the segment after a switch. Lanes in mid-flight are left as they are.

        Where an event happens, the lane stays marked, and the driver calls again.
        """
        routine, states = Routine(self.workspace), self._system.states
        assign = routine.assign_where
        smallest = reduce(least, (where(abs(y) > 0, abs(y), 1) for y in states), ONE)
        floors = [FLOOR * where(abs(y) > 0, abs(y), FLOOR * smallest) for y in states]
        first = {self._h: 1e-4 * HORIZON, self._cap: INFINITY, self._last_error: ONE}
        first |= dict.fromkeys(
            [self._steps, self._stiffness, *self._sunk, *self._peak_time, *self._lowest.values()], ZERO
        )
        assign(
            NEW_RUN,
            first | dict.fromkeys(self._peak, -INFINITY) | dict(zip(self._floor, floors, strict=True)),
        )
        assign(NEW_RUN, self._events.begin())
        # Events that set each other off without end use up the steps, and so fail the run.
        again = self._events.happen(assign, NEW_SEGMENT & (self._steps < limits.STEPS + 1))
        settled = NEW_SEGMENT & negated(again)
        assign(again, {self._steps: self._steps + 1})
        assign(settled, {row: node for node, row in self._data.items()})
        assign(settled, {lowest: least(y, lowest) for y, lowest in self._lowest.items()})
        assign(settled, dict(zip(self._slope, self._rates, strict=True)))
        assign(settled, dict(zip([*self._level, *self._rise], self._watched, strict=True)) | self._events.watch())
        for level, peak, time in zip(self._level, self._peak, self._peak_time, strict=True):
            assign(settled, {peak: apply("max", peak, level), time: where(level > peak, TIME, time)})
        routine.assign([NEW_RUN, NEW_SEGMENT], [ZERO, again])
        return routine

    def _step(self, method: Method) -> Routine:
        """Attempt one step in every lane, keep it where it is good, and choose the next."""
        routine, states = Routine(self.workspace), self._system.states
        h = least(least(self._h, self._cap), STOP - TIME)
        step = method(routine, states, self._rates, self._slope, h)
        weights = routine.settle(self._error_weights(step, h))
        square_error = where(step.unsafe, 1e6, _square_norm(step.error, weights))
        accurate = square_error < 1
        lands = negated(h < STOP - TIME)
        end = where(lands, STOP, TIME + h)
        at_end = dict(zip([TIME, *states, *self._slope], [end, *step.state, *step.slope], strict=True))
        new, cap = self._follow_peaks(step, h, at_end)
        watched, turned, sooner = self._events.crossings(at_end, h, (1e-4 * RTOL + 4e-15) * HORIZON)
        cap = cap if sooner is INFINITY else least(sooner, cap)
        accepted = accurate & negated(cap < h)
        floors, rebound = self._follow_floors(step)
        new |= floors | watched | at_end | ({} if turned is ZERO else {NEW_SEGMENT: turned})

        # A PI controller (Gustafsson 1991) whose exponents, -3/16 and 1/16, need only square roots.
        eighth = reduce(lambda x, _: apply("sqrt", x), range(4), square_error)
        sixteenth = apply("sqrt", eighth)
        factor = least(most(0.9 * where(accurate, self._last_error, 1) / (eighth * sixteenth), 0.2), 10)
        next_h = where(accurate & (h < self._h), most(h * factor, self._h), h * factor)
        # Error control sees only where it samples, and smooth forcing can start from a state at rest.
        next_h = least(next_h, HORIZON * (0.005 if "t" in names_in(self._rates) else 0.1))
        new[self._last_error] = most(sixteenth, 0.7)

        stiff = ZERO
        if step.probe:
            moved, bent = (_square_norm(change, weights) for change in step.probe)
            new[self._stiffness] = 0.9 * self._stiffness + (h * h * bent > 2 * moved)
            stiff = (self._stiffness > 7) & (STIFF_STEPS * next_h < HORIZON - TIME)
        collapse = where(square_error < INFINITY, Status.STEP_TOO_SMALL, Status.NOT_FINITE)
        signal = where(accepted & (lands if turned is ZERO else lands | turned), driver.LANDED, driver.RUNNING)
        signal = where(next_h < 4e-16 * TIME + 1e-30 * HORIZON, collapse, signal)
        signal = where(self._steps > limits.STEPS, Status.TOO_MANY_STEPS, signal)
        signal = where(stiff, driver.STIFF, where(accepted & rebound, driver.REBOUND, signal))

        always = {self._h: next_h, self._cap: where(accurate, cap, INFINITY), self._steps: self._steps + 1}
        always[SIGNAL] = signal
        reached = dict(zip(states, step.state, strict=True))
        new |= {lowest: least(reached[y], lowest) for y, lowest in self._lowest.items()}
        routine.assign([*new, *always], [*(where(accepted, v, row) for row, v in new.items()), *always.values()])
        return routine

    def _error_weights(self, step: Step, h: Expr) -> list[Expr]:
        """One over the error allowed in each state."""
        allowed = []
        switches = (
            self._system.events or self._data or any(node.op in BRANCHES | STAIRS for node in ordered(self._rates))
        )
        for old, new, slope, floor in zip(self._system.states, step.state, step.slope, self._floor, strict=True):
            allowed.append(RTOL * (most(abs(old), abs(new)) + floor))
            if switches:
                # No step can beat what a state moves within the rounding of time. That matters just as it is
                # switched on from zero. Later the allowance is capped, or it would let a run through a pole.
                later = least(abs(slope) * (2e-16 * TIME), floor)
                allowed[-1] += where(apply("eq", old, 0), abs(slope) * (1e-13 * HORIZON), later)
        # In 1 + tanh(t - 50), far from 50, all that is left of the sum is rounding, which no step can follow.
        rounded = dependents(self._rates, (n for n in ordered(self._rates) if n.op in ("tanh", "exp")))
        for k, (rate, size) in enumerate(zip(self._rates, magnitudes(self._rates), strict=True)):
            if rate in rounded and step.rough_slope:
                (damping,) = without_infinite_slopes(tangent([rate], {self._system.states[k]: ONE}))
                allowed[k] += 2e-15 * size * h / (1 + h * abs(damping))
        for state, companion in self._system.companions:
            allowed[state] += allowed[companion]
        return [1 / error for error in allowed]

    def _follow_floors(self, step: Step) -> tuple[dict[Expr, Expr], Expr]:
        new, rebounds = {}, []
        for old, state, floor, sunk in zip(self._system.states, step.state, self._floor, self._sunk, strict=True):
            size = abs(state)
            above = size > floor
            new[floor] = where(DEEP, where(above, DEEP_FLOOR, floor), most(FLOOR * size, floor))
            new[sunk] = where(size < least(abs(old), 0.1 * floor), 1, sunk)
            rebounds.append(above & sunk)
        return new, any_of(rebounds) & negated(DEEP)

    def _follow_peaks(self, step: Step, h: Expr, at_end: dict[Expr, Expr]) -> tuple[dict[Expr, Expr], Expr]:
        """The records after this step, and the shorter step to take instead if a record lies inside it.

        A cubic through the two ends only proposes the time. The solver then lands there, so a peak is as
        accurate as the solution itself.
        """
        end, watched = at_end[TIME], substitute(self._watched, at_end)
        new = dict(zip([*self._level, *self._rise], watched, strict=True))
        cap = INFINITY
        for level, rise, peak, time in zip(self._level, self._rise, self._peak, self._peak_time, strict=True):
            gain, first, last = new[level] - level, h * rise, h * new[rise]
            cubic, square = first + last - 2 * gain, 3 * gain - 2 * first - last
            share = first / (apply("sqrt", square * square - 3 * cubic * first) - square)
            top = level + share * (first + share * (square + share * cubic))
            inside = (first > 0) & (last < 0) & (share < 1)
            if step.rough_slope:
                unlocated, shorter = share * h > 1e-6 * end, 0.9 * share * h
            else:
                unlocated, shorter = abs(share - 0.5) < 0.5 - NEAR_END, share * h
            worthwhile = (top - peak > 1e-13 * abs(peak)) & (h > 1e-9 * HORIZON)
            cap = least(where(inside & unlocated & worthwhile, shorter, INFINITY), cap)
            # Around a peak, heights are equal to rounding long before times are.
            best = where(inside, top, new[level])
            record = best > where(inside, peak - 1e-15 * abs(peak), peak)
            new[peak] = apply("max", peak, best)
            new[time] = where(record, where(inside, TIME + share * h, end), time)
        return new, cap


def _square_norm(vector: Sequence[Expr], weights: Sequence[Expr]) -> Expr:
    """A sum and not a mean, so that one small compartment among many is still accurate."""
    return total((x * weight) ** 2 for x, weight in zip(vector, weights, strict=True))
