"""Sparse Gaussian elimination, planned once from a matrix's pattern and run on every lane.

Lanes cannot each choose their own pivots, so the diagonal is used. A poor pivot spoils the step's error
estimate, and the shorter step that follows makes the diagonal dominant.
"""

from collections.abc import Sequence

import numpy as np

from nipahsa import limits
from nipahsa.engine.program import INLINE_OPERATIONS, Routine
from nipahsa.formulas.calculus import Entries
from nipahsa.formulas.graph import ONE, ZERO, Expr, where

Update = tuple[int, int, int, int]


class Factorisation:
    """Adds the factoring of `matrix` to a routine, and then each `solve` with it."""

    def __init__(self, routine: Routine, matrix: Entries, size: int) -> None:
        self._routine, self._size = routine, size
        # Cells: the unknowns, a zero, then the matrix with its fill.
        self._cell = {position: size + 1 + k for k, position in enumerate(matrix)}
        pivots = self._plan(matrix)
        fill = [ZERO] * (len(self._cell) - len(matrix))
        self._values = [*[ZERO] * (size + 1), *matrix.values(), *fill]
        self._inline = sum(len(updates) for _, updates in pivots) + len(self._solving) <= INLINE_OPERATIONS
        if not self._inline:
            self._values = routine.keep(self._values)
        self.determinant_sign = ONE
        for pivot, updates in pivots:
            self._set([pivot], [-1 / self._values[pivot]])
            self._run(updates)
            sign = self.determinant_sign
            self.determinant_sign = where(self._values[pivot] > 0, -sign, sign)

    def _plan(self, matrix: Entries) -> list[tuple[int, list[Update]]]:
        """Pivots in Markowitz order, each with the updates that follow its inversion."""
        cell, zero = self._cell, self._size
        right: dict[int, set[int]] = {k: set() for k in range(self._size)}
        below: dict[int, set[int]] = {k: set() for k in range(self._size)}
        for i, j in matrix:
            if i != j:
                right[i].add(j)
                below[j].add(i)
        pivots, forward, backward, work = [], [], [], 0
        while right:
            k = min(right, key=lambda k: len(right[k]) * len(below[k]))
            columns, rows = sorted(right.pop(k)), sorted(below.pop(k))
            work += len(rows) * len(columns)
            limits.check(work, limits.ELIMINATION_STEPS, "The model is stiff, and too large for the implicit solver")
            updates = [(cell[k, j], zero, cell[k, j], cell[k, k]) for j in columns]
            for i in rows:
                for j in columns:
                    target = cell.setdefault((i, j), zero + 1 + len(cell))
                    updates.append((target, target, cell[i, k], cell[k, j]))
                right[i] = right[i].union(columns) - {i, k}
            for j in columns:
                below[j] = below[j].union(rows) - {j, k}
            pivots.append((cell[k, k], updates))
            forward += [(k, zero, k, cell[k, k]), *((i, i, cell[i, k], k) for i in rows)]
            backward += [(k, k, cell[k, j], j) for j in columns]
        self._solving = forward + backward[::-1]
        return pivots

    def _set(self, cells: Sequence[int], values: Sequence[Expr]) -> None:
        if self._inline:
            for cell, value in zip(cells, values, strict=True):
                self._values[cell] = value
        else:
            self._routine.assign([self._values[cell] for cell in cells], values)

    def _run(self, updates: list[Update]) -> None:
        values = self._values
        if self._inline:
            for target, a, b, c in updates:
                values[target] = values[a] - values[b] * values[c]
        else:
            first = self._routine.workspace.index[values[0]]
            self._routine.statements.append(np.array(updates, dtype=np.int32) + np.int32(first))

    def solve(self, right_side: Sequence[Expr]) -> list[Expr]:
        self._set(range(self._size), right_side)
        self._run(self._solving)
        unknowns = self._values[: self._size]
        return unknowns if self._inline else self._routine.keep(unknowns)
