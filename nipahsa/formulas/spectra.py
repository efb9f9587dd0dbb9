"""Eigenvalues of a stack of matrices."""

from math import isqrt
from typing import Any

import numpy as np

Array = np.ndarray
_IN_CACHE = 64


def eigenvalues(stack: Array) -> Array:
    """Of each matrix in a stack; NaN for one that is not finite."""
    if stack.shape[-1] == 1:
        return stack[:, 0]
    finite = np.isfinite(stack).all(axis=(1, 2))
    return np.where(finite[:, None], np.linalg.eigvals(np.where(finite[:, None, None], stack, 0)), np.nan)


def _by_squaring(stack: Array) -> Array:
    """Several times quicker than the whole spectrum, and NaN unless it is sure.

    For any positive x, the dominant eigenvalue lies between the least and the greatest ratio of Ax to x.
    """
    power = stack = np.ascontiguousarray(stack)
    with np.errstate(all="ignore"):
        for turn in range(8):
            power = power if turn % 4 else power / power.max(axis=(1, 2), keepdims=True)
            power = power @ power
        x = power @ (power @ power[:, :, :1] / power.max(axis=(1, 2), keepdims=True))
        ratios = (stack @ x / x)[..., 0]
        sure = (np.ptp(ratios, axis=1) < 1e-14 * ratios[:, 0]) & (stack.min(axis=(1, 2)) >= 0)
    return np.where(sure, ratios.mean(axis=1), np.nan)


def dominant_eigenvalue(stack: Array) -> Array:
    """Real and largest, for a non-negative matrix. An imaginary part passes through to first order."""
    if stack.shape[-1] == 1:
        return stack[:, 0, 0]
    if stack.shape[-1] > 4 and not np.iscomplexobj(stack):
        found = np.concatenate([_by_squaring(stack[k : k + _IN_CACHE]) for k in range(0, len(stack) or 1, _IN_CACHE)])
        found[np.isnan(found)] = eigenvalues(stack[np.isnan(found)]).real.max(axis=1)
        return found
    spectrum = eigenvalues(stack.real)
    largest = spectrum.real.max(axis=1)
    if not np.iscomplexobj(stack):
        return largest
    shifted = np.nan_to_num(stack.real - largest[:, None, None] * np.eye(stack.shape[-1]), posinf=0, neginf=0)
    u, _, vh = np.linalg.svd(shifted)
    left, right = u[:, :, -1], vh[:, -1]
    simple = (abs(spectrum - largest[:, None]) <= 1e-9 * largest[:, None]).sum(axis=1) == 1
    with np.errstate(all="ignore"):
        slope = np.einsum("ri,rij,rj->r", left, stack.imag, right) / (left * right).sum(axis=1)
    result = largest.astype(complex)
    result.imag = np.where(simple, slope, np.nan)
    return result


def radius(*entries: Any) -> Array:
    """Of a non-negative matrix that is given row by row, with entries that broadcast together."""
    stack, size = np.stack(np.broadcast_arrays(*entries), axis=-1), isqrt(len(entries))
    return dominant_eigenvalue(stack.reshape(-1, size, size)).reshape(stack.shape[:-1])
