"""sin, cos and exp as plain arithmetic, accurate to a few units in the last place.

LLVM would call the C library once for each lane, which would be most of the cost of a seasonally forced model.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

from nipahsa.formulas.graph import Expr, apply, number, where

POWER_OF_TWO = "power_of_two"  # of a whole number from -1022 to 1023
ROUNDER = 1.5 * 2**52  # adding this to a double leaves its nearest whole number in the lowest bits
# Each constant in pieces so short that their multiples are exact (Cody and Waite 1980).
_PI = (3.1415926218032837, 3.1786509424591713e-08, 1.2246467991473532e-16)
_LOG_TWO = (0.6931471803691238, 1.9082149292705877e-10)


def _nearest_whole(x: Expr) -> Expr:
    return (x + ROUNDER) - ROUNDER


def _remainder(x: Expr, multiple: Expr, pieces: Sequence[float]) -> Expr:
    return reduce(lambda rest, piece: rest - multiple * piece, pieces, x)


def _polynomial(x: Expr, coefficients: Sequence[float]) -> Expr:
    return reduce(lambda value, c: value * x + c, reversed(coefficients), number(0))


def _sine(x: Expr, phase: float) -> Expr:
    """sin(x + phase*pi)."""
    half_turns = _nearest_whole(x * (1 / math.pi) + phase)
    r = _remainder(x, half_turns - phase, _PI)
    value = r * _polynomial(r * r, [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)])
    return where(apply("eq", _nearest_whole(0.5 * half_turns), 0.5 * half_turns), value, -value)


def _exponential(x: Expr) -> Expr:
    x = where(x > 710, 710, where(x < -746, -746, x))  # past these the result is infinity or 0 already
    doublings = _nearest_whole(x * (1 / math.log(2)))
    half = _nearest_whole(0.5 * doublings)
    value = _polynomial(_remainder(x, doublings, _LOG_TWO), [1 / math.factorial(k) for k in range(14)])
    return value * apply(POWER_OF_TWO, half) * apply(POWER_OF_TWO, doublings - half)


EXPANSIONS: dict[str, Callable[[Expr], Expr]] = {
    "sin": lambda x: _sine(x, 0),
    "cos": lambda x: _sine(x, 0.5),
    "exp": _exponential,
}
