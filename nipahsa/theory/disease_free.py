"""The disease-free state, for one set of values or a whole batch."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from nipahsa.errors import InputError, listing
from nipahsa.formulas.calculus import jacobian, magnitudes
from nipahsa.formulas.graph import ZERO, Array, Evaluator, Expr, names_in, ordered, substitute, symbol, total
from nipahsa.model.model import Model
from nipahsa.remarks import Kind, Remark
from nipahsa.theory.matrices import MatrixFormula, connected_blocks
from nipahsa.theory.slopes import COMPLEX_STEP
from nipahsa.theory.spillover import OnwardTransmission

_ROUNDING = 1e-13
_MOST_STEPS = 300


def states_behind(expressions: Iterable[Expr], equations: Mapping[str, Expr]) -> list[str]:
    """The states that the expressions depend on, directly or through other states' equations."""
    found: set[str] = set()
    frontier = list(expressions)
    while new := [name for name in names_in(frontier) if name in equations and name not in found]:
        found.update(new)
        frontier = [equations[name] for name in new]
    return [name for name in equations if name in found]


class DiseaseFree:
    """Where the uninfected states settle when no one is infected.

    Only states that bear on transmission are followed, so a running total of deaths does no harm.
    """

    def __init__(self, model: Model, onward: OnwardTransmission, needed: Iterable[Expr]) -> None:
        uninfected = [name for name in model.states if name not in model.infected]
        no_infection = {symbol(name): ZERO for name in model.infected}
        all_rates = dict(
            zip(uninfected, substitute([onward.equations[n] for n in uninfected], no_infection), strict=True)
        )
        self._guessed: dict[str, str] = {}
        self.kept_size: list[str] = []
        self.by_hand = bool(model.disease_free)
        self.names = uninfected if self.by_hand else states_behind(needed, all_rates)
        self.rates = self.own_rates = [all_rates[name] for name in self.names]
        if self.by_hand:
            if wrong := [name for name in model.infected if model.disease_free.get(name, ZERO) is not ZERO]:
                raise InputError(f"{model.origin}: disease_free.{wrong[0]} is an infected state, so it must be 0.")
            if missing := [name for name in names_in(needed) if name in all_rates and name not in model.disease_free]:
                raise InputError(f"{model.origin}: [disease_free] lacks {listing(missing)}, which R0 needs. Add it.")
            self.start = [model.disease_free.get(name, ZERO) for name in self.names]
        else:
            start = {name: model.states[name].expression for name in self.names}
            for infected, (home, sure) in _homes(model, onward).items():
                if home in start:
                    start[home] += model.states[infected].expression
                    self._guessed |= {} if sure else {infected: home}
            self.start = list(start.values())
            self.rates, self.kept_size = _at_initial_size(model, self.names, self.rates)
        slopes = jacobian(self.rates, [symbol(name) for name in self.names])
        self._linear = set(self.names).isdisjoint(names_in(slopes.values()))
        self._jacobian = MatrixFormula(slopes, len(self.names))
        self._start, self._rates, self._sizes = map(Evaluator, (self.start, self.rates, magnitudes(self.rates)))

    def _at(self, values: Mapping[str, Any], state: Array) -> dict[str, Any]:
        return {**values, **dict(zip(self.names, state, strict=True))}

    def doubts(self, model: Model) -> list[Remark]:
        """Where it matters whether an infected state holds people, and the equations leave that open."""
        values, doubts = model.trial_values | {"t": 0.0}, []
        for infected, home in self._guessed.items():
            (amount,) = Evaluator([model.states[infected].expression])(values)
            start = self._start.matrix(values, 1)
            start[self.names.index(home)] -= amount
            with np.errstate(all="ignore"):
                matters = not np.allclose(self._settle(values, start, 4)[0], self(values, 1), rtol=0.005)
            if amount and matters:
                doubts.append(
                    Remark(
                        Kind.DECLARATION,
                        f"The {amount:g} that start in {infected} were taken for people, and added to {home} in the "
                        "disease-free state. If they are not, give that state in [disease_free].",
                        ["R0"],
                    )
                )
        return doubts

    def imbalance(self, values: Mapping[str, Any], state: Array) -> dict[str, float]:
        """The rates that are not zero at one state."""
        point = self._at(values, state)
        rates, sizes = self._rates(point), self._sizes(point)
        return {n: float(r) for n, r, size in zip(self.names, rates, sizes, strict=True) if not abs(r) <= 1e-9 * size}

    def __call__(self, values: Mapping[str, Any], count: int) -> Array:
        """By state and run; NaN for a run that has no stable, non-negative disease-free state."""
        state = self._start.matrix(values, count)
        if self.by_hand or not self.names:
            return state
        with np.errstate(all="ignore"):
            start = state
            state, scale, isolated = self._settle(values, start.copy(), 4)
            if not self._linear and not isolated.all():
                # On a continuum of states the end may depend on the path, which long steps do not follow.
                other = self._settle(values, start, 1.5)[0]
                state = np.where(isolated | (abs(other - state) <= 1e-9 * scale).all(axis=0), state, np.nan)
        state = np.where(abs(state) < 1e-12 * scale, 0, state)
        return np.where((state.real >= 0).all(axis=0), state, np.nan)

    def _settle(self, values: Mapping[str, Any], state: Array, lengthening: float) -> tuple[Array, Array, Array]:
        """The state, its scale, and whether it is strictly stable, by implicit Euler steps of growing length.

        They end as Newton's method does, but unlike it they keep conserved totals, and follow growth
        away from an unstable state such as the empty one of a logistic population.
        """
        count = state.shape[1]
        slopes = self._jacobian(self._at(values, state), count)
        for i in range(len(state)):
            unstable_at_zero = (state[i] == 0) & (np.real(slopes.entries.get((i, i), 0)) > 0)
            state[i] += unstable_at_zero * 1e-6
        growth = slopes.growth_rate()
        fastest = sum((abs(entry) for entry in slopes.entries.values()), np.full(count, 1e-100))
        # A stable linear system needs one step, of infinite length.
        h = np.where(self._linear & (growth < -1e-9 * fastest), np.inf, 0.1 / fastest)
        scale, done = abs(state), np.zeros(count, bool)
        for _ in range(_MOST_STEPS):
            point = self._at(values, state)
            rates = self._rates.matrix(point, count)
            sizes = abs(self._sizes.matrix(self._at(values, scale), count))
            balanced = (abs(rates.real) <= _ROUNDING * sizes).all(axis=0)
            balanced &= (abs(rates.imag) <= _ROUNDING * COMPLEX_STEP * sizes).all(axis=0)
            if not self._linear:
                slopes = self._jacobian(point, count)
                growth = slopes.growth_rate()
            h = np.where(growth > 1e-14 * fastest, np.minimum(h, 0.5 / growth), h)
            moved = state + slopes.subtracted_from(1 / h).solve(rates[:, None])[:, 0]
            good = self._linear | (moved.real >= -_ROUNDING * scale).all(axis=0)
            state = np.where(good & ~done, moved, state)
            scale = np.maximum(scale, abs(state))
            h = np.where(good, lengthening * h, h / 8)
            done |= balanced  # only now, so that one more step has polished the state
            if (done | np.isnan(rates).any(axis=0)).all():
                break
        if not self._linear:
            growth = self._jacobian(self._at(values, state), count).growth_rate()
        return np.where(done & (growth <= 1e-9 * fastest), state, np.nan), scale, growth < -1e-9 * fastest


