"""Poisson numbers in every lane at once."""

import math

from nipahsa.engine.bits import exponential
from nipahsa.engine.program import Loop, Routine, Workspace
from nipahsa.formulas.graph import ONE, ZERO, Expr, apply, where

_LARGE = 40


class Poisson:
    """Small means are inverted term by term. Large ones take the Cornish-Fisher expansion of a normal number."""

    def __init__(self, space: Workspace) -> None:
        self._inputs = mean, u, v = space.rows(3)
        self._count, term, left, going = count, *_ = space.rows(4)
        small, next_term = mean < _LARGE, term * mean / (count + 1)
        normal = apply("sqrt", 2 * exponential(u)) * apply("cos", 2 * math.pi * v)
        root, square = apply("sqrt", mean), normal * normal
        large = apply("floor", mean + root * normal + 1 / 3 + square / 6 - normal * (2 + square) / (72 * root))
        self._body, turn = Routine(space), Routine(space)
        none = apply("exp", -mean)
        self._body.assign(
            [count, term, left, going], [where(small, ZERO, apply("max", large, 0)), none, u - none, small & (u > none)]
        )
        turn.assign(
            [count, term, left, going],
            [count + where(going, ONE, ZERO), next_term, left - next_term, going & (left > next_term)],
        )
        self._body.statements.append(Loop(turn, going, 4 * _LARGE))

    def draw(self, routine: Routine, mean: Expr, first: Expr, second: Expr) -> Expr:
        """From two uniform numbers."""
        routine.assign(self._inputs, [mean, first, second])
        routine.statements.append(self._body)
        return routine.keep([self._count])[0]
