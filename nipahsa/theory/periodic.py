"""R0 where rates and events recur (Wang and Zhao 2008, J. Dyn. Differ. Equ. 20, 699-717).

It is the λ at which x' = (F(t)/λ - V(t)) x neither grows nor shrinks over a period, along the periodic disease-free
state. Time is counted in periods here, so that each run may have a period of its own.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from nipahsa.engine.solve import solve
from nipahsa.engine.system import System
from nipahsa.formulas.calculus import Entries, jacobian
from nipahsa.formulas.graph import (
    TIME,
    ZERO,
    Array,
    Evaluator,
    Expr,
    apply,
    names_in,
    number,
    substitute,
    symbol,
    total,
)
from nipahsa.formulas.spectra import eigenvalues
from nipahsa.model.events import Event
from nipahsa.model.model import Model
from nipahsa.theory.disease_free import DiseaseFree
from nipahsa.theory.matrices import connected_blocks, solve_each
from nipahsa.theory.slopes import select

RTOL = 1e-10
_GROWTH, _SCALE = symbol("@growth"), symbol("@scale")
_NEWTON_STEPS, _SECANT_STEPS, _PASSES = 60, 40, 3


def _start(state: Expr) -> str:
    return f"@from:{state.name}"


class Seasons:
    """`linearised` gives the slopes of formulas in the infected states where there is no infection."""

    def __init__(self, model: Model, free: DiseaseFree, linearised: Callable[[Sequence[Expr]], Entries]) -> None:
        assert model.period is not None
        self._model, self._free, self._period, self._linearised = model, free, model.period, linearised
        self._states = [symbol(name) for name in free.names]
        self._rates = [ZERO] * len(free.names) if free.by_hand else free.own_rates
        self._no_infection = dict.fromkeys(map(symbol, model.infected), ZERO)
        self._events = [event for event in model.events.values() if event.every is not ZERO]
        self._turns = Evaluator(self._period / event.every for event in self._events)
        self._first = Evaluator(free.start)
        self._system = self._in_periods(self._states, self._rates, [self._moves(event) for event in self._events])
        used = names_in(
            [
                *jacobian(self._rates, self._states).values(),
                *(
                    x
                    for e in self._system.events
                    for _, v in e.assignments
                    for x in jacobian([v], self._states).values()
                ),
            ]
        )
        self._linear = set(free.names).isdisjoint(used)
        self.balanced = self._balanced_populations()

    def _moves(self, event: Event) -> dict[str, Expr]:
        """What an event does to the uninfected where there is no infection."""
        own = {} if self._free.by_hand else {state: x for state, x in event.assignments if state in self._free.names}
        return dict(zip(own, substitute(list(own.values()), self._no_infection), strict=True))

    def _in_periods(self, states: Sequence[Expr], rates: Sequence[Expr], jumps: Sequence[dict[str, Expr]]) -> System:
        """Each repeating event has always recurred, whenever it began."""
        clock, events = {TIME: TIME * self._period}, []
        for event, jump in zip(self._events, jumps, strict=True):
            phase = apply("max", event.time - event.every * apply("floor", event.time / event.every + 1e-9), 0)
            assignments = tuple(zip(jump, substitute(list(jump.values()), clock), strict=True))
            timing: dict[str, Any] = {
                "time": phase / self._period,
                "every": event.every / self._period,
                "until": number(1 - 1e-10),
            }
            events += [replace(event, assignments=assignments, priority=ZERO, **timing)] if jump else []
        return System(
            states=tuple(states),
            rates=tuple(self._period * rate for rate in substitute(rates, clock)),
            initial=tuple(symbol(_start(state)) for state in states),
            events=tuple(events),
            finals=tuple(states),
        )

    def _after_a_period(self, system: System, values: Mapping[str, Any], start: Array) -> Array:
        given = {**values, **dict(zip(map(_start, system.states), start, strict=True))}
        return solve(system, given, start.shape[1], 1.0, rtol=RTOL).finals

    def _balanced_populations(self) -> list[list[int]]:
        """Those that grow in proportion to their size, and whose births about equal their deaths over a period."""
        if self._free.by_hand or not self._states:
            return []
        values, pattern = self._model.trial_values, set(jacobian(self._rates, self._states))
        start = np.maximum(self._first.matrix(values, 1), 1e-9)
        once, twice = self._after_a_period(self._system, values, np.hstack([start, 2 * start])).T
        times = np.linspace(0, float(Evaluator([self._period])(values)[0]), 365)
        rates = Evaluator(self._rates).matrix(
            {**values, "t": times, **dict(zip(self._free.names, start[:, 0], strict=True))}, 365
        )
        found = []
        for members in connected_blocks(frozenset(pattern | {(j, i) for i, j in pattern}), len(start)):
            size, born = start[members].sum(), rates[members].sum(axis=0).max() > -1e-9 * abs(rates[members]).max()
            if (
                born
                and abs(once[members].sum() / size - 1) < 0.02
                and abs(twice - 2 * once)[members].sum() < 1e-7 * size
            ):
                found.append(members)
        return found

    def _mapped(self, values: Mapping[str, Any], start: Array) -> Array:
        end = self._after_a_period(self._system, values, start)
        for members in self.balanced:
            end[members] *= start[members].sum(axis=0) / np.maximum(end[members].sum(axis=0), 1e-300)
        return end

    def disease_free(self, values: Mapping[str, Any], count: int) -> Array:
        """At the start of a period, by state and run. NaN where there is no stable cycle.

        The steps grow from about a period each into those of Newton's method, and keep conserved totals.
        """
        state, size = self._first.matrix(values, count), len(self._states)
        if self._free.by_hand or not size:
            return state
        linear, active, scale = self._linear and not self.balanced, np.arange(count), abs(state).max(axis=0)
        for step in range(_NEWTON_STEPS):
            x, own = state[:, active], select(values, active)
            end = self._mapped(own, x)
            scale[active] = np.fmax(scale[active], abs(end).max(axis=0))
            h = 1e-4 * np.maximum(abs(x), 1e-3 * np.maximum(scale[active], 1e-300)) * (1000 if linear else 1)
            lanes = np.repeat(np.arange(len(active)), size)
            nudged = x[:, lanes] + np.tile(np.eye(size), len(active)) * h[:, lanes]
            slopes = (
                ((self._mapped(select(own, lanes), nudged) - end[:, lanes]) / h.T.ravel())
                .reshape(size, -1, size)
                .transpose(1, 0, 2)
            )
            growth = abs(eigenvalues(slopes)).max(axis=1) - 1
            damping = np.maximum(1e-8 if linear else max(0.1**step, 1e-8), 2 * growth)
            move = solve_each((1 + damping[:, None, None]) * np.eye(size) - slopes, (end - x).T[:, :, None])[:, :, 0].T
            # Where nothing draws the state back, the solver's error is all that moves it.
            done = (abs(move) <= 1e-9 * scale[active]).all(axis=0) | (abs(end - x) <= 1e-13 * scale[active]).all(axis=0)
            state[:, active] = np.where(
                done & (growth > 1e-4),
                np.nan,
                np.where(done & (abs(move) > 1e-9 * scale[active]), x, np.maximum(x + move, 0)),
            )
            if not len(active := active[~done & np.isfinite(move).all(axis=0)]):
                break
        state[:, active] = np.nan
        return np.where(state < 1e-9 * scale, 0 * state, state)

    def out_of_step(self, values: Mapping[str, Any], count: int) -> Array:
        """The runs in which an event does not recur a whole number of times in a period."""
        turns = self._turns.matrix(values, count)
        return (~(abs(turns - np.maximum(turns.round(), 1)) < 1e-9)).any(axis=0)

    def growth_system(self, block: list[str], new: Entries, transitions: Entries) -> System:
        """The infected as shares, and the logarithm of their number, which could overflow."""
        shares, order = [symbol(name) for name in block], list(self._model.infected)
        entries = {
            position: _SCALE * new.get(position, ZERO) - transitions.get(position, ZERO)
            for position in new | transitions
        }

        def product(matrix: Entries) -> list[Expr]:
            rows = [ZERO] * len(block)
            for (i, j), x in matrix.items():
                rows[i] += x * shares[j]
            return rows

        change = product(entries)
        growth, jumps = total(change) / total(shares), []
        for event in self._events:
            jump, assigned = self._moves(event), dict(event.assignments)
            if assigned.keys() & block:
                slopes = self._linearised([assigned.get(name, symbol(name)) for name in block])
                after = product({(i, block.index(order[j])): x for (i, j), x in slopes.items() if order[j] in block})
                size = apply("max", total(after), 1e-100)
                jump |= {name: (x + 1e-100) / size for name, x in zip(block, after, strict=True)}
                jump[_GROWTH.name] = _GROWTH + apply("log", size / total(shares))
            jumps.append(jump)
        rates = [x - growth * share for x, share in zip(change, shares, strict=True)]
        return self._in_periods([*self._states, *shares, _GROWTH], [*self._rates, *rates, growth], jumps)

    def _growth(self, system: System, values: Mapping[str, Any], state: Array, shares: Array) -> Array:
        """The logarithm of the largest multiplier. `shares` is a guess at its direction, and is improved."""

        def period(runs: Array, start: Array) -> tuple[Array, Array]:
            # It starts from 1, since the solver's errors are relative.
            end = self._after_a_period(
                system, select(values, runs), np.vstack([state[:, runs], start, np.ones(len(runs))])
            )
            return end[len(state) : -1], end[-1] - 1

        size, growth, active = len(shares), np.empty(shares.shape[1]), np.arange(shares.shape[1])
        for _ in range(_PASSES):
            old = shares[:, active]
            shares[:, active], growth[active] = period(active, old / old.sum(axis=0))
            if not len(active := active[(abs(shares[:, active] - old) > 1e-8 * old + 1e-13).any(axis=0)]):
                return growth
        # The direction settles slowly here, so the whole matrix of one period is found.
        ends, logs = period(np.repeat(active, size), np.tile(np.eye(size), len(active)))
        logs = logs.reshape(-1, size)
        matrices = ends.reshape(size, -1, size).transpose(1, 0, 2) * np.exp(logs - logs.max(axis=1)[:, None])[:, None]
        growth[active] = logs.max(axis=1) + np.log(abs(eigenvalues(matrices)).max(axis=1))
        return growth

    def number(self, system: System, values: Mapping[str, Any], state: Array, guess: Array) -> tuple[Array, Array]:
        """For one block, with the runs in which it would not decline even without new infections.

        Growth is convex in 1/λ and for one state linear, so the secant method suits it.
        """
        count, size = len(guess), len(system.states) - len(state) - 1
        shares = np.full((size, count), 1 / size)
        before = np.zeros(count)
        low = self._growth(system, {**values, _SCALE.name: before}, state, shares.copy())
        now, found, active = (
            np.where((guess > 0) & np.isfinite(guess), 1 / guess, 1),
            np.full(count, np.nan),
            np.flatnonzero(low < 0),
        )
        lasting, then = low >= 0, low.copy()
        for _ in range(_SECANT_STEPS):
            if not len(active):
                break
            own = shares[:, active]
            growth = self._growth(system, select({**values, _SCALE.name: now}, active), state[:, active], own)
            shares[:, active], x = own, now[active]
            step = growth * (x - before[active]) / (then[active] - growth)
            idle = growth <= low[active] * (1 - 1e-9)  # new infections add nothing
            new = np.where(idle, 1e3 * x, np.clip(x + step, x / 100, 1e3 * x))
            done = (abs(step) <= 1e-8 * x) | (growth == 0) | (idle & (x > 1e12))
            found[active[done]] = np.where(idle, 0, 1 / np.where(growth == 0, x, new))[done]
            before[active], then[active], now[active] = x, growth, new
            active = active[~done & np.isfinite(growth)]
        return found, lasting
