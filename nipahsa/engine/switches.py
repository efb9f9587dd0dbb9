"""The times at which a `where`, `min`, `max` or `abs` of time changes branch.

The solver stops at each, so between two of them the equations are smooth and no pulse is missed.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from nipahsa import limits
from nipahsa.engine.intervals import enclose
from nipahsa.formulas.calculus import tangent
from nipahsa.formulas.graph import (
    COMPARISONS,
    ONE,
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

SEGMENT_TIME = symbol("@segment")
BRANCHES = COMPARISONS | {"min", "max", "abs"}
_HALVINGS = 52


def timed(roots: Sequence[Expr], states: Sequence[Expr], ops: frozenset[str]) -> list[Expr]:
    """The nodes of these kinds that depend on time and on no state."""
    on_time_alone = dependents(roots, [TIME]) - dependents(roots, states)
    return [node for node in ordered(roots) if node.op in ops and node in on_time_alone]


def within_segment(roots: Sequence[Expr], states: Sequence[Expr]) -> list[Expr]:
    """Decide tests of time at the middle of the current segment, so that its two ends take its branch."""
    tests = timed(roots, states, COMPARISONS)
    return substitute(roots, dict(zip(tests, substitute(tests, {TIME: SEGMENT_TIME}), strict=True)))


def gap(branch: Expr) -> Expr:
    """The quantity whose sign decides a branch."""
    return branch.args[0] - (branch.args[1] if len(branch.args) > 1 else ZERO)


class Switches:
    """Finds the switching times of each run."""

    def __init__(self, roots: Sequence[Expr], states: Sequence[Expr], event_times: Sequence[Expr]) -> None:
        known = list(event_times)
        self._searched: list[tuple[Expr, Expr | None]] = []
        for difference in dict.fromkeys(map(gap, timed(roots, states, BRANCHES))):
            (slope,) = tangent([difference], {TIME: ONE})
            continuous = not timed([difference], (), COMPARISONS)
            if continuous and "t" not in names_in([slope]):
                known.append(-substitute([difference], {TIME: ZERO})[0] / slope)
            else:
                self._searched.append((difference, slope if continuous else None))
        self._known = Evaluator(dict.fromkeys(known))

    def times(self, values: Mapping[str, Any], count: int, horizon: float) -> Array:
        """A sorted row for each run, ending with at least one infinity."""
        columns = [self._known.matrix(values, count).T, np.full((count, 1), np.inf)]
        for difference, slope in self._searched:
            inputs = {name: values[name] for name in names_in([difference]) if name != "t"}
            if all(np.ndim(value) == 0 for value in inputs.values()):
                shared = _shared_roots(difference, slope, tuple(inputs.items()), horizon)
                columns.append(np.repeat(shared, count, axis=0))
            else:
                columns.append(_roots(difference, slope, inputs, count, horizon))
        times = np.hstack(columns)
        return np.sort(np.where(times > 0, times, np.inf), axis=1)


@lru_cache(maxsize=1024)
def _shared_roots(difference: Expr, slope: Expr | None, inputs: tuple, horizon: float) -> Array:
    return _roots(difference, slope, dict(inputs), 1, horizon)


def _roots(difference: Expr, slope: Expr | None, inputs: Mapping[str, Any], count: int, horizon: float) -> Array:
    """Halve the horizon again and again, keeping the pieces in which the sign may change."""
    run, start, end = np.arange(count), np.zeros(count), np.full(count, horizon)
    value_at = Evaluator([difference])
    for _ in range(_HALVINGS):
        middle = (start + end) / 2
        run, start, end = np.repeat(run, 2), np.c_[start, middle].ravel(), np.c_[middle, end].ravel()
        values = {name: np.broadcast_to(value, count)[run] for name, value in inputs.items()}
        ranges = {name: (value, value) for name, value in values.items()} | {"t": (start, end)}
        low, high = enclose(difference, ranges)
        keep = (low <= 0) & (high >= 0) & (low < high) & (start < end)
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
