"""SciPy's scrambled Sobol' points, made from its own table. Importing scipy.stats takes a third of a small ranking."""

import warnings
from functools import cache
from pathlib import Path

import numpy as np
import scipy

from nipahsa.formulas.graph import Array

_BITS = 30
_TABLE = Path(scipy.__file__).with_name("stats") / "_sobol_direction_numbers.npz"


@cache
def _directions(size: int) -> Array:
    """By the recurrence of each dimension's primitive polynomial."""
    with np.load(_TABLE) as table:
        polynomials, first = table["poly"][1:size].tolist(), table["vinit"][1:size].tolist()
    rows = [[1] * _BITS]
    for polynomial, start in zip(polynomials, first, strict=True):
        degree = polynomial.bit_length() - 1
        row, lags = start[:degree], [k for k in range(1, degree + 1) if polynomial >> (degree - k) & 1]
        while len(row) < _BITS:
            new = row[-degree]
            for lag in lags:
                new ^= row[-lag] << lag
            row.append(new)
        rows.append(row)
    return np.array(rows) << np.arange(_BITS)[::-1]


def sobol_points(n: int, size: int, rng: np.random.Generator) -> Array:
    if not _TABLE.exists() or size > 1000:
        from scipy.stats import qmc

        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The balance properties")
            return qmc.Sobol(size, rng=rng).random(n)
    rng, places = rng.spawn(1)[0], np.arange(_BITS)
    points = np.empty((n, size), np.uint32)
    points[0] = rng.integers(2, size=(size, _BITS), dtype=np.uint32) @ (1 << places)
    mixing = np.tril(rng.integers(2, size=(size, _BITS, _BITS), dtype=np.uint32)) | np.eye(_BITS, dtype=np.uint32)
    digits = _directions(size)[:, None, :] >> places[::-1, None] & 1
    directions = ((1 << places[::-1]) @ (mixing @ digits & 1)).astype(np.uint32)
    # In Gray's order, each half mirrors the one before.
    for k in range((n - 1).bit_length()):
        half, count = 1 << k, min(1 << k, n - (1 << k))
        points[half : half + count] = points[:half][::-1][:count] ^ directions[:, k]
    return points * 2.0**-_BITS