def _at_initial_size(model: Model, names: list[str], rates: list[Expr]) -> tuple[list[Expr], list[str]]:
    """The rates with growth taken out of each population that is balanced only at the nominal values, and its states.

    Births that equal deaths under two names would otherwise empty it, or let it grow without end, in every draw.
    """
    pattern = set(jacobian(rates, [symbol(name) for name in names]))
    rng, rates, kept = np.random.default_rng(0), list(rates), []
    nominal = model.trial_values | {"t": 0.0}
    nearby = nominal | {name: nominal[name] * rng.uniform(0.9, 1.1) for name in model.parameters}
    for members in connected_blocks(frozenset(pattern | {(j, i) for i, j in pattern}), len(names)):
        own = [rates[k] for k in members]
        states = {name: rng.uniform(0.1, 1, 2 * len(members) + 5) for name in names}
        totals, always = (conserved_totals(own, values | states, 2 * len(members) + 5) for values in (nominal, nearby))
        if (
            len(totals) == 1
            and not len(always)
            and (weights := np.round(totals[0] / totals[0, abs(totals[0]).argmax()], 12)).min() >= 0
        ):
            parts = {k: (w, symbol(names[k]), rates[k]) for w, k in zip(weights.tolist(), members, strict=True)}
            size = total(w * x for w, x, _ in parts.values())
            # Written so that a state's own growth cancels exactly. Its rounding would pass for slow growth.
            for k, (_, x, rate) in parts.items():
                rates[k] = total(w * (rate * y - other * x) for j, (w, y, other) in parts.items() if j != k) / size
            kept += [names[k] for k in members]
    return rates, kept


