"""What one strategy's optimum costs and achieves."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from nipahsa.control.optimiser import Optimum
from nipahsa.control.problem import Equations, Schedule
from nipahsa.model.model import Model


@dataclass
class Solved:
    active: tuple[str, ...]
    optimum: Optimum
    effort: float
    effects: dict[str, float]  # by column
    states: np.ndarray
    rivals: list[Schedule] = field(default_factory=list)  # other local optima

    def row(self, name: str) -> dict[str, Any]:
        head = {
            "strategy": name,
            "J": self.optimum.cost,
            "converged": self.optimum.converged,
            "control_cost": self.effort,
        }
        return head | self.effects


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
    effects = {equations.columns[key]: equations.signs[key] * change + 0.0 for key, change in averted.items()}
    return Solved(active, optimum, float(on.integrals[0] - off.integrals[0]), effects, on.states)


def negative_states(model: Model, path: np.ndarray) -> list[str]:
    below = (path < -1e-6 * abs(path).max(axis=0) - 1e-12 * abs(path).max()).any(axis=0) & (path[0] >= 0)
    return [name for name, low in zip(model.states, below, strict=True) if low]
