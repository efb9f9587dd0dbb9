"""Newton's method for a maximum, with each iteration's points in two batches."""

from collections.abc import Callable
from functools import lru_cache
from itertools import combinations

import numpy as np

from nipahsa.fitting.batching import Search
from nipahsa.formulas.graph import Array

_STEP, _ITERATIONS = 2e-3, 80
_DAMPINGS, _LENGTHS = np.array([1e-9, 1e-4, 1e-2, 1, 100]), np.array([0.1, 0.4, 1, 2.5])
_LONGEST = 6.0


@lru_cache
def _stencil(size: int) -> Array:
    single = np.eye(size)
    sums = np.reshape([single[i] + single[j] for i, j in combinations(range(size), 2)], (-1, size))
    return np.vstack([np.zeros(size), single, -single, sums, -sums])


def _newton_steps(scores: Array, size: int) -> Array:
    centre, up, down = scores[0], scores[1 : size + 1], scores[size + 1 : 2 * size + 1]
    bend, hessian = up + down - 2 * centre, np.zeros((size, size))
    i, j = np.triu_indices(size, 1)
    hessian[j, i] = (scores[2 * size + 1 :].reshape(2, -1).sum(axis=0) - 2 * centre - bend[i] - bend[j]) / 2
    sizes, axes = np.linalg.eigh((hessian + np.diag(bend)) / _STEP**2)
    along = (up - down) / (2 * _STEP) @ axes / (abs(sizes) + _DAMPINGS[:, None])
    return (_LENGTHS[:, None, None] * (along.clip(-_LONGEST, _LONGEST) @ axes.T)).reshape(-1, size)


def climb(start: Array, score: Callable[[Array], Array], tolerance: float) -> Search[tuple[Array, Array, bool]]:
    """The best point, the values that were sent for it, and whether Newton's method ended there.

    Coordinates should have a scale near 1. Beside a wall, where the score is undefined, random steps take over.
    """
    rng, point, size, reach = np.random.default_rng(0), start, len(start), 0.3
    for _ in range(_ITERATIONS):
        values = yield point + _STEP * _stencil(size)
        scores, here = score(values), values[0]
        if smooth := bool(np.isfinite(scores).all()):
            steps = _newton_steps(scores, size)
        else:
            steps = reach * np.exp(rng.uniform(-3, 1, (64 * size, 1))) * rng.standard_normal((64 * size, size))
        values = yield point + steps
        gains = np.nan_to_num(score(values), nan=-np.inf, neginf=-1e300) - np.nan_to_num(scores[0], nan=-1e300)
        gains -= 1e-7 * np.linalg.norm(steps, axis=1)  # or rounding would carry it along a level ridge
        if gains[best := gains.argmax()] > 0:
            point, here = point + steps[best], values[best]
        reach = float(np.linalg.norm(steps[best])) * 2 if gains[best] > 0 else reach / 4
        if gains[best] < tolerance and (smooth or reach < 1e-4):
            return point, here, smooth
    return point, here, False
