"""Partial rank correlation coefficients (Marino, Hogue, Ray and Kirschner 2008, J. Theor. Biol. 254, 178-196)."""

from itertools import combinations_with_replacement

import numpy as np
import scipy  # which loads scipy.stats only when it is used
from scipy import special

from nipahsa.errors import InputError, listing
from nipahsa.formulas.graph import Array
from nipahsa.remarks import Kind, Listed, Remark
from nipahsa.runs.design import Design
from nipahsa.sensitivity.indices import Estimates, Index, jackknife_half_width, t_factor

_SLICES = 10


def standard_ranks(values: Array) -> Array:
    ranks = scipy.stats.rankdata(values, axis=0)
    ranks -= ranks.mean(axis=0)
    return ranks / np.maximum(np.sqrt((ranks * ranks).mean(axis=0)), 1e-300)


def _regress(x: Array, y: Array) -> tuple[Array, Array, Array]:
    """Every partial correlation follows from one regression of the outputs on all inputs."""
    inverse = np.linalg.pinv(x.T @ x, hermitian=True)
    slopes = inverse @ (x.T @ y)
    residuals = y - x @ slopes
    partial_spread = slopes**2 + np.diag(inverse)[:, None] * (residuals**2).sum(axis=0)
    with np.errstate(all="ignore"):
        return np.where(partial_spread > 1e-20, slopes / np.sqrt(partial_spread), np.nan), slopes, residuals


def prcc_indices(design: Design, values: Array) -> Estimates:
    count, size = design.base.shape
    freedom = count - size - 1
    if freedom < max(4, count // 10):
        raise InputError(f"PRCC of {size} parameters needs more than {count} runs. Try n = {max(10 * size, 100)}.")
    x, y = standard_ranks(design.base), standard_ranks(values)
    if np.linalg.matrix_rank(x) < size:
        raise InputError("Some parameters have the same ranks as others, so PRCC cannot part them. Leave one out.")
    prcc, slopes, residuals = _regress(x, y)
    half_width = jackknife_half_width(
        lambda keep: _regress(standard_ranks(x[keep]), standard_ranks(y[keep]))[0], count, min(20, count)
    )
    index = Index(design.names, prcc, np.maximum(prcc - half_width, -1), np.minimum(prcc + half_width, 1))
    index.extra["p_value"] = special.betainc(freedom / 2, 0.5, np.clip(1 - prcc**2, 0, 1))
    critical = t_factor(freedom + 1)
    index.extra["noise_floor"] = np.full_like(prcc, critical / np.sqrt(critical**2 + freedom))
    warnings = [
        (int(k), Remark(Kind.UNDEFINED, "one parameter fixes its ranks, so the PRCC of the others is undefined."))
        for k in np.flatnonzero(np.isnan(prcc).any(axis=0))
    ]
    turning = _not_monotone(x, slopes, residuals)
    for k in np.flatnonzero(turning.any(axis=0)):
        names = [name for name, turns in zip(design.names, turning[:, k], strict=True) if turns]
        text = "it both rises and falls with {names}, so PRCC understates that effect, as sobol or shapley would not."
        warnings.append((int(k), Listed(Kind.NOT_MONOTONE, text, names)))
    return Estimates({"prcc": index}, warnings)


def without_false_correlation(index: Index) -> list[tuple[int, Remark]]:
    """Ranks are not linear in each other, so a parameter can keep a PRCC from those that it is correlated with."""
    false, said = index.absent & (index.low * index.high > 0), []
    index.estimate[false] = index.low[false] = index.high[false] = 0
    index.extra["p_value"][false] = np.nan
    for k in np.flatnonzero(false.any(axis=0)):
        names = list(np.array(index.labels, object)[false[:, k]])
        text = (
            f"it does not depend on {listing(names)}. The runs show a PRCC only through other parameters, so it is "
            "given as 0."
        )
        said.append((int(k), Remark(Kind.CORRELATED, text, parameters=names)))
    return said


def leaks(design: Design, values: Array, threshold: float) -> Array:
    """By parameter and output: whether a PRCC falls below the threshold once the others' effects may be curved."""
    x, y = standard_ranks(design.base), standard_ranks(values)
    count, size = x.shape
    scores = special.ndtri((scipy.stats.rankdata(design.base, axis=0) - 0.5) / count)
    terms = (
        [(j,) for j in range(size)]
        + list(combinations_with_replacement(range(size), 2))
        + [(j,) * 3 for j in range(size)]
    )
    if len(terms) > count / 10:
        terms = [term for term in terms if len(set(term)) == 1]
    curved = np.column_stack([*(scores[:, term].prod(axis=1) for term in terms), *x.T, np.ones(count)])
    holds = [*terms, *((j,) for j in range(size)), ()]
    products, found = curved.T @ curved, np.zeros((size, y.shape[1]), bool)
    for j in range(size):
        keep, pair = np.array([j not in term for term in holds]), np.c_[x[:, j], y]
        rest = pair - curved[:, keep] @ np.linalg.lstsq(products[np.ix_(keep, keep)], curved[:, keep].T @ pair)[0]
        rest /= np.maximum(np.sqrt((rest * rest).sum(axis=0)), 1e-300)
        found[j] = abs(rest[:, 0] @ rest[:, 1:]) < threshold
    return found


def _not_monotone(x: Array, slopes: Array, residuals: Array) -> Array:
    """Whether, with the other parameters' trends removed, an output clearly goes both up and down."""
    turning = np.zeros(slopes.shape, bool)
    noise = residuals.std(axis=0) * np.sqrt(2 * _SLICES / len(x))
    for j, column in enumerate(x.T):
        slices = np.array_split(np.argsort(column, kind="stable"), min(_SLICES, len(x)))
        means = np.array([residuals[rows].mean(axis=0) + slopes[j] * column[rows].mean() for rows in slices])
        rise = (means - np.minimum.accumulate(means)).max(axis=0)
        fall = (np.maximum.accumulate(means) - means).max(axis=0)
        turning[j] = np.minimum(rise, fall) > np.maximum(0.15, 4 * noise)
    return turning
