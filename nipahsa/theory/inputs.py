"""Every input of a run: the parameters, those that are solved for, and the state that a burn-in leaves."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from nipahsa.engine.solve import solve
from nipahsa.engine.system import System
from nipahsa.errors import ComputationError
from nipahsa.formulas.graph import COMPUTED, TIME, ZERO, Array, Evaluator, apply, names_in, substitute, symbol, where
from nipahsa.model.model import Model
from nipahsa.theory.effective import at_start
from nipahsa.theory.next_generation import next_generation
from nipahsa.theory.slopes import select, with_slopes

TIGHT = 1e-11
_MET, _SECANT_STEPS, _ROUNDS = 1e-9, 4, 50
_SCAN = np.log(10) * np.arange(-16, 12.1, 0.5)


def all_inputs(model: Model, varied: Mapping[str, Any], count: int, rtol: float = TIGHT) -> dict[str, Any]:
    """What is derived is NaN in a run for which it cannot be found."""
    values = model.values | dict(varied)
    return values | with_slopes(partial(_derived, model, rtol), values, count) if model.derived else values


def nominal_inputs(model: Model) -> dict[str, float]:
    values = dict(_nominal(model)) if model.derived else model.values
    if lacking := [text for text, runs in failures(model, values).items() if runs.any()]:
        raise ComputationError(f"At the nominal values of {model.name}, {lacking[0]}.")
    return values


@lru_cache(maxsize=32)
def _nominal(model: Model) -> dict[str, float]:
    return {name: float(np.ravel(x)[0]) for name, x in all_inputs(model, {}, 1).items()}


def failures(model: Model, inputs: Mapping[str, Any]) -> dict[str, Array]:
    """The runs for which each reason leaves an input undefined."""
    found = {
        f'no positive {name} gives "{target.text}"': np.isnan(inputs[name]) for name, target in model.solved.items()
    }
    if model.burn_in:
        found["the burn-in failed"] = np.isnan(inputs[model.derived[-1]]) & ~np.any(list(found.values()), axis=0)
    return found


def _derived(model: Model, rtol: float, values: Mapping[str, Any], count: int) -> dict[str, Array]:
    base = model.baseline
    # A control that is varied belongs to a scenario, and not to the baseline.
    plain = {**values, **{name: control.value for name, control in base.controls.items()}}
    found = _solved(base, rtol, plain, count)
    found |= _burnt_in(base, rtol, plain | found, count)
    for key, (name, new) in model.redrawn.items():
        found[key] = np.broadcast_to(new.ppf(np.clip(model.uncertain[name].cdf(values[name]), 1e-10, 1 - 1e-10)), count)
    return found


@lru_cache(maxsize=32)
def _burn_in_system(model: Model) -> System:
    """The engine starts at 0, so the clock is put back. No event of t = 0 or later happens."""
    model, length = model.uncontrolled, model.burn_in
    earlier = {TIME: TIME - length} | dict.fromkeys(map(symbol, model.controls), ZERO)
    events = []
    for event in (event.mapped(lambda formulas: substitute(formulas, earlier)) for event in model.events.values()):
        if event.when is ZERO:
            until = apply("min", event.until + length, length * (1 - 1e-12))
            event = replace(event, time=where(event.time < 0, event.time + length, np.inf), until=until)
        events.append(event)
    states = tuple(map(symbol, model.states))
    initial = substitute([state.expression for state in model.states.values()], earlier)
    return System(
        states, tuple(substitute(list(model.equations.values()), earlier)), tuple(initial), tuple(events), states
    )


def _burnt_in(model: Model, rtol: float, values: Mapping[str, Any], count: int) -> dict[str, Array]:
    if not model.burn_in:
        return {}
    system = _burn_in_system(model)
    # However low a state is left, the run that follows may grow from it.
    ends = solve(system, values, count, model.burn_in, rtol=rtol, deep=True).finals
    if len(failed := np.flatnonzero(np.isnan(ends).any(axis=0))):
        ends[:, failed] = solve(system, select(values, failed), len(failed), model.burn_in, rtol=rtol).finals
    return {start.name: end for start, end in zip(model.start.values(), ends, strict=True)}


def _solved(model: Model, rtol: float, values: Mapping[str, Any], count: int) -> dict[str, Array]:
    """Several are solved for in turn, until none moves."""
    found = {name: np.ones(count) for name in model.solved}

    def excess(name: str, logarithm: Array, runs: Array) -> Array:
        target, point = model.solved[name], select({**values, **found}, runs) | {name: np.exp(logarithm)}
        needs = names_in([target.left, target.right])
        if any(need.startswith(f"{COMPUTED}R0") for need in needs):
            point |= {COMPUTED + key: x for key, x in next_generation(model)(point, len(runs)).by_name.items()}
        if f"{COMPUTED}R_start" in needs:
            point[f"{COMPUTED}R_start"] = at_start(model, point | _burnt_in(model, rtol, point, len(runs)), len(runs))
        left, right = Evaluator([target.left, target.right]).matrix(point, len(runs))
        # In logarithms, a number that is a power of the parameter is a straight line.
        return np.where(
            (left > 0) & (right > 0), np.log(left) - np.log(right), (left - right) / (abs(left) + abs(right))
        )

    with np.errstate(all="ignore"):
        for _ in range(_ROUNDS):
            before = dict(found)
            for name, old in before.items():
                new = np.exp(_root(partial(excess, name), np.log(old)))
                # One may have no solution until another has been found.
                found[name] = np.where(np.isnan(new), old, new)
            if len(found) < 2 or all(np.allclose(found[name], before[name], _MET, 0) for name in found):
                break
        met = [abs(excess(name, np.log(x), np.arange(count))) < 1e3 * _MET for name, x in found.items()]
    return {name: np.where(good, x, np.nan) for (name, x), good in zip(found.items(), met, strict=True)}


def _root(function: Callable[[Array, Array], Array], start: Array) -> Array:
    """By the secant method, and where that fails from the first change of sign over many orders of magnitude."""
    root, runs = np.full(len(start), np.nan), np.arange(len(start))
    x, y = start, function(start, runs)
    step = -y
    for _ in range(_SECANT_STEPS + 1):
        met = abs(y) < _MET / 10
        root[runs[met]] = x[met]
        going = ~met & np.isfinite(step) & (abs(step) < 60)
        if not len(runs := runs[going]):
            break
        x, before, step = x[going] + step[going], y[going], step[going]
        y = function(x, runs)
        step = step * y / (before - y)
    if len(runs := np.flatnonzero(np.isnan(root))):
        from scipy.optimize.elementwise import find_root

        scans = np.array_split(_SCAN, min(len(_SCAN), -(-len(runs) // 64)))
        found = [function(np.repeat(scan, len(runs)), np.tile(runs, len(scan))) for scan in scans]
        signs = np.sign(np.concatenate(found)).reshape(len(_SCAN), -1)
        crosses = signs[:-1] * signs[1:] <= 0
        runs, first = runs[crosses.any(axis=0)], crosses.argmax(axis=0)[crosses.any(axis=0)]
        if len(runs):
            ends = _SCAN[first], _SCAN[first + 1]
            result = find_root(
                lambda x, k: function(x, k.astype(int)),
                ends,
                args=(runs,),
                tolerances={"fatol": _MET / 10, "xatol": 1e-13},
            )
            root[runs] = np.where(abs(result.f_x) < 1e3 * _MET, result.x, np.nan)
    return root
