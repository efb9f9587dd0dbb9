"""Sobol indices from the same runs, with a polynomial as control variate.

The polynomial's own variances are exact, so sampling is left with only what it misses. Each half of the blocks is
judged by a polynomial fitted to the other. A poor fit thus costs width, and not truth.
"""

import numpy as np
from scipy import special

from nipahsa.errors import InputError
from nipahsa.formulas.graph import Array
from nipahsa.runs.design import Design
from nipahsa.runs.sampling import unit_cube
from nipahsa.sensitivity.indices import LEVEL, Estimates, Index
from nipahsa.sensitivity.surrogate import Table, Term, fitted
from nipahsa.sensitivity.variance import sobol_indices, too_few_runs

LEAST_N = 32
_MARGIN = 1.2  # each half shaped the polynomial that judges the other, so their errors are not independent
_FITTED_BLOCKS, _RUNS_AT_ONCE = 512, 20_000


def _cube(design: Design) -> Array:
    """The points behind the design, made again from its seed."""
    size = len(design.names)
    cube = unit_cube("sobol", design.n, 2 * size, design.seed)
    # Correlation within a group reorders its values.
    alone = [design.names.index(own[0]) for own in design.factors.values() if len(own) == 1]
    for k in [*alone, *(size + k for k in alone)]:
        values = design.base[np.argsort(cube[:, k]), k]
        if (np.diff(values) < -1e-9 * abs(values[1:])).any():
            raise InputError("These runs are not those of their seed's Sobol' sequence, so they cannot be refined.")
    return cube


def refined_indices(design: Design, values: Array) -> Estimates:
    """Pairs, and runs from which some were dropped, keep the plain estimates."""
    n, count = len(design.base), len(design.factors)
    plain = n < max(design.n, LEAST_N)
    estimates = sobol_indices(design, values) if plain or design.options.get("second_order") else Estimates({})
    if plain:
        return estimates
    cube = _cube(design)
    group = {name: k for k, members in enumerate(design.factors.values()) for name in members}
    factor_of = np.array([group[name] for name in design.names])
    centre, width = values.real.mean(axis=0), np.maximum(np.ptp(values.real, axis=0), 1e-300)

    def scaled(rows: Array) -> Array:
        """By output, run of a block, and block."""
        return ((values.reshape(n, design.block, -1)[rows][:, [*range(count + 1), -1]] - centre) / width).T

    terms = np.empty((len(width), 2 * count + 1, n))
    step = min(max(_RUNS_AT_ONCE // count, 64), 1024)
    # The sequence's own halves mirror each other: where one has no block that crosses a step, the other has only such.
    halves = np.array_split(np.random.default_rng(design.seed).permutation(n), 2)
    for fit, judged in (halves, halves[::-1]):
        rows = fit[:_FITTED_BLOCKS]
        table = Table(cube[rows], factor_of)
        fits = [fitted(table, (one[1:-1] - one[0]).real) for one in scaled(rows)]
        for rows in np.array_split(judged, -(-len(judged) // step)):
            table = Table(cube[rows], factor_of)
            for out, one, polynomial in zip(terms, scaled(rows), fits, strict=True):
                out[:, rows] = _block_terms(table, one, *polynomial)
    variance = terms[:, -1:].mean(axis=2, keepdims=True)
    variance = np.where(variance > 0, variance, np.nan)
    for name, own in (("S1", terms[:, :count]), ("ST", terms[:, count:-1])):
        estimate = own.mean(axis=2, keepdims=True) / variance
        errors = ((own[k] - estimate[k] * terms[k, -1]) / variance[k] for k in range(len(own)))
        reach = np.array([_half_width(one) for one in errors])
        estimates.indices[name] = Index.around(list(design.factors), estimate[..., 0].T, reach.T)
    estimates.warnings = too_few_runs(estimates.indices["S1"], estimates.indices["ST"], n, refined=True)
    return estimates


def _block_terms(table: Table, y: Array, terms: list[Term], coefficients: Array) -> Array:
    """By block, unbiased estimates of each factor's first-order variance, of its total one, and of the whole."""
    count = len(y) - 2
    changes, term, factor = table.changes(terms)
    weights = np.zeros((2, count, len(term)))
    alone = np.bincount(term)[term] == 1
    weights[:, factor, np.arange(len(term))] = coefficients[term] * alone, coefficients[term]
    (main, whole), (first, total) = weights @ changes, (weights**2).sum(axis=2, keepdims=True)
    ends = np.array([coefficients @ at for at in table.products(terms)])
    rest, missed = y[[0, -1]] - ends, y[1:-1] - y[0] - whole
    rest -= rest.real.mean()
    spread = coefficients @ coefficients + (2 * ends * rest + rest * rest).mean(axis=0)
    return np.vstack([first + (main + rest[1]) * missed, total + (whole + missed / 2) * missed, spread]).real


def _half_width(errors: Array) -> Array:
    """Where a few blocks make most of the error, its size is itself known only as from so few."""
    squares, n = errors**2, errors.shape[-1]
    with np.errstate(invalid="ignore"):
        effective = np.nan_to_num(squares.sum(axis=-1) ** 2 / (squares**2).sum(axis=-1), nan=n)
    return _MARGIN * special.stdtrit(effective + 1, (1 + LEVEL) / 2) * np.sqrt(squares.mean(axis=-1) / (n - 1))
