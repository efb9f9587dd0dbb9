"""Straight-line programs over a workspace: a table with a row for each quantity and a column for each run."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from nipahsa.formulas.graph import Array, Expr, ordered, substitute, symbol, where

# Up to this many operations, code is repeated in place so that values stay in registers. Past it the
# compile time would show, so the code stands once and is called.
INLINE_OPERATIONS = 400


class Workspace:
    """Gives each symbol its row."""

    def __init__(self) -> None:
        self.index: dict[Expr, int] = {}

    def place(self, symbols: Iterable[Expr]) -> int:
        """Put symbols in consecutive rows, and return the first."""
        first = len(self.index)
        for name in symbols:
            self.index[name] = len(self.index)
        return first

    def rows(self, count: int) -> list[Expr]:
        fresh = [symbol(f"#{len(self.index) + k}") for k in range(count)]
        self.place(fresh)
        return fresh

    def allocate(self, lanes: int) -> Array:
        """Zeroed memory that starts on a cache line."""
        size = len(self.index) * lanes
        memory = np.zeros(size + 8)
        start = -memory.ctypes.data % 64 // 8
        return memory[start : start + size].reshape(-1, lanes)


@dataclass(eq=False)
class Loop:
    """Calls `body` for as long as the row `going` is not 0 in some lane, but at `most` so often."""

    body: Routine
    going: Expr
    most: int


@dataclass(eq=False)
class Routine:
    """Statements in order: simultaneous assignments, calls, loops, and tables of row updates.

    Each line (d, a, b, c) of a table means row d = row a - row b * row c.
    """

    workspace: Workspace
    statements: list[dict[Expr, Expr] | Routine | Loop | Array] = field(default_factory=list)
    first: Sequence[Expr] = ()  # parts of the first statement, in the order in which to compute them

    def assign(self, targets: Iterable[Expr], values: Iterable[Expr]) -> None:
        self.statements.append(dict(zip(targets, values, strict=True)))

    def assign_where(self, condition: Expr, new: Mapping[Expr, Expr]) -> None:
        self.assign(new, (where(condition, value, row) for row, value in new.items()))

    def keep(self, values: Sequence[Expr]) -> list[Expr]:
        """Compute values now, into rows of their own."""
        rows = self.workspace.rows(len(values))
        self.assign(rows, values)
        return rows

    def settle(self, values: Sequence[Expr]) -> Sequence[Expr]:
        """Values that several statements need: kept in rows, unless the routine is one inlined expression."""
        if not self.statements:
            return values
        kept = iter(self.keep([value for value in values if value.args]))
        return [next(kept) if value.args else value for value in values]

    def function(self, arguments: Sequence[Expr], results: Sequence[Expr]) -> Callable[[Sequence[Expr]], list[Expr]]:
        """A function that this routine can apply many times."""
        if len(ordered(results)) <= INLINE_OPERATIONS:
            return lambda values: substitute(results, dict(zip(arguments, values, strict=True)))
        slots = self.workspace.rows(len(arguments))
        body = Routine(self.workspace)
        returned = body.keep(substitute(results, dict(zip(arguments, slots, strict=True))))

        def call(values: Sequence[Expr]) -> list[Expr]:
            self.assign(slots, values)
            self.statements.append(body)
            return self.keep(returned)

        return call
