"""Optimal schedules for sets of controls, and what each achieves for its cost."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from nipahsa import limits, progress
from nipahsa.arguments import Names, listed
from nipahsa.control.optimiser import GRID_ERROR, RESIDUAL, Optimiser, Optimum
from nipahsa.control.problem import Equations, equations_of
from nipahsa.control.schedule_text import as_formula
from nipahsa.errors import ComputationError, InputError, listing, require_known
from nipahsa.model.model import Model, takes_a_model
from nipahsa.remarks import Kind, Remark
from nipahsa.result import Result

NONE = "none"
Strategies = str | Sequence[str | Sequence[str]] | None
_MOST_STRATEGIES = 255


@dataclass
class Solved:
    active: tuple[str, ...]
    optimum: Optimum
    effort: float
    averted: dict[str, float]
    states: np.ndarray

    def row(self, name: str) -> dict[str, Any]:
        head = {
            "strategy": name,
            "J": self.optimum.cost,
            "converged": self.optimum.converged,
            "control_cost": self.effort,
        }
        return head | {f"{key}_averted": value for key, value in self.averted.items()}


def measured(equations: Equations, values: Mapping[str, float], active: tuple[str, ...], optimum: Optimum) -> Solved:
    """Against no control on the same steps, so that even a small effect is not lost in their error."""
    schedule = optimum.schedule
    resting = np.tile([control.value for control in equations.model.controls.values()], (len(schedule.controls), 1))
    (on, with_control), (off, without) = (
        (result := equations.full_pass(values, one), equations.outcomes(values, result, one))
        for one in (schedule, replace(schedule, controls=resting))
    )
    differences = {key: without[key] - value for key, value in with_control.items()}
    averted = {key: 0.0 if abs(change) <= 1e-11 * abs(without[key]) else change for key, change in differences.items()}
    return Solved(active, optimum, float(on.integrals[0] - off.integrals[0]), averted, on.states)


@dataclass(repr=False, eq=False, kw_only=True)
class OptimalControl(Result):
    """Methods that take a `strategy` default to the one with the lowest cost J."""

    model: Model
    _equations: Equations
    _solved: dict[str, Solved] = field(default_factory=dict)

    @property
    def strategies(self) -> list[str]:
        return [name for name in self._solved if name != NONE]

    @property
    def best(self) -> str:
        return min(self.strategies or [NONE], key=lambda name: self._solved[name].optimum.cost)

    def _get(self, strategy: str | None) -> Solved:
        require_known(strategy or self.best, self._solved, "a strategy that was solved")
        return self._solved[strategy or self.best]

    def to_frame(self) -> pd.DataFrame:
        """A row for each strategy, and last for none.

        `acer` and `icer` are control cost for each unit of the first effect.
        """
        rows, checks = [], []
        for name in [*self.strategies, NONE]:
            solved, optimum = self._solved[name], self._solved[name].optimum
            rows.append(solved.row(name))
            checks.append(
                {"residual": optimum.residual, "grid_error": optimum.grid_error, "intervals": optimum.intervals}
            )
        columns: dict[str, Any] = {key: [row[key] for row in rows] for key in rows[0]}
        if effects := list(self._equations.effects):
            columns |= cost_effectiveness(np.array(columns["control_cost"]), np.array(columns[f"{effects[0]}_averted"]))
        return pd.DataFrame(columns | {key: [row[key] for row in checks] for key in checks[0]})

    def schedule(self, strategy: str | None = None) -> pd.DataFrame:
        """`time`, each control from that time to the next, and the states."""
        solved = self._get(strategy)
        edges = solved.optimum.schedule.edges
        columns = ["time", *self.model.controls, *self.model.states]
        return pd.DataFrame(np.c_[edges, solved.optimum.schedule.at(edges), solved.states], columns=columns)

    def scenario(self, strategy: str | None = None) -> dict[str, str]:
        """The schedule as formulas in t, for `Model.replace(set=...)` or a [scenarios] table."""
        solved = self._get(strategy)
        schedule, names = solved.optimum.schedule, list(self.model.controls)
        return {name: as_formula(schedule.edges, schedule.controls[:, names.index(name)]) for name in solved.active}

    def elasticities(self, strategy: str | None = None) -> pd.DataFrame:
        """Of the least cost, to every parameter and weight, from the adjoint. NaN for one that moves a switch."""
        optimum, names, values = self._get(strategy).optimum, self._equations.parameters, self.model.values
        slopes = self._equations.cost_gradient(values, optimum.schedule) * [values[name] for name in names]
        table = pd.DataFrame({"parameter": names, "elasticity": slopes / (optimum.cost or np.nan) + 0.0})
        return table.sort_values("elasticity", key=abs, ascending=False, kind="stable", ignore_index=True)


def cost_effectiveness(cost: np.ndarray, effect: np.ndarray) -> dict[str, np.ndarray]:
    """Average ratios, and incremental ones along the frontier of strategies that no other, or mix of two, beats."""
    with np.errstate(all="ignore"):
        acer = np.where(effect > 0, cost / effect, np.nan)
    no_worse = (cost[:, None] >= cost) & (effect[:, None] <= effect)
    # Of strategies that are exactly alike, doing nothing (the last) stands, or else the first.
    seniority = np.roll(np.arange(len(cost)), -1)
    dominated = (no_worse & (~no_worse.T | (seniority[:, None] > seniority))).any(axis=1)
    status, icer = np.where(dominated, "dominated", "").astype(object), np.full(len(cost), np.nan)
    frontier: list[int] = []
    for k in (k for k in np.argsort(effect) if not status[k]):
        while frontier:
            icer[k] = (cost[k] - cost[frontier[-1]]) / (effect[k] - effect[frontier[-1]])
            if not icer[k] < icer[frontier[-1]]:
                break
            beaten = frontier.pop()
            status[beaten], icer[beaten] = "extendedly dominated", np.nan
        frontier.append(k)
    return {"acer": acer, "icer": icer, "dominance": status}


def _subsets(model: Model, strategies: Strategies) -> list[tuple[str, ...]]:
    prescribed = {name for change in model.spec.get("changes", []) for name in change}
    free = [name for name, control in model.controls.items() if not control.value and name not in prescribed]
    if not free and strategies in (None, "all"):
        raise InputError("Every control has been set, so none is left to optimise.")
    if strategies is None:
        return [tuple(free)]
    if strategies == "all":
        limits.check(2 ** len(free) - 1, _MOST_STRATEGIES, "There are too many sets of controls to try them all")
        return [subset for size in range(len(free)) for subset in combinations(free, size + 1)]
    subsets = []
    for strategy in [strategies] if isinstance(strategies, str) else strategies:
        names = (
            [n.strip() for n in strategy.replace(",", "+").split("+")] if isinstance(strategy, str) else list(strategy)
        )
        for name in names if names != [NONE] else ():
            require_known(
                name,
                [key for key in model.controls if key not in prescribed],
                "a control that is free to optimise",
            )
        subsets.append(tuple(name for name in model.controls if name in names))
    return [subset for subset in dict.fromkeys(subsets) if subset]


@takes_a_model
def optimal_control(model: Model, strategies: Strategies = None, *, outputs: Names = None) -> OptimalControl:
    """Minimise the model's objective over its controls.

    `strategies` lists sets of controls such as "u1+u3", or is "all" for every set. By default all controls
    work together. `outputs` are the outcomes to count as averted; by default infections and deaths.
    """
    equations = equations_of(model, tuple(listed(outputs)))
    subsets, values = _subsets(model, strategies), model.values
    result = OptimalControl(model=model, _equations=equations)
    resting = Optimiser(equations, values, ()).solve(intervals=200)
    if not np.isfinite(resting.grid_error):
        raise ComputationError(
            f"{model.name} cannot be solved with its controls off: it blows up, or is too stiff for the control solver."
        )
    solved = result._solved
    solved[NONE] = measured(equations, values, (), resting)
    with progress.task("Optimising", len(subsets)) as advance:
        for active in subsets:
            optimum = Optimiser(equations, values, active).solve(None, resting.cost)
            # More controls can do no worse than fewer. If they do, that was a local minimum.
            rival = min((s.optimum for s in solved.values() if set(s.active) < set(active)), key=lambda o: o.cost)
            if not optimum.cost <= rival.cost + GRID_ERROR * abs(rival.cost):
                again = Optimiser(equations, values, active).solve(rival.schedule, resting.cost)
                optimum = optimum if optimum.cost < again.cost else again
            solved["+".join(active)] = measured(equations, values, active, optimum)
            advance(1)
    if unconverged := [name for name, one in solved.items() if not one.optimum.converged]:
        result.failures.append(
            Remark(
                Kind.NOT_CONVERGED,
                f"{listing(unconverged)} did not converge: that needs a residual of at most {RESIDUAL:g} and a grid "
                f"error of at most {GRID_ERROR:g}. A small quadratic cost on each control often helps.",
            )
        )
    result.notes.append(
        Remark(
            Kind.METHOD,
            "A converged schedule meets Pontryagin's necessary conditions to the residual shown. As with any local "
            "method, a better one may exist.",
        )
    )
    if equations.effort_pays or any(one.effort < 0 for one in solved.values()):
        result.warnings.append(
            Remark(
                Kind.METHOD,
                "A control lowers the running cost directly, as when that counts new infections. control_cost and the "
                "ratios are net of that saving. To keep them apart, count the infections in a state.",
            )
        )
    if equations.effects:
        result.notes.append(
            Remark(
                Kind.METHOD,
                f"acer and icer are control cost for each unit of {next(iter(equations.effects))} averted, in the "
                "objective's own units.",
            )
        )
    return result
