"""The times at which a `where`, `min`, `max`, `abs`, `floor` or a series of data changes branch, or an event is due.

The solver stops at each, so between two of them the equations are smooth and no pulse is missed.
"""

from collections.abc import Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from nipahsa import limits
from nipahsa.engine.intervals import enclose
from nipahsa.formulas.calculus import tangent
from nipahsa.formulas.graph import (
    COMPARISONS,
    JUMPS,
    ONE,
    STAIRS,
    TIME,
    ZERO,
    Array,
    Evaluator,
    Expr,
    dependents,
    names_in,
    ordered,
    substitute,
    symbol,
)
from nipahsa.formulas.lookups import TABLES, piece
from nipahsa.model.events import Event

SEGMENT_TIME = symbol("@segment")
BRANCHES = COMPARISONS | {"min", "max", "abs"}
_HALVINGS = 52


def timed(roots: Sequence[Expr], states: Sequence[Expr], ops: frozenset[str]) -> list[Expr]:
    """The nodes of these kinds that depend on time and on no state."""
    on_time_alone = dependents(roots, [TIME]) - dependents(roots, states)
    return [node for node in ordered(roots) if node.op in ops and node in on_time_alone]


def within_segment(roots: Sequence[Expr], states: Sequence[Expr]) -> list[Expr]:
    """Decide tests of time at the middle of the current segment, so that its two ends take its branch."""
    tests = timed(roots, states, JUMPS)
    return substitute(roots, dict(zip(tests, substitute(tests, {TIME: SEGMENT_TIME}), strict=True)))


def gap(branch: Expr) -> Expr:
    """The quantity whose sign decides a branch."""
    return branch.args[0] - (branch.args[1] if len(branch.args) > 1 else ZERO)


def _line(formula: Expr) -> tuple[Expr, Expr] | None:
    """The value at t = 0 and the slope, if it is a straight line in time."""
    (slope,) = tangent([formula], {TIME: ONE})
    straight = not timed([formula], (), JUMPS) and "t" not in names_in([slope])
    return (substitute([formula], {TIME: ZERO})[0], slope) if straight else None


class Switches:
    """Finds the switching times of each run."""

    def __init__(self, roots: Sequence[Expr], states: Sequence[Expr], events: Sequence[Event] = ()) -> None:
        roots = [*roots, *(event.when for event in events)]
        known = [event.time for event in events if event.every is ZERO and event.when is ZERO]
        self._repeats = [Evaluator([e.time, e.every, e.until]) for e in events if e.every is not ZERO]
        self._searched: list[Expr] = []
        for difference in dict.fromkeys(map(gap, timed(roots, states, BRANCHES))):
            if line := _line(difference):
                known.append(-line[0] / line[1])
            else:
                self._searched.append(difference)
        self._stairs: list[tuple[Array | None, Evaluator]] = []
        # The tables of one series have the same knots, and so the same switches.
        stairs = {(np.asarray(_knots(n), float).tobytes(), n.args[-1]): n for n in timed(roots, states, STAIRS)}
        for node in stairs.values():
            if line := _line(node.args[-1]):
                self._stairs.append((_knots(node), Evaluator(line)))
            else:
                self._searched.append(node)
        self._known = Evaluator(dict.fromkeys(known))

    def _found(self, values: Mapping[str, Any], count: int, horizon: float) -> Iterator[Array]:
        """Arrays with a row for each run, or with one row for all."""
        yield from (np.reshape(time, (-1, 1)) for time in self._known(values))
        for repeat in self._repeats:
            first, every, until = (np.reshape(x, (-1, 1)) for x in repeat(values))
            yield first + every * _whole_numbers(
                np.maximum(-first / every, 0), (np.minimum(until, horizon) - first) / every
            )
        for knots, line in self._stairs:
            start, slope = (np.reshape(x, (-1, 1)) for x in line(values))
            ends = start, start + slope * horizon
            yield ((_whole_numbers(np.minimum(*ends), np.maximum(*ends)) if knots is None else knots) - start) / slope
        for node in self._searched:
            inputs = {name: values[name] for name in names_in([node]) if name != "t"}
            if all(np.ndim(value) == 0 for value in inputs.values()):
                yield _shared_roots(node, tuple(inputs.items()), horizon)
            else:
                yield _roots(node, inputs, count, horizon)

    def regular(self, values: Mapping[str, Any], count: int) -> Array:
        """The runs in which every event that repeats has an interval above 0."""
        return np.all(
            [np.ones(count, bool), *(repeat.matrix(values, count)[1] > 0 for repeat in self._repeats)], axis=0
        )

    def times(self, values: Mapping[str, Any], count: int, horizon: float) -> tuple[Array, Array]:
        """A sorted row for each run, and the times that all runs share. Each ends with at least one infinity."""
        with np.errstate(all="ignore"):
            found = [np.where(times > 0, times, np.inf) for times in self._found(values, count, horizon)]
        own = np.hstack([np.full((count, 1), np.inf), *(times for times in found if len(times) > 1)])
        return np.sort(own, axis=1), np.unique(
            np.concatenate([[np.inf], *(times[0] for times in found if len(times) == 1)])
        )


def _knots(stairs: Expr) -> Array | None:
    return TABLES[int(stairs.args[0].value)][0] if stairs.op == "lookup" else None


def _whole_numbers(low: Array, high: Array) -> Array:
    """For each row, those from `low` to `high`. NaN pads the rows."""
    low, high = np.broadcast_arrays(np.floor(low), high + 1e-9)
    most = np.nan_to_num(high - low, posinf=0, neginf=0).max(initial=0)
    limits.check(most, limits.DATA, "An event or a step function of time repeats too often")
    numbers = low + np.arange(int(most) + 1)
    return np.where(numbers <= high, numbers, np.nan)


@lru_cache(maxsize=1024)
def _shared_roots(node: Expr, inputs: tuple, horizon: float) -> Array:
    return _roots(node, dict(inputs), 1, horizon)


def _roots(node: Expr, inputs: Mapping[str, Any], count: int, horizon: float) -> Array:
    """Halve the horizon again and again, keeping the pieces in which a gap may change sign, or stairs may step."""
    run, start, end = np.arange(count), np.zeros(count), np.full(count, horizon)
    value_at = Evaluator([node])
    slope = None if timed([node], (), JUMPS) else tangent([node], {TIME: ONE})[0]
    for _ in range(_HALVINGS):
        middle = (start + end) / 2
        run, start, end = np.repeat(run, 2), np.c_[start, middle].ravel(), np.c_[middle, end].ravel()
        values = {name: np.broadcast_to(value, count)[run] for name, value in inputs.items()}
        ranges = {name: (value, value) for name, value in values.items()} | {"t": (start, end)}
        if node.op == "lookup":
            low, high = (piece(node.args[0].value, x) for x in enclose(node.args[1], ranges))
        else:
            low, high = enclose(node, ranges)
        keep = (low < high) & (start < end) & (node.op in STAIRS or (low <= 0) & (high >= 0))
        if slope is not None:
            # Bounds overestimate, most of all beside a double root. A monotone piece is judged by its ends.
            least, most = enclose(slope, ranges)
            signs = [np.sign(value_at(values | {"t": time})[0]) for time in (start, end)]
            keep &= ~(((least > 0) | (most < 0)) & (signs[0] == signs[1]))
        run, start, end = run[keep], start[keep], end[keep]
        found = np.bincount(run, minlength=count)
        limits.check(found.max(), limits.SWITCHES, "A condition on time switches too often")
    roots = np.full((count, found.max()), np.inf)
    roots[run, np.arange(len(run)) - np.searchsorted(run, run)] = end
    return roots
