"""Shapley effects from any sample of runs, whatever the dependence among the inputs.

A factor's effect is what it adds to the explained variance, averaged over the orders in which the factors may become
known. What a set of factors explains is found by regression, and one Cholesky factor serves a whole order.
"""

import math
from itertools import permutations

import numpy as np
from scipy import linalg

from nipahsa.formulas.graph import Array
from nipahsa.remarks import Kind, Remark
from nipahsa.runs.design import Design
from nipahsa.sensitivity.basis import RIDGE, Basis, standardised
from nipahsa.sensitivity.indices import Estimates, Index, mean_half_width

_ALL_ORDERS, _ORDERS, _LEAST_SQUARES = 120, 128, 4
_RUNS_A_BIN, _MOST_BINS = 128, 48
_DOUBTFUL = 0.1


def shapley_indices(design: Design, y: Array) -> Estimates:
    labels = list(design.factors)
    index, warnings = Index(labels, *np.full((3, len(labels), y.shape[1]), np.nan)), []
    if len(y) < max(20, 4 * len(design.names)):
        return Estimates({"shapley": index})
    owner = {name: k for k, members in enumerate(design.factors.values()) for name in members}
    basis, orders = Basis(design.base, [owner[name] for name in design.names]), _orders(len(labels))
    index.extra["unexplained"] = index.estimate.copy()
    noise, y = (y.imag**2).mean(axis=0) / y.real.var(axis=0) if np.iscomplexobj(y) else np.zeros(y.shape[1]), y.real
    for k, output in enumerate(standardised(y / abs(y).max(axis=0)).T):
        gains, by_square = _gains(output, *basis.for_output(output), orders)
        explained = gains.sum(axis=0)
        left = float(np.clip(1 - explained.mean() / max(1 - noise[k], 1e-9), 0, 1))
        if left > 0.98:
            warnings.append((k, Remark(Kind.UNRESOLVED, "no regression on the inputs explains it.")))
            continue
        shares = gains.mean(axis=1) / explained.mean()
        half = mean_half_width((gains - np.outer(shares, explained)).T)
        half = np.hypot(half, mean_half_width(by_square) if len(by_square) > 1 else 0) / explained.mean()
        # What the regression leaves unexplained could belong to any factor.
        index.estimate[:, k], index.extra["unexplained"][:, k] = shares, left
        index.low[:, k], index.high[:, k] = shares - half - left * abs(shares), shares + half + left * abs(1 - shares)
        if left > _DOUBTFUL:
            text = (
                f"a regression on all the inputs leaves {left:.0%} of its variance unexplained, which widens the "
                "intervals. Raise n, or rank a smoother output."
            )
            warnings.append((k, Remark(Kind.UNRESOLVED, text)))
    return Estimates({"shapley": index}, warnings)


def _orders(size: int) -> Array:
    """By square, order and position: every order, or else random Latin squares with their reverses."""
    if math.factorial(size) <= _ALL_ORDERS:
        return np.array([list(permutations(range(size)))])
    rng = np.random.default_rng(0)
    squares = [
        rng.permutation(size)[(np.arange(size)[:, None] + rng.permutation(size)) % size]
        for _ in range(max(_ORDERS // (2 * size), _LEAST_SQUARES))
    ]
    return np.array([np.vstack([square, square[:, ::-1]]) for square in squares])


def _gains(y: Array, terms: Array, gram: Array, needs: Array, orders: Array) -> tuple[Array, Array]:
    """The fall in squared error that each factor brings: by factor and run, and by square and factor."""
    runs, size = len(y), orders.shape[-1]
    projections, by_term = y @ terms, np.ascontiguousarray(terms.T, np.float32)
    gram, short = gram + RIDGE * runs * np.eye(len(gram)), y.astype(np.float32)
    gains, by_square = np.zeros((size, runs)), np.zeros((len(orders), size))
    for square, means in zip(orders, by_square, strict=True):
        for order in square:
            entry = (needs * order.argsort()).max(axis=1)
            sequence = entry.argsort(kind="stable")
            lower = linalg.cholesky(gram[np.ix_(sequence, sequence)], lower=True, check_finite=False)
            present = entry[sequence, None] <= np.arange(size)
            rotated = linalg.solve_triangular(lower, projections[sequence], lower=True, check_finite=False)
            weights = np.empty(present.shape, np.float32)
            weights[sequence] = linalg.solve_triangular(
                lower, rotated[:, None] * present, "T", True, check_finite=False
            )
            losses = _losses(short, weights.T @ by_term, present.sum(axis=0))
            falls = -np.diff(losses, axis=0, prepend=short[None] ** 2 * np.float32(runs / (runs - 1)))
            gains[order] += falls
            means[order] += falls.mean(axis=1) / len(square)
    return gains / (orders.size // size), by_square


def _losses(y: Array, predictions: Array, terms: Array) -> Array:
    """Squared errors, as they would be in new runs.

    Each prediction is first bent to suit the output, since thresholds and plateaus are what polynomials do worst.
    """
    count, runs = predictions.shape
    bins = min(runs // _RUNS_A_BIN, _MOST_BINS)
    errors = y - predictions
    if bins > 2:
        scaled = predictions / np.maximum(predictions.std(axis=1, keepdims=True), 1e-20)
        place = ((scaled / (1 + abs(scaled)) + 1) * (0.4999 * bins)).astype(np.intp) + bins * np.arange(count)[:, None]
        sums, sizes = (np.bincount(place.ravel(), x, count * bins) for x in (errors.ravel(), None))
        errors -= (sums / np.maximum(sizes, 1)).astype(np.float32)[place]
        terms = terms + (sizes.reshape(count, bins) > 0).sum(axis=1) - 2
    return errors**2 * (runs / (runs - 1 - terms)).astype(np.float32)[:, None]
