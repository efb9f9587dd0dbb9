"""Interval arithmetic: bounds on an expression while time ranges over an interval."""

from collections.abc import Mapping
from functools import reduce
from typing import Any

import numpy as np

from nipahsa.formulas.graph import OPERATIONS, Expr, ordered
from nipahsa.formulas.lookups import TABLES, piece

Bounds = tuple[Any, Any]
_INCREASING = frozenset({"add", "exp", "log", "sqrt", "tanh", "atan", "floor", "min", "max", "and", "or"})


def enclose(root: Expr, symbols: Mapping[str, Bounds]) -> Bounds:
    """Bounds that hold to rounding. Both are NaN where the expression is nowhere defined."""
    known: dict[Expr, Bounds] = {}
    with np.errstate(all="ignore"):
        for node in ordered([root]):
            if node.args:
                known[node] = _apply(node.op, *(known[arg] for arg in node.args))
            else:
                known[node] = symbols[node.name] if node.name else (np.float64(node.value),) * 2
    return known[root]


def _hull(*values: Any) -> Bounds:
    return reduce(np.fmin, values), reduce(np.fmax, values)


def _apply(op: str, *args: Bounds) -> Bounds:
    function = OPERATIONS[op]
    (low, high), last = args[0], args[-1]
    if op == "lookup":
        values, first, final = TABLES[int(low)][1], piece(low, last[0]), piece(low, last[1])
        # Within one piece or two, exactly. That is all that halving needs.
        least, most = _hull(values[first], values[final])
        return np.where(final - first < 2, least, np.nanmin(values)), np.where(
            final - first < 2, most, np.nanmax(values)
        )
    if op in ("log", "sqrt"):
        low = np.where(high >= 0, np.maximum(low, 0), low)
    if op in _INCREASING:
        return function(low, *(a[0] for a in args[1:])), function(high, *(a[1] for a in args[1:]))
    if op in ("neg", "not"):
        return function(high), function(low)
    if op in ("sub", "lt", "le"):
        return _hull(function(low, last[1]), function(high, last[0]))
    if op == "eq":
        possible = (low <= last[1]) & (last[0] <= high)
        return (possible & (low == high) & (last[0] == last[1])) * 1.0, possible * 1.0
    if op == "where":
        return _hull(*(function(test, args[1][end], last[end]) for test in (low, high) for end in (0, 1)))
    if op in ("sin", "cos"):
        shift = 0.25 if op == "sin" else 0.0
        start, end = low / (2 * np.pi) - shift, high / (2 * np.pi) - shift
        least, most = _hull(function(low), function(high))
        trough, crest = np.floor(end - 0.5) >= start - 0.5, np.floor(end) >= start
        return np.where(trough, -1, least), np.where(crest, 1, most)
    # What remains is monotone on each side of zero.
    nearest_zero = np.clip(0, low, high)
    if op == "abs":
        return _hull(abs(low), abs(high), abs(nearest_zero))
    corners = _hull(*(function(a, b) for a in (low, high, nearest_zero) for b in last))
    if op == "mul":
        return corners
    pole = (last[0] <= 0) & (last[1] >= 0) if op == "div" else (nearest_zero == 0) & (last[0] < 0)
    return np.where(pole, -np.inf, corners[0]), np.where(pole, np.inf, corners[1])
