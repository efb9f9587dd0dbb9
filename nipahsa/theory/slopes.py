"""Carries a derivative through a computation that takes only real numbers."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nipahsa.formulas.graph import Array

COMPLEX_STEP = 1e-30
_STEP = 1e-4
Computation = Callable[[Mapping[str, Any], int], dict[str, Array]]


def select(values: Mapping[str, Any], runs: Array | slice) -> dict[str, Any]:
    return {name: value[runs] if np.ndim(value) else value for name, value in values.items()}


def with_slopes(compute: Computation, values: Mapping[str, Any], count: int) -> dict[str, Array]:
    """Where `values` have imaginary parts, so do the results, by a central difference along that direction."""
    if not any(map(np.iscomplexobj, values.values())):
        return compute(values, count)
    offsets = np.array([0, _STEP, -_STEP])[:, None]
    moved = {
        name: (x.real + offsets * np.broadcast_to(x.imag, count) / COMPLEX_STEP).ravel()
        if np.iscomplexobj(x)
        else np.tile(x, 3)
        if np.ndim(x)
        else x
        for name, x in values.items()
    }
    found = {name: x.reshape(3, count) for name, x in compute(moved, 3 * count).items()}
    return {name: x[0] + 1j * COMPLEX_STEP * (x[1] - x[2]) / (2 * _STEP) for name, x in found.items()}
