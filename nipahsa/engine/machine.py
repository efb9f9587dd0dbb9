"""What all kernels share: the driver's rows, and for differential equations the start of a run or a segment."""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from nipahsa import limits
from nipahsa.engine.codegen import Kernels
from nipahsa.engine.driver import Row
from nipahsa.engine.events import Events, any_of, negated
from nipahsa.engine.processor import lanes_for
from nipahsa.engine.program import Routine, Workspace
from nipahsa.engine.roots import with_safe_roots
from nipahsa.engine.switches import SEGMENT_TIME
from nipahsa.engine.system import System
from nipahsa.formulas.graph import (
    INFINITY,
    ONE,
    TIME,
    ZERO,
    Expr,
    Operand,
    apply,
    dependents,
    number,
    ordered,
    substitute,
    symbol,
    where,
)

_SHARED = {row: symbol(f"@{row.name}") for row in Row} | {Row.TIME: TIME, Row.SEGMENT: SEGMENT_TIME}
STOP, HORIZON, RTOL, DEEP = (_SHARED[row] for row in (Row.STOP, Row.HORIZON, Row.RTOL, Row.DEEP))
NEW_RUN, NEW_SEGMENT, SIGNAL = (_SHARED[row] for row in (Row.NEW_RUN, Row.NEW_SEGMENT, Row.SIGNAL))

# Errors are relative until a state falls below this share of its largest value so far. If it later climbs
# back, as between two waves, the run is repeated "deep", with relative errors all the way down.
FLOOR, DEEP_FLOOR = 1e-6, 1e-250


# Unlike the model's own min and max, these are one instruction and give `b` if either is NaN.
def least(a: Expr, b: Operand) -> Expr:
    return where(a < b, a, b)


def most(a: Expr, b: Operand) -> Expr:
    return where(a > b, a, b)


class Machine:
    """Kernels for the driver, which writes `constants`, and then the initial states, into consecutive rows."""

    def __init__(self, system: System, constants: Sequence[Expr]) -> None:
        self.workspace, self._states = Workspace(), system.states
        self.workspace.place(_SHARED.values())
        self.dense = 0, 0  # where a step leaves its start and then each trace's polynomial, and their order
        self._input_row = self.workspace.place([*constants, *system.states])

    def _compile(self, restart: Routine, step: Routine, traces: Sequence[Expr], results: Sequence[Expr]) -> None:
        trace, finish, rows = Routine(self.workspace), Routine(self.workspace), [self._input_row]
        for routine, values in ((trace, traces), (finish, results)):
            rows.append(len(self.workspace.index))
            routine.keep(values)
        self.lanes = lanes_for(len(self._states))
        self._kernels = Kernels({"restart": restart, "step": step, "trace": trace, "finish": finish}, self.lanes)
        self.stack_bytes = self._kernels.stack_bytes
        self.addresses = np.array(list(self._kernels.address.values()), dtype=np.int64)
        self.first_rows = np.array([*rows, *self.dense], dtype=np.int64)


class Integrator(Machine):
    """A method adds its step, and what it needs at the start of a segment."""

    def __init__(self, system: System, constants: Sequence[Expr]) -> None:
        super().__init__(system, constants)
        space, size = self.workspace, len(system.states)
        self._floor, self._sunk = (space.rows(size) for _ in range(2))
        self._h, self._steps, self._stiffness = space.rows(3)
        self._peak, self._peak_time = (space.rows(len(system.peaks)) for _ in range(2))
        self._lowest = dict(zip(system.counts, space.rows(len(system.counts)), strict=True))
        self._floors = dict(zip(system.states, self._floor, strict=True))
        self._system = system

    def _look_up_once(self, roots: Sequence[Expr]) -> list[Expr]:
        """Data are looked up once a segment, and not at every step."""
        changing = dependents(roots, [TIME, *self._system.states])
        looked_up = [node for node in ordered(roots) if node.op == "lookup" and node not in changing]
        self._data = dict(zip(looked_up, self.workspace.rows(len(looked_up)), strict=True))
        return substitute(roots, self._data)

    def _results(self) -> list[Expr]:
        finals = with_safe_roots(self._system.finals, self._floors)
        return [*finals, *self._peak, *self._peak_time, self._first_negative()]

    def _first_negative(self) -> Expr:
        """The place in `counts` of a state that has been below zero by more than its error, or else -1."""
        rounding = 1e-13 * reduce(most, (most(abs(y), self._floors[y] / FLOOR) for y in self._lowest), ZERO)
        found = number(-1)
        for k, (state, lowest) in reversed(list(enumerate(self._lowest.items()))):
            found = where(lowest < -(self._floors[state] + rounding), k, found)
        return found

    def _restart(
        self, events: Events, first: dict[Expr, Expr], levels: Sequence[Expr], *then: dict[Expr, Expr]
    ) -> Routine:
        """Begin a run with the rows `first`, or the segment after a switch. Lanes in mid-flight are left as they are.

        Where an event happens, the lane stays marked, and the driver calls again. Once none does, `then` is assigned.
        """
        routine, states = Routine(self.workspace), self._system.states
        assign = routine.assign_where
        smallest = reduce(least, (where(abs(y) > 0, abs(y), 1) for y in states), ONE)
        first = first | {
            floor: FLOOR * where(abs(y) > 0, abs(y), FLOOR * smallest) for y, floor in self._floors.items()
        }
        zeros = [self._steps, self._stiffness, *self._sunk, *self._peak_time, *self._lowest.values()]
        first |= dict.fromkeys(zeros, ZERO) | dict.fromkeys(self._peak, -INFINITY) | {self._h: 1e-4 * HORIZON}
        assign(NEW_RUN, first | events.begin())
        # Events that set each other off without end use up the steps, and so fail the run.
        again = events.happen(assign, NEW_SEGMENT & (self._steps < limits.STEPS + 1))
        settled = NEW_SEGMENT & negated(again)
        assign(again, {self._steps: self._steps + 1})
        assign(settled, {row: node for node, row in self._data.items()})
        assign(settled, {lowest: least(y, lowest) for y, lowest in self._lowest.items()})
        for rows in then:
            assign(settled, rows)
        for level, peak, time in zip(levels, self._peak, self._peak_time, strict=True):
            assign(settled, {peak: apply("max", peak, level), time: where(level > peak, TIME, time)})
        routine.assign([NEW_RUN, NEW_SEGMENT], [ZERO, again])
        return routine

    def _follow_floors(self, reached: Sequence[Expr]) -> tuple[dict[Expr, Expr], Expr]:
        """The floors and lowest values after a step, and whether a state has climbed back from below its floor."""
        new, rebounds = {}, []
        for old, state, floor, sunk in zip(self._system.states, reached, self._floor, self._sunk, strict=True):
            size = abs(state)
            above = size > floor
            new[floor] = where(DEEP, where(above, DEEP_FLOOR, floor), most(FLOOR * size, floor))
            new[sunk] = where(size < least(abs(old), 0.1 * floor), 1, sunk)
            rebounds.append(above & sunk)
            if old in self._lowest:
                new[self._lowest[old]] = least(state, self._lowest[old])
        return new, any_of(rebounds) & negated(DEEP)