def conserved_totals(rates: list[Expr], points: Mapping[str, Any], count: int) -> Array:
    """A row of weights for each sum of the states that does not change at any of these points."""
    values = np.nan_to_num(Evaluator(rates).matrix(points, count), posinf=0, neginf=0)
    scale = np.nan_to_num(Evaluator(magnitudes(rates)).matrix(points, count), posinf=0).max(axis=1, initial=0)
    scale[scale == 0] = 1
    _, sizes, directions = np.linalg.svd((values / scale[:, None]).T, full_matrices=False)
    return directions[sizes <= 1e-13 * np.sqrt(count)] / scale


def _homes(model: Model, onward: OnwardTransmission) -> dict[str, tuple[str, bool]]:
    """For each infected state, the susceptible state that its members came from, and whether that is sure."""
    names = list(model.states)
    symbols = [symbol(name) for name in names]
    # Only signs matter, so take a point at which no flow happens to vanish.
    point = {name: value or 0.1 for name, value in model.trial_values.items()}
    point |= dict.fromkeys([*model.controls, "t"], 0.0) | {n: 1e-3 if n in model.infected else 1.0 for n in names}

    def slopes(rates: Mapping[str, Expr], point: Mapping[str, float]) -> dict[tuple[str, str], tuple[Expr, float]]:
        entries, rows = jacobian(list(rates.values()), symbols), list(rates)
        numbers = Evaluator(entries.values())(point)
        return {(rows[i], names[j]): (d, x) for ((i, j), d), x in zip(entries.items(), numbers, strict=True)}

    flow, new = slopes(onward.equations, point), slopes(onward.new_infections, point)
    # Births to the infected can hide the loss to mass action, but not in a crowd.
    crowded = slopes(model.equations, point | {name: 1e12 for name in names if name not in model.infected})
    depleted = {
        row for (row, column), (_, x) in [*flow.items(), *crowded.items()] if column in model.infected and x < 0
    }
    homes = {}
    for (infected, source), (_, risk) in sorted(new.items(), key=lambda item: item[1][1]):
        if risk > 0 and source in depleted and source not in model.infected:
            homes[infected] = source, True  # the most susceptible comes last, and stays

    def moves_people(target: str, source: str) -> bool:
        """True of progression from one stage to the next, and false of shedding into the environment."""
        (gain, gained), (loss, lost) = flow[target, source], flow.get((source, source), (ZERO, 0.0))
        rates = set(names_in([gain])).intersection(model.trial_values)
        lost -= new.get((source, source), (ZERO, 0.0))[1]
        return 0 < gained <= -lost * (1 + 1e-9) and (not rates or not rates.isdisjoint(names_in([loss])))

    reached = list(homes)
    for source in reached:
        for target in model.infected:
            if target not in homes and (target, source) in flow and moves_people(target, source):
                whole_flow = flow[target, source][0] in ordered([flow[source, source][0]])
                homes[target] = homes[source][0], homes[source][1] and whole_flow
                reached.append(target)
    return {name: homes[name] for name in model.infected if name in homes}
