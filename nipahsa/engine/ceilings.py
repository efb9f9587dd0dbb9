"""Upper bounds on rates over a stretch of time, as expressions that a kernel can compute."""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from nipahsa.formulas.graph import INFINITY, ONE, TIME, Expr, apply, dependents, number, ordered, where
from nipahsa.formulas.lookups import TABLES

Bounds = tuple[Expr, Expr]
_INCREASING = frozenset({"add", "exp", "tanh", "atan", "floor", "min", "max"})


def ceilings(roots: Sequence[Expr], end: Expr) -> list[Expr]:
    """From now to `end`, while no state changes."""
    moving, known = dependents(roots, [TIME]), {TIME: (TIME, end)}
    for node in ordered(roots):
        if node.args and node in moving:
            known[node] = _bounds(node, *(known.get(arg, (arg, arg)) for arg in node.args))
    return [known[root][1] if root in known else root for root in roots]


def _hull(*values: Expr) -> Bounds:
    low, high = (reduce(lambda a, b, op=op: apply(op, a, b), dict.fromkeys(values)) for op in ("min", "max"))  # type: ignore[misc]
    return low, high


def _truth(bounds: Bounds) -> Bounds:
    """Whether it is surely not 0, and whether it may be."""
    low, high = bounds
    return (low > 0) | (high < 0), (low < 0) | (high > 0)


def _bounds(node: Expr, *args: Bounds) -> Bounds:
    op, (low, high), last = node.op, args[0], args[-1]
    if op in _INCREASING:
        return apply(op, *(arg[0] for arg in args)), apply(op, *(arg[1] for arg in args))
    if op in ("log", "sqrt"):
        return apply(op, apply("max", low, 0)), apply(op, high)
    if op in ("and", "or"):
        (a, b), (c, d) = map(_truth, args)
        return apply(op, a, c), apply(op, b, d)
    if op in ("neg", "not"):
        low, high = _truth(args[0]) if op == "not" else args[0]
        return apply(op, high), apply(op, low)
    if op in ("sub", "lt", "le"):
        return _hull(apply(op, low, last[1]), apply(op, high, last[0]))
    if op == "eq":
        return number(0), ONE
    if op == "where":
        return _hull(*(where(test, args[1][end], last[end]) for test in _truth(args[0]) for end in (0, 1)))
    if op == "lookup":
        values = TABLES[int(low.value)][1]
        return number(np.nanmin(values)), number(np.nanmax(values))
    if op in ("sin", "cos"):
        start, end = (x / (2 * math.pi) - 0.25 * (op == "sin") for x in (low, high))
        least, most = _hull(apply(op, low), apply(op, high))
        return where(apply("floor", end - 0.5) < start - 0.5, least, -1), where(apply("floor", end) < start, most, 1)
    if op == "mul":
        return _hull(*(a * b for a in (low, high) for b in last))
    # What remains is monotone on each side of zero.
    nearest = apply("min", apply("max", low, 0), high)
    if op == "abs":
        return _hull(abs(low), abs(high), abs(nearest))
    least, most = _hull(*(apply(op, a, b) for a in (low, high, nearest) for b in last))
    pole = (last[0] < 0) & (last[1] > 0) if op == "div" else apply("eq", nearest, 0) & (last[0] < 0)
    return where(pole, -INFINITY, least), where(pole, INFINITY, most)
