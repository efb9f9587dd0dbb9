"""Equilibria by Newton's method from many starting points, for one set of values or a whole batch."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from scipy import linalg

from nipahsa.errors import InputError
from nipahsa.formulas.calculus import jacobian, magnitudes
from nipahsa.formulas.graph import ZERO, Array, Evaluator, Expr, names_in, symbol, total
from nipahsa.formulas.spectra import eigenvalues
from nipahsa.model.model import Model
from nipahsa.theory.disease_free import conserved_totals, states_behind
from nipahsa.theory.inputs import nominal_inputs
from nipahsa.theory.matrices import MatrixFormula, solve_each
from nipahsa.theory.slopes import select

_NEWTON_STEPS = 80
_BATCH_STARTS = 16


class SteadyStates:
    """Rates that change with time are taken at the horizon. Arrays of states are by state and run."""

    def __init__(self, model: Model, wanted: Iterable[Expr] = ()) -> None:
        self._model, self._nominal = model, nominal_inputs(model)
        # A running total that feeds back on nothing has no equilibrium, and needs none.
        self.names = states_behind([*model.equations.values(), *wanted, *map(symbol, model.infected)], model.equations)
        symbols, rates = [symbol(name) for name in self.names], [model.equations[name] for name in self.names]
        self.infected = np.array([name in model.infected for name in self.names], dtype=bool)
        if lasting := [
            name for name, event in model.events.items() if event.every is not ZERO or event.when is not ZERO
        ]:
            raise InputError(
                f'{model.origin}: the event "{lasting[0]}" can happen again and again, so the equations\' equilibria '
                "are not the model's. Take final() or a window over a long horizon."
            )
        self.uses_time = "t" in names_in(rates)
        # Dividing by the amount of infection removes the disease-free root, which attracts most starts.
        infection = total(symbol(name) for name in model.infected)
        deflated = [rate / infection if sick else rate for rate, sick in zip(rates, self.infected, strict=True)]
        self._rates, self._sizes, self._deflated = map(Evaluator, (rates, magnitudes(rates), deflated))
        self._jacobian, self._deflated_jacobian = (
            MatrixFormula(jacobian(f, symbols), len(f)) for f in (rates, deflated)
        )
        self._initial = Evaluator(model.states[name].expression for name in self.names)
        self._size = max(abs(self._initial.matrix(self._nominal, 1)).max(initial=0), 1e-6)
        self._find_conserved_totals()
        if model.events and len(self._totals):
            raise InputError(
                f"{model.origin}: its equilibria depend on totals that the equations conserve, which [events] may "
                "change. Remove the events, and start from the state that they lead to."
            )

    def point(self, values: Mapping[str, Any], state: Array) -> dict[str, Any]:
        return {**values, "t": self._model.horizon, **dict(zip(self.names, state, strict=True))}

    def _find_conserved_totals(self) -> None:
        """Each conserved total takes the place of one equation, which the others imply."""
        size = len(self.names)
        states = np.random.default_rng(0).uniform(0.1, 1, (size, 3 * size + 5)) * self._size
        point = self.point(self._nominal, states)
        totals = conserved_totals(self._rates.roots, point, states.shape[1]) if size else np.zeros((0, 0))
        self._totals = linalg.orth(totals.T).T if len(totals) else totals
        self._free = linalg.null_space(self._totals) if len(totals) else np.eye(size)
        order = linalg.qr(self._totals * np.where(self.infected, 1e-3, 1), pivoting=True)[2] if len(totals) else []
        self._replaced = list(order[: len(totals)])

    def starts(self, count: int) -> Array:
        """Spread over many orders of magnitude, because an endemic state may hold one case in a million."""
        rng = np.random.default_rng(1)
        shape = (len(self.names), count)
        prevalence = np.where(np.arange(count) % 2, rng.uniform(-1.5, 1.5, count), rng.uniform(-7, -1, count))
        level = 10 ** (prevalence + rng.uniform(-2, 0, shape) * rng.random(count))
        others = 10 ** rng.uniform(-1, 1, count) * 10 ** (rng.uniform(-3, 0, shape) * rng.random(count))
        return self._size * np.where(self.infected[:, None], level, others)

    def _newton_step(self, values: Mapping[str, Any], state: Array) -> Array:
        count = state.shape[1]
        point = self.point(values, state)
        residual, matrix = (
            self._deflated.matrix(point, count),
            self._deflated_jacobian(point, count).dense().real,
        )
        if self._replaced:
            drift = self._totals @ (state - self._initial.matrix(values, count))
            residual = residual.astype(np.result_type(residual, drift))
            residual[self._replaced], matrix[:, self._replaced] = drift, self._totals
        return -solve_each(matrix, residual.T[:, :, None])[:, :, 0].T

    def balanced(self, values: Mapping[str, Any], state: Array) -> Array:
        """Whether each column is an equilibrium: every rate is nothing beside its own terms."""
        point, count = self.point(values, state), state.shape[1]
        return (abs(self._rates.matrix(point, count)) <= 1e-9 * self._sizes.matrix(point, count)).all(axis=0)

    def solve(self, values: Mapping[str, Any], start: Array) -> Array:
        """The non-negative equilibrium (with infection, if the model has any) that each start leads to, or NaN."""
        state, active = start.copy(), np.arange(start.shape[1])
        with np.errstate(all="ignore"):
            for _ in range(_NEWTON_STEPS):
                old = state[:, active]
                state[:, active] = new = np.clip(
                    old + self._newton_step(select(values, active), old), old / 20, old * 50
                )
                active = active[(abs(new - old) > 1e-13 * new + 1e-20 * new.max(axis=0)).any(axis=0)]
                if not len(active):
                    break
            cleaned = np.where(state < 1e-14 * state.max(axis=0), 0, state)
            state = np.where(self.balanced(values, cleaned), cleaned, state)
            drift = self._totals @ (state - self._initial.matrix(values, state.shape[1]))
            good = self.balanced(values, state) & (abs(drift) <= 1e-9 * self._size).all(axis=0)
            if self.infected.any():
                good &= state[self.infected].sum(axis=0) > 1e-13 * state.max(axis=0)
        return np.where(good & (state < 1e30 * self._size).all(axis=0), state, np.nan)

    def spectrum(self, values: Mapping[str, Any], state: Array) -> Array:
        """Eigenvalues by run, without the zeros of conserved totals."""
        matrix = self._jacobian(self.point(values, state), state.shape[1]).dense()
        return eigenvalues(self._free.T @ matrix @ self._free) if self._free.size else np.zeros((len(matrix), 0))

    def _stable_from(self, values: Mapping[str, Any], start: Array, count: int) -> Array:
        state = self.solve(values, np.repeat(start[:, None], count, axis=1))
        return np.where(stability(self.spectrum(values, state)) == "stable", state, np.nan)

    def endemic(self, values: Mapping[str, Any], count: int) -> Array:
        """The stable equilibrium with infection for each run; NaN if none is found, or two are.

        Complex values carry a derivative through.
        """
        real = {name: np.real(value) for name, value in values.items()}
        nominal = self.solve(self._nominal, self.starts(4 * _BATCH_STARTS))
        guides = distinct(nominal[:, stability(self.spectrum(self._nominal, nominal)) == "stable"])
        found, several = np.full((len(self.names), count), np.nan), np.zeros(count, bool)
        for k, start in enumerate([*(guide + 1e-12 * self._size for guide in guides), *self.starts(_BATCH_STARTS).T]):
            # The first few starts go to every run, to find a second stable state. The rest only fill gaps.
            runs = np.flatnonzero(np.isnan(found[0]) | (k < len(guides) + 4))
            if len(runs):
                old, new = found[:, runs], self._stable_from(select(real, runs), start, len(runs))
                several[runs] |= (abs(new - old) > 1e-5 * old + 1e-12 * self._size).any(axis=0)
                found[:, runs] = np.where(np.isnan(old), new, old)
        found[:, several] = np.nan
        if any(map(np.iscomplexobj, values.values())):
            return found + 1j * self._newton_step(values, found).imag
        return found


def stability(spectrum: Array) -> Array:
    growth, noise = spectrum.real.max(axis=1, initial=-np.inf), 1e-12 * abs(spectrum).max(axis=1, initial=0)
    return np.select([growth < -noise, growth > noise], ["stable", "unstable"], "undecided")


def distinct(states: Array) -> list[Array]:
    points: list[Array] = []
    for state in states.T[np.isfinite(states).all(axis=0)]:
        if not any(np.allclose(state, other, rtol=1e-5, atol=1e-12 * state.max()) for other in points):
            points.append(state)
    return sorted(points, key=lambda state: -state[0])
