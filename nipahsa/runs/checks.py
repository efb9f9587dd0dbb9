"""A few more runs, which show how far the others can be trusted.

Each check is an array whose last axis is the columns. Saved runs hold them under these keys.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from nipahsa.errors import listing
from nipahsa.formulas.graph import Array
from nipahsa.model.distributions import Distribution
from nipahsa.remarks import Kind, Remark
from nipahsa.runs.batches import in_parallel
from nipahsa.runs.design import Design
from nipahsa.runs.plan import Plan
from nipahsa.runs.sampling import unit_cube

ACCURACY = "values"  # some runs, and the same by the plan's second opinion
REPEATS = "repeats"  # some runs, and the same again, if they differ
OFF_GRID = "off_grid"  # for Morris, each factor's mean effect between random points
ABSENT = "absent"  # for each factor, whether the equations give it no way to change the column
_ACCURACY_RUNS, _FIRST_REPEATS, _REPEATS, _OFF_GRID_POINTS = 64, 32, 256, 32


def _some_runs(design: Design, count: int) -> tuple[Array, dict[str, Array]]:
    """Evenly spread runs: their numbers and their parameters."""
    rows = np.unique(np.linspace(0, len(design.base) - 1, count).astype(int))
    varied = {name: column[:: design.runs_per_row] for name, column in design.columns(rows).items()}
    return rows * design.runs_per_row, varied


def accuracy(plan: Plan, design: Design) -> dict[str, Array]:
    if (other := plan.second_opinion()) is None:
        return {}
    runs, varied = _some_runs(design, _ACCURACY_RUNS)
    return {ACCURACY: np.array([version(varied, len(runs)).values for version in (plan, other)])}


def absent(plan: Plan, design: Design) -> dict[str, Array]:
    if not (reaching := plan.reaching()) or plan.series:
        return {}
    return {
        ABSENT: np.array(
            [[reaching[name].isdisjoint(members) for name in plan.outputs] for members in design.factors.values()]
        )
    }


def off_grid(
    plan: Plan, design: Design, distributions: Mapping[str, Distribution], n_jobs: int | None
) -> dict[str, Array]:
    """Each factor is drawn afresh, alone, at random points. Sobol's design does just that."""
    cube = unit_cube("lhs", min(design.n, _OFF_GRID_POINTS), 2 * len(design.names), design.seed)
    base = np.column_stack([d.ppf(column) for d, column in zip([*distributions.values()] * 2, cube.T, strict=True)])
    radial = Design("sobol", design.names, base, len(base), factors=design.factors)
    parts = (
        replace(radial, base=rows)
        for rows in np.array_split(base, min(-(-len(radial) // plan.runs_per_chunk), len(base)))
    )
    y = np.vstack(list(in_parallel(partial(_values, plan), parts, n_jobs, plan.workers))).reshape(
        len(base), radial.block, -1
    )
    return {OFF_GRID: np.nan_to_num(abs(y[:, 1:-1] - y[:, :1])).mean(axis=0)}


def differ(first: Array, second: Array) -> Array:
    """For each column, by more than the rounding of a sum taken in another order."""
    size = np.nan_to_num(abs(first)).max(axis=0)
    return ~np.isclose(first, second, 1e-9, 1e-12 * size, equal_nan=True).all(axis=0)


def repeats(plan: Plan, design: Design, values: Array) -> dict[str, Array]:
    """A costly function pays for few calls unless it turns out to be random."""
    for count in (min(_FIRST_REPEATS, max(len(design) // 8, 1)), min(_REPEATS, max(len(design) // 4, 1))):
        runs, varied = _some_runs(design, count)
        again = plan(varied, len(runs)).values
        if count <= _FIRST_REPEATS and not differ(values[runs], again).any():
            return {}
    return {REPEATS: np.array([values[runs], again])}


def outdated(plan: Plan, design: Design, saved: Array) -> bool:
    """A function may read files or call programs, which no fingerprint shows. One that is random cannot be tested."""
    runs, varied = _some_runs(design, min(_REPEATS, max(len(design) // 8, 1)))
    now = plan(varied, len(runs)).values
    return bool(differ(saved[runs], now).any() and not differ(now, plan(varied, len(runs)).values).any())


def randomness(names: list[str], checks: dict[str, Array]) -> list[Remark]:
    if REPEATS not in checks:
        return []
    random = list(dict.fromkeys(name for name, differs in zip(names, differ(*checks[REPEATS]), strict=True) if differs))
    text = (
        f"{listing(random, 6)}: the function gives different values for the same inputs. Sobol, Morris and eFAST count "
        "that chance as an effect of every parameter. Return the mean of many replicates, or seed a generator inside "
        "the function."
    )
    return [Remark(Kind.RANDOM, text, random)] if random else []


def repeated_streams(plan: Plan, design: Design, n_jobs: int | None) -> list[Remark]:
    """Two chunks of a random function agree only if each got a copy of the same generator."""
    part = replace(design, base=design.base[: max(_FIRST_REPEATS // design.runs_per_row, 1)])
    call: Callable[[Design], Array] = partial(_values, plan)
    if len(design) <= plan.runs_per_chunk or differ(*in_parallel(call, [part, part], n_jobs, plan.workers)).any():
        return []
    text = (
        "Every chunk of runs drew the same random numbers, since each worker gets a copy of the function's generator, "
        f"so these {len(design):,} runs may hold as few as {plan.runs_per_chunk:,} distinct ones. Use n_jobs=1, or "
        "make the generator inside the function."
    )
    return [Remark(Kind.RANDOM, text)]


def _values(plan: Plan, part: Design) -> Array:
    return plan(part.columns(), len(part)).values
