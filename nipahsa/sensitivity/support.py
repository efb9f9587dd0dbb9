"""Whether the runs support a verdict. An interval measures sampling error only, and these are the other doubts."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from nipahsa.formulas.graph import Array
from nipahsa.remarks import Kind, Listed, Remark
from nipahsa.runs import checks
from nipahsa.runs.design import Design
from nipahsa.sensitivity.indices import Index
from nipahsa.sensitivity.methods import Method
from nipahsa.sensitivity.table import INFLUENTIAL, NEGLIGIBLE, size_limits, threshold_of, verdicts

_FEW_BLOCKS = {"sobol": 64, "morris": 10}
_WELL_MIXED = 4096


@dataclass
class Doubt:
    """`where` is by factor and output, and marks where `verdict` cannot be given."""

    verdict: str
    where: Array
    cause: str


def withhold(method: Method, indices: Mapping[str, Index], doubts: Iterable[Doubt]) -> list[tuple[int, Remark]]:
    """Mark the indices, and for each output say which verdicts were withheld and why."""
    main, said = indices[method.main_index], list[tuple[int, Remark]]()
    for doubt in doubts:
        lost = doubt.where & ~main.absent & (verdicts(method, method.main_index, indices) == doubt.verdict)
        for index in (index for index in indices.values() if index.labels == main.labels):
            mask = index.not_high if doubt.verdict == INFLUENTIAL else index.not_low
            mask |= doubt.where & ~np.isnan(index.estimate)
        for k in np.flatnonzero(lost.any(axis=0)):
            names = list(np.array(main.labels, object)[lost[:, k]])
            said.append((int(k), Listed(Kind.UNRESOLVED, f"not resolved for {{names}}, since {doubt.cause}", names)))
    return said


def high_floors(method: Method, main: Index) -> list[tuple[int, Remark]]:
    if not method.biased:
        return []
    text = (
        f"the noise floor is above {method.threshold:g}, so these runs cannot show a parameter to be negligible. "
        "Raise n, or use sobol."
    )
    blurred = (main.extra["noise_floor"] > method.threshold) & (
        main.estimate <= main.extra["noise_floor"] + method.threshold
    )
    return [(int(k), Remark(Kind.UNRESOLVED, text)) for k in np.flatnonzero((blurred & ~main.absent).any(axis=0))]


def doubts_of(
    method: Method, main: Index, design: Design, y: Array | None, spread: Array, made: Mapping[str, Array]
) -> Iterator[Doubt]:
    """`y` holds the runs, if they were kept, and `made` the checks."""
    if design.method not in ("sobol", "morris", "efast"):
        return
    low, high = size_limits(method.main_index, main.estimate, main.low, main.high)
    threshold, blocks, shares = threshold_of(method, main), len(design) // design.block, method.uses_variance
    for key, each, cause in (
        (checks.ACCURACY, 1, "the solver's error"),
        (checks.REPEATS, 0.5, "the function's randomness"),
    ):
        if key in made:
            change = np.nan_to_num(made[key][0] - made[key][1])
            noise = (
                each * ((change / spread) ** 2).mean(axis=0)
                if shares
                else (2 - 2 / design.options["levels"]) * abs(change).mean(axis=0)
            )
            yield Doubt(INFLUENTIAL, low <= threshold + 1.25 * noise, f"{cause} alone could give that much.")
    if blocks < (least := _FEW_BLOCKS.get(design.method, 0)):
        yield Doubt(NEGLIGIBLE, high * least / blocks >= threshold, f"n = {blocks} is too few to trust its interval.")
    if (mirrored := lined_up(design)).any():
        where = np.broadcast_to(mirrored[:, None], main.estimate.shape)
        cause = f"at n = {blocks} its two samples rise and fall together, so that its interval may miss. Double n."
        yield from (Doubt(verdict, where, cause) for verdict in (INFLUENTIAL, NEGLIGIBLE))
    if y is not None and design.method != "efast":
        # A jump that none of n blocks met may still come in 3 of n: the "rule of three".
        first = np.sort(y[:: design.block], axis=0)
        stepwise = (np.diff(first, axis=0) == 0).mean(axis=0) > 0.5 if design.method == "sobol" else _has_few_levels(y)
        jump = np.ptp(y, axis=0)
        unseen = 3 / blocks * ((jump / spread) ** 2 / 2 if shares else jump)
        cause = "the output moves in rare jumps, which this many runs may miss. Raise n."
        yield Doubt(NEGLIGIBLE, stepwise & (high + unseen >= threshold), cause)
    if checks.OFF_GRID in made:
        between = made[checks.OFF_GRID]
        cause = "it has an effect between the levels of the grid. Use more levels, or sobol."
        yield Doubt(NEGLIGIBLE, between > 2 * method.threshold * between.max(axis=0), cause)


def lined_up(design: Design) -> Array:
    """By factor. Early in a Sobol' sequence of many dimensions, some pairs of them share their leading digit."""
    if design.method != "sobol" or not _FEW_BLOCKS["sobol"] <= len(design.base) <= _WELL_MIXED:
        return np.zeros(len(design.factors), bool)
    ranks = pd.DataFrame(design.base).rank().to_numpy()
    a, b = np.hsplit(ranks - ranks.mean(axis=0), 2)
    close = (a * b).sum(axis=0) ** 2 > 0.6**2 * (a * a).sum(axis=0) * (b * b).sum(axis=0)
    names = set(np.array(design.names, object)[close])
    return np.array([not names.isdisjoint(members) for members in design.factors.values()])


def _has_few_levels(y: Array) -> Array:
    """As a yes or no has. On a grid, every output repeats some values."""
    return (np.diff(np.sort(y, axis=0), axis=0) != 0).sum(axis=0) < 2
