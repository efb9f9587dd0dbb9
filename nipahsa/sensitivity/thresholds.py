"""Outputs over a grid of one or two parameters, and the values at which R0 crosses 1."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from nipahsa import limits
from nipahsa.arguments import Names, listed
from nipahsa.engine.solve import RTOL
from nipahsa.errors import InputError, listing, require_known
from nipahsa.formulas.graph import Array
from nipahsa.model.distributions import Discrete
from nipahsa.model.model import Model, takes_a_model
from nipahsa.remarks import Kind, Remark
from nipahsa.result import Result, TableResult
from nipahsa.runs.evaluation import evaluate
from nipahsa.runs.flags import at_nominal_values
from nipahsa.runs.ode_plan import OdePlan
from nipahsa.runs.result import apart_from
from nipahsa.theory.effective import at_start
from nipahsa.theory.inputs import all_inputs

_GRID_POINTS = 41
_DECADES = 6


@dataclass(repr=False, eq=False, kw_only=True)
class Sweep(Result):
    """`values` is by run and output, with the last axis changing fastest. `r0` is the same for R0 alone."""

    model: Model
    axes: dict[str, Array]
    outputs: list[str]
    values: Array
    r0: Array | None

    def to_frame(self) -> pd.DataFrame:
        """A row for each point of the grid."""
        grid = [axis.ravel() for axis in np.meshgrid(*self.axes.values(), indexing="ij")]
        parameters = apart_from(self.outputs, pd.DataFrame(dict(zip(self.axes, grid, strict=True))))
        return pd.concat([parameters, pd.DataFrame(self.values, columns=self.outputs)], axis=1)


@takes_a_model
def sweep(
    model: Model,
    vary: Mapping[str, Sequence[float] | Array | None] | Sequence[str] | str,
    *,
    outputs: Names = None,
    rtol: float = RTOL,
    n_jobs: int | None = None,
) -> Sweep:
    """Outputs, by default R0 if there is one, over one or two parameters or controls.

    `vary` gives their names, to cover each one's range, or maps each name to its values.
    """
    given = dict(vary) if isinstance(vary, Mapping) else dict.fromkeys(listed(vary))
    if len(given) not in (1, 2):
        raise InputError("Vary one parameter or two.")
    axes = {name: _axis(model, name, values) for name, values in given.items()}
    limits.check(math.prod(map(len, axes.values())), limits.RUNS, "The grid has too many points")
    grid = dict(zip(axes, (axis.ravel() for axis in np.meshgrid(*axes.values(), indexing="ij")), strict=True))
    runs = evaluate(model, grid, outputs=outputs or (["R0"] if model.infected else None), rtol=rtol, n_jobs=n_jobs)
    r0 = evaluate(model, grid, outputs="R0", n_jobs=n_jobs).values[:, 0] if model.infected else None
    result = Sweep(
        model=model, axes=axes, outputs=runs.outputs, values=runs.values, r0=r0, warnings=runs.failures + runs.warnings
    )
    if r0 is not None and not ((r0 < 1).any() and (r0 > 1).any()) and np.isfinite(r0).any():
        result.notes.append(
            Remark(
                Kind.NO_CROSSING,
                f"R0 does not cross 1 on this grid: it runs from {np.nanmin(r0):.4g} to {np.nanmax(r0):.4g}.",
                ["R0"],
                axes,
            )
        )
    return result


def _axis(model: Model, name: str, values: Sequence[float] | Array | None) -> Array:
    require_known(name, model.values, "a parameter or control")
    if values is not None:
        axis = np.asarray(values, dtype=float)
        if axis.ndim != 1 or len(axis) < 2 or not (np.diff(axis) > 0).all():
            raise InputError(f"The values of {name} must be two or more numbers in increasing order.")
        return axis
    if name in model.controls:
        return np.linspace(*model.controls[name].bounds, _GRID_POINTS)
    if name not in model.uncertain:
        raise InputError(f"{name} has no range. Give one, as in {name}=0.1:0.5.")
    if isinstance(distribution := model.uncertain[name], Discrete):
        return np.unique(distribution.ppf(np.linspace(0, 1, 4 * _GRID_POINTS)))
    return np.linspace(*distribution.span, _GRID_POINTS)


@dataclass(repr=False, eq=False, kw_only=True)
class Thresholds(TableResult):
    """A row for each crossing. `threshold` is NaN where there is none from `searched_from` to `searched_to`."""


@takes_a_model
def thresholds(model: Model, *, output: str = "R0", level: float = 1.0) -> Thresholds:
    """The value of each parameter, and of each control held constant, at which an output crosses a level."""
    plan = OdePlan(model, [output])
    rows, gaps, jumps, growing = [], [], [], []
    for name in [*model.inputs_behind([*plan.readout.formulas, *plan.readout.reductions]), *model.controls]:

        def excess(x: Array, name: str = name) -> Array:
            return plan({name: x}, len(x)).values[:, 0] - level

        scan = _scan(model, name)
        above = excess(scan)
        # A crossing may lie between the last point with a value and the edge of the values that have one.
        edges = [
            _edge(lambda x: ~np.isnan(excess(x)), *(scan[[k + 1, k]] if np.isnan(above[k]) else scan[[k, k + 1]]))
            for k in np.flatnonzero(np.diff(np.isnan(above)))
        ]
        if edges:
            above = excess(scan := np.union1d(scan, edges))
        # An output that is solved for sits at its target only to rounding.
        valued, defined = np.flatnonzero(~np.isnan(above)), np.flatnonzero(abs(above) > 1e-8 * abs(level))
        pairs = [(a, b) for a, b in pairwise(defined) if above[a] * above[b] < 0 and not np.isnan(above[a:b]).any()]
        searched = tuple(scan[valued[[0, -1]]]) if len(valued) else (np.nan, np.nan)
        if np.isnan(above[1:-1]).any():
            gaps.append(name)
        if not pairs:
            rows.append(
                (
                    name,
                    model.values[name],
                    np.nan,
                    "does not cross" if len(defined) or not len(valued) else "stays at the level",
                    *searched,
                )
            )
        for a, b in pairs:
            crossing = _last_where(lambda x, side=above[a]: excess(x) * side > 0, scan[a], scan[b])
            direction = "rises" if above[a] < 0 else "falls"
            # The least vaccination reaches everyone in the end, so R0 drops at once. That is no threshold.
            if output == "R0" and scan[a] == 0 and crossing < 1e-9 * scan[b]:
                jumps.append(name)
                crossing, direction = np.nan, "jumps"
            elif output == "R0" and level == 1 and at_start(model, all_inputs(model, {name: crossing}, 1))[0] > 1.1:
                growing.append(name)
            rows.append((name, model.values[name], crossing, direction, *searched))
    table = pd.DataFrame(rows, columns=["parameter", "value", "threshold", "crossing", "searched_from", "searched_to"])
    result = Thresholds(
        table=table,
        notes=[
            Remark(
                Kind.METHOD,
                f"Where {output} crosses {level:g} as one parameter grows and all others stay at their values.",
                [output],
            )
        ],
    )
    if gaps:
        result.notes.append(
            Remark(
                Kind.UNDEFINED,
                f"{output} is undefined for some values of {listing(gaps)}, which were not searched.",
                [output],
                gaps,
            )
        )
    if jumps:
        text = (
            f"R0 jumps across {level:g} as soon as {listing(jumps)} is above 0, because in the long run any amount "
            "changes the whole population. That is no threshold for this outbreak: see R_start, or the outcomes "
            "themselves."
        )
        result.warnings.append(Remark(Kind.R0_POPULATION, text, [output], jumps))
    if growing:
        text = (
            f"At the threshold of {listing(dict.fromkeys(growing))}, R_start is still above 1, so an outbreak can grow."
        )
        result.warnings.append(Remark(Kind.R0_POPULATION, text, [output], growing))
    result.warnings += plan.doubts() + at_nominal_values(plan({}, 1).flags)
    return result


def _edge(defined: Callable[..., Array], start: float, end: float) -> float:
    """Most often only 0 itself has no value, which one batch can show."""
    if end == 0 and defined(closer := start * 2.0 ** -np.arange(56)).all():
        return closer[-1]
    return _last_where(defined, start, end)


def _last_where(holds: Callable[..., Array], start: float, end: float) -> float:
    """How far from `start` towards `end` a test stays true, to rounding."""
    for _ in range(11):
        points = np.linspace(start, end, 33)
        past = max(int(np.argmin(np.r_[holds(points[:-1]), False])), 1)
        start, end = points[past - 1], points[past]
    return start


def _scan(model: Model, name: str) -> Array:
    if name in model.controls:
        return np.linspace(*model.controls[name].bounds, 257)
    parameter = model.parameters[name]
    values = (parameter.value or 1.0) * np.r_[0, np.logspace(-_DECADES, _DECADES, 80 * _DECADES + 1)]
    return np.unique(
        np.clip(
            np.r_[values, -values] if parameter.value < 0 or -np.inf < parameter.limits[0] < 0 else values,
            *parameter.limits,
        )
    )
