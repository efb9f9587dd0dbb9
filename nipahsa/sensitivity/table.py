"""From indices to the tidy table that every method returns, with ranks, ties and verdicts."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from nipahsa.formulas.graph import Array
from nipahsa.sensitivity.indices import Index
from nipahsa.sensitivity.methods import Method

INFLUENTIAL, NEGLIGIBLE, UNRESOLVED, UNDEFINED = "influential", "negligible", "not resolved", "undefined"
SIGNED = ("elasticity", "prcc", "mu")


def size_limits(name: str, estimate: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The interval of an index's size. An exact index gets the width of its rounding."""
    slack = 1e-7 * abs(estimate) + 1e-12
    low, high = (
        np.where(np.isnan(low), estimate - slack, low),
        np.where(np.isnan(high), estimate + slack, high),
    )
    if name not in SIGNED:
        return low, high
    return np.maximum(np.maximum(low, -high), 0), np.maximum(abs(low), abs(high))


def threshold_of(method: Method, main: Index) -> Array:
    """For each output."""
    return method.threshold * np.where(method.relative, np.fmax.reduce(main.estimate, axis=0), 1)


def verdicts(method: Method, name: str, indices: Mapping[str, Index]) -> Array:
    index, threshold = indices[name], threshold_of(method, indices[method.main_index])
    low, high = size_limits(name, index.estimate, index.low, index.high)
    floor = index.extra["noise_floor"] if method.biased else 0
    influential = (low > threshold) & (abs(index.estimate) > floor) & ~index.not_high
    # Under a high floor, being like the dummy shows only that there are too few runs.
    negligible = (high < threshold + np.minimum(floor, 0.2)) & ((floor <= threshold) & ~index.not_low | index.absent)
    undefined = np.isnan(index.estimate) & ~index.not_low
    return np.select(
        [undefined, influential & ~index.absent, negligible], [UNDEFINED, INFLUENTIAL, NEGLIGIBLE], UNRESOLVED
    )


def tidy(
    method: Method, indices: Mapping[str, Index], outputs: Sequence[str], times: Array | None = None
) -> pd.DataFrame:
    """Sorted by output, index and size.

    A rank is one more than the number of parameters whose interval lies wholly above. `tied` marks a
    parameter whose interval overlaps another's.
    """
    parts = []
    for name, index in indices.items():
        if not index.labels:
            continue
        low, high = size_limits(name, index.estimate, index.low, index.high)
        above, below = np.zeros(low.shape), np.zeros(low.shape)
        for k in range(len(outputs)):
            defined = ~np.isnan(low[:, k])
            above[:, k] = defined.sum() - np.searchsorted(np.sort(low[defined, k]), high[:, k], side="right")
            below[:, k] = np.searchsorted(np.sort(high[defined, k]), low[:, k])
        columns = {"estimate": index.estimate, "low": index.low, "high": index.high}
        columns |= {"rank": np.where(np.isnan(low), np.nan, above + 1), "verdict": verdicts(method, name, indices)}
        columns["tied"] = ~np.isnan(low) & (above + below < (~np.isnan(low)).sum(axis=0) - 1)
        size = abs(index.estimate) if name in SIGNED else index.estimate
        order = np.argsort(-size, axis=0, kind="stable")
        position = np.repeat(np.arange(len(outputs)), len(index.labels))
        part = {
            "output": np.array(outputs, object)[position],
            "parameter": np.array(index.labels, object)[order].T.ravel(),
            "index": name,
        }
        part |= {key: np.take_along_axis(column, order, 0).T.ravel() for key, column in (columns | index.extra).items()}
        parts.append(pd.DataFrame(part | ({} if times is None else {"time": times[position]}), position))
    table = pd.concat(parts).sort_index(kind="stable").reset_index(drop=True)
    return table.astype({"rank": "Int64", "output": str, "parameter": str})
