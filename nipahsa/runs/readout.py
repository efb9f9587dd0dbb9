"""How a model's outputs are read from a solution, from R0 and from equilibria."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from nipahsa.arguments import Names, listed
from nipahsa.engine.solve import Solution
from nipahsa.engine.switches import gap
from nipahsa.engine.system import System
from nipahsa.errors import InputError, suggest, warn
from nipahsa.formulas.graph import (
    COMPARISONS,
    COMPUTED,
    REDUCTIONS,
    ZERO,
    Array,
    Evaluator,
    Expr,
    dependents,
    names_in,
    ordered,
    substitute,
    symbol,
)
from nipahsa.formulas.parser import is_name
from nipahsa.model.model import Model
from nipahsa.theory.next_generation import next_generation


def chosen_outputs(model: Model, outputs: Names) -> dict[str, Expr]:
    """Outputs by name, or as formulas such as "log(deaths)". By default R0, its blocks, and the model's own."""
    chosen = {}
    for name in listed(outputs) or [*(next_generation(model).output_names if model.infected else []), *model.outputs]:
        reproduction = model.infected and name in ("R0", *(f"R0_{state}" for state in model.infected))
        if not reproduction and is_name(name) and name not in model.outputs and name not in model.scope.meaning:
            known = list(chosen_outputs(model, None))
            remedy = "It needs an [infected] table." if name == "R0" else suggest(name, known)
            raise InputError(f'"{name}" is not an output of {model.name}. {remedy}')
        chosen[name] = symbol(COMPUTED + name) if reproduction else model.summary(name)
    return chosen


class Readout:
    """`system` is what the engine must solve for these outputs and series, or None if they need no solve."""

    def __init__(self, model: Model, outputs: Sequence[str], series: Sequence[str] = ()) -> None:
        self.model, self.outputs, self.series = model, list(outputs), list(series)
        formulas = list(chosen_outputs(model, outputs).values()) if outputs else []
        found = [node for node in ordered(formulas) if node.op in REDUCTIONS]
        self.reductions = {node: symbol(f"@{node.op}{k}") for k, node in enumerate(found)}
        self.formulas = substitute(formulas, self.reductions)
        self._evaluate = Evaluator(self.formulas)
        self._compared = [names_in(n for n in ordered([formula]) if n.op in COMPARISONS) for formula in self.formulas]
        self.theory = next_generation(model) if any(n.startswith("@R0") for n in names_in(formulas)) else None
        self._endemic = [node for node in found if node.op == "endemic"]
        if self._endemic:
            from nipahsa.theory.steady_states import SteadyStates

            self._steady = SteadyStates(model, self._endemic)
            if self._steady.uses_time:
                warn(
                    "endemic() holds rates that change with time at their values at the horizon. A seasonal model has "
                    "no true equilibrium."
                )
        self.finals = [node for node in found if node.op in ("final", "integral")]
        self.peaks = [node for node in found if node.op in ("peak", "peak_time")]
        self.system = self._system() if self.finals or self.peaks or series else None

    def _system(self) -> System:
        model = self.model
        peaks = tuple(dict.fromkeys(node.args[0] for node in self.peaks))
        integrands = [node.args[0] for node in self.finals if node.op == "integral"]
        # Integrating a quantity puts it under error control, so that steps resolve its own wiggles and jumps.
        integrands += [g for g in peaks if any(n.name == "t" or n.op in COMPARISONS for n in ordered([g]))]
        # So does integrating which side of a corner it is on, which the error estimate may otherwise miss.
        corners = [node for node in ordered([*integrands, *peaks]) if node.op in ("min", "max", "abs")]
        moving = dependents(corners, map(symbol, model.states))
        integrands += [gap(node) < 0 for node in corners if node in moving]
        totals = {g: symbol(f"@total{k}") for k, g in enumerate(dict.fromkeys(integrands))}
        return System(
            states=(*map(symbol, model.states), *totals.values()),
            rates=(*model.equations.values(), *totals),
            initial=(*(state.expression for state in model.states.values()), *[ZERO] * len(totals)),
            events=tuple(model.events.values()),
            finals=tuple(totals[node.args[0]] if node.op == "integral" else node.args[0] for node in self.finals),
            peaks=peaks,
            traces=tuple(model.series(self.series).values()) if self.series else (),
        )

    def solved(self, solution: Solution) -> dict[str, Array]:
        """The values of the reductions over time."""
        assert self.system is not None
        values = {self.reductions[node].name: row for node, row in zip(self.finals, solution.finals, strict=False)}
        for node in self.peaks:
            rows = solution.peaks if node.op == "peak" else solution.peak_times
            values[self.reductions[node].name] = rows[self.system.peaks.index(node.args[0])]
        return values

    def derived(self, inputs: Mapping[str, Any], count: int) -> tuple[dict[str, Array], dict[str, Array]]:
        """The values that need no solve over time, and the runs for which each reason leaves one undefined."""
        values, undefined = {}, {}
        if self.theory:
            numbers = self.theory(inputs, count)
            values = {COMPUTED + name: value for name, value in numbers.by_name.items()}
            undefined = {f"R0 is undefined: {reason}": runs for reason, runs in numbers.undefined.items()}
        if self._endemic:
            state = self._steady.endemic(inputs, count)
            missing = np.isnan(state).any(axis=0)
            undefined["no stable endemic equilibrium was found, or more than one"] = missing
            levels = Evaluator(node.args[0] for node in self._endemic)(self._steady.point(inputs, state))
            values |= {
                self.reductions[n].name: np.where(missing, np.nan, x)
                for n, x in zip(self._endemic, levels, strict=True)
            }
        return values, undefined

    def combine(self, values: Mapping[str, Any], count: int) -> Array:
        """The outputs, by output and run. One that rests on an undefined value is undefined, even in a test."""
        outputs = self._evaluate.matrix(values, count)
        for row, compared in zip(outputs, self._compared, strict=True):
            row[~np.isfinite(row.real)] = np.nan
            for name in compared:
                row[np.broadcast_to(np.isnan(values[name]), count)] = np.nan
        return outputs
