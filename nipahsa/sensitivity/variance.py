"""Sobol indices from running sums, so that the runs need never be held all at once.

The estimators are SALib's: Saltelli et al. (2010) for S1, Jansen (1999) for ST, Saltelli (2002) for S2.
Each is a ratio of means, so the delta method gives the interval that an endless bootstrap would.

A value may be complex: a mean of replicates, with a draw of its error as the imaginary part. The real part of a
product of two such is then free of the error's variance, and so are the indices.
"""

from functools import reduce
from itertools import combinations

import numpy as np

from nipahsa.formulas.graph import Array
from nipahsa.remarks import Kind, Remark
from nipahsa.runs.design import Design
from nipahsa.sensitivity.indices import Estimates, Index, Z

Sums = dict[str, Array]
_NUMBERS_IN_CACHE = 60_000


def running_sums(design: Design, values: Array, centre: Array, scale: Array) -> Sums:
    """Sums over whole blocks of runs. Those of separate chunks add up if they share a centre and a scale."""
    blocks = values.reshape(-1, design.block, values.shape[-1])
    step = max(_NUMBERS_IN_CACHE // blocks[0].size, 8)
    with np.errstate(all="ignore"):
        parts = (_sums(design, (blocks[k : k + step] - centre) / scale) for k in range(0, len(blocks), step))
        return reduce(add_sums, parts)


def add_sums(first: Sums, second: Sums) -> Sums:
    return {key: first[key] + second[key] for key in first}


def _sums(design: Design, y: Array) -> Sums:
    size = len(design.factors)
    a, b, mixed = y[:, :1], y[:, -1:], y[:, 1 : size + 1]
    change = mixed - a
    # Each index is the mean of a term over the variance. `shift` is how that term moves with the centre.
    terms, shift = {"S1": b * change, "ST": change * change / 2}, {"S1": change.sum(axis=0)}
    shift["ST"] = np.zeros_like(shift["S1"])
    if design.options.get("second_order"):
        j, k = np.triu_indices(size, 1)
        mirrored = y[:, size + 1 : -1]
        terms["S2"] = mirrored[:, j] * mixed[:, k] - a * b - terms["S1"][:, j] - terms["S1"][:, k]
        shift["S2"] = (mirrored - b).sum(axis=0)[j] - shift["S1"][j]
    terms, shift = ({index: x.real for index, x in table.items()} for table in (terms, shift))
    square, y, a, b = (a * a + b * b).real[:, 0] / 2, y.real, a.real, b.real
    sums = {"n": np.array(len(y)), "all": y.sum(axis=(0, 1)), "ends": (a + b).sum(axis=(0, 1)) / 2}
    sums |= {"square": square.sum(axis=0), "fourth": (square * square).sum(axis=0)}
    for index, term in terms.items():
        sums |= {index: term.sum(axis=0), f"{index} shift": shift[index]}
        sums[f"{index} squared"] = np.einsum("rfo,rfo->fo", term, term)
        sums[f"{index} by square"] = np.einsum("rfo,ro->fo", term, square)
    return sums


def variance_of(sums: Sums) -> Array:
    """In units of the scale squared."""
    return np.maximum(sums["square"] / sums["n"] - (sums["ends"] / sums["n"]) ** 2, 0)


def from_sums(design: Design, sums: Sums) -> Estimates:
    n, factors = int(sums["n"]), list(design.factors)
    mean = {key: value / n for key, value in sums.items()}
    variance = variance_of(sums)
    variance = np.where(variance > 1e-12 * mean["square"], variance, np.nan)
    labels = {"S1": factors, "ST": factors, "S2": [f"{a}:{b}" for a, b in combinations(factors, 2)]}
    indices = {}
    for index in (name for name in labels if name in sums):
        # SALib centres on the mean of all runs, which is known only now.
        estimate = (mean[index] - mean["all"] / design.block * mean[f"{index} shift"]) / variance
        spread = mean[f"{index} squared"] - 2 * estimate * mean[f"{index} by square"] + estimate**2 * mean["fourth"]
        indices[index] = Index.around(labels[index], estimate, Z * np.sqrt(np.maximum(spread, 0) / (n - 1)) / variance)
    return Estimates(indices, too_few_runs(indices["S1"], indices["ST"], n))


def sobol_indices(design: Design, values: Array) -> Estimates:
    centre = values.real.mean(axis=0)
    return from_sums(design, running_sums(design, values, centre, np.maximum(values.real.max(axis=0) - centre, 1e-300)))


def too_few_runs(first: Index, total: Index, n: int, refined: bool = False) -> list[tuple[int, Remark]]:
    widest = np.maximum(first.high - first.estimate, total.high - total.estimate).max(axis=0)
    signs = {
        "an interval is wider than ±0.1": widest > 0.1,
        "an S1 is negative": first.estimate.min(axis=0) < -0.01,
        "an S1 is above its ST": (first.estimate - total.estimate).max(axis=0) > 0.02,
    }
    flagged = np.flatnonzero(np.any(list(signs.values()), axis=0))
    if not len(flagged):
        return []
    enough = 1 << int(np.ceil(np.log2(n * max((widest[flagged].max() / 0.05) ** 2, 4))))
    sign = {k: next(text for text, found in signs.items() if found[k]) for k in flagged}
    remedy = f"Try n = {enough}." if refined else f"Try --refine, or n = {enough}."
    return [(int(k), Remark(Kind.TOO_FEW_RUNS, f"n = {n:,} is too few, since {sign[k]}. {remedy}")) for k in flagged]
