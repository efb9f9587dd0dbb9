"""Random numbers that are a function of a key and a position, so that no run depends on another.

They are SplitMix64's output function (Steele, Lea and Flood 2014), here for NumPy and for the kernels.
"""

import math
from functools import reduce

import numpy as np

from nipahsa.formulas.graph import Array, Expr, apply, number

# Operations that only the kernels know. The root is good to 6%.
UNIFORM, EXPONENT, ROUGH_ROOT = "uniform", "exponent", "rough_root"
KEY_FACTOR, POSITION_FACTOR = 0xD1342543DE82EF95, 0x9E3779B97F4A7C15
MIXING = ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1))
WHOLE = 2.0**52  # a whole number below this, added to it, lies in the lowest bits


def mixed(key: Array | int, position: Array | int) -> Array:
    """A new key: a whole number below 2^52."""
    with np.errstate(over="ignore"):
        bits = np.asarray(key).astype(np.uint64) * np.uint64(KEY_FACTOR)
        bits = bits + (np.asarray(position).astype(np.uint64) + np.uint64(1)) * np.uint64(POSITION_FACTOR)
        for shift, factor in MIXING:
            bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return np.asarray(bits >> np.uint64(12))


def uniforms(key: Array, position: int) -> Array:
    return (mixed(key, position) + 0.5) / WHOLE


def uniform(key: Expr, position: Expr) -> Expr:
    """Strictly between 0 and 1."""
    return apply(UNIFORM, key + WHOLE, position + WHOLE) - (1 - 0.5 / WHOLE)


def exponential(u: Expr) -> Expr:
    """-log(u), to 1e-12. LLVM would call the C library for each lane."""
    doublings = apply(EXPONENT, u * math.sqrt(2))
    near_one = u * apply("power_of_two", -doublings)
    s = (near_one - 1) / (near_one + 1)
    square = s * s
    return -math.log(2) * doublings - s * reduce(lambda x, k: x * square + 2 / k, range(13, 0, -2), number(0))
