"""Finds the best schedule with a bounded quasi-Newton method, and checks what it found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize

from nipahsa.control.problem import Equations, Schedule
from nipahsa.control.sweep import Pass
from nipahsa.formulas.graph import Array

FIRST_INTERVALS, MOST_INTERVALS = 100, 25600
RESIDUAL, GRID_ERROR = 1e-5, 5e-5  # what "converged" requires
_AIM, _ROUGH_AIM = 1e-8, 1e-4
_PIECES = 7
_MOST_STEPS = 200_000
_ROUNDS, _ITERATIONS = 8, 300


@dataclass
class Optimum:
    """`residual` and `grid_error` are shares of the cost, or of what control saves if that is smaller."""

    schedule: Schedule
    cost: float
    residual: float
    grid_error: float
    intervals: int

    @property
    def converged(self) -> bool:
        return bool(self.residual <= RESIDUAL and self.grid_error <= GRID_ERROR)


class Optimiser:
    """Controls outside `active` stay at their values in the model."""

    def __init__(self, equations: Equations, values: Mapping[str, float], active: Sequence[str]) -> None:
        self.equations, self.values = equations, values
        controls = equations.model.controls
        self.free = np.array([name in active for name in controls])
        self.resting = np.array([control.value for control in controls.values()])
        self.low, self.high = np.array([control.bounds for control in controls.values()]).T[:, self.free]
        self._work = equations.lean.workspace(values, equations.start(values))
        self._saving = np.inf

    def run(self, schedule: Schedule) -> Pass:
        return self.equations.lean(self._work, schedule.edges, schedule.substeps, schedule.controls)

    def on_grid(self, intervals: int, guess: Schedule | None) -> Schedule:
        """The guess, or else half effort, on a new grid with steps no longer than before."""
        edges = self.equations.edges(self.values, intervals)
        schedule = Schedule(edges, np.tile(self.resting, (len(edges) - 1, 1)))
        if guess is None:
            schedule.controls[:, self.free] = (self.low + self.high) / 2
            return schedule
        moved = np.array([np.interp(schedule.middles, guess.middles, u) for u in guess.controls.T]).T
        schedule.controls[:, self.free] = np.clip(moved[:, self.free], self.low, self.high)
        return replace(schedule, substeps=max(1, round(guess.substeps * len(guess.controls) / len(schedule.controls))))

    def resolved(self, schedule: Schedule) -> tuple[Schedule, float]:
        """With enough steps in each interval that doubling them no longer changes the cost, and that change."""
        cost = self.run(schedule).cost
        while True:
            finer = replace(schedule, substeps=2 * schedule.substeps)
            finer_cost = self.run(finer).cost
            error = abs(finer_cost - cost) / self._scale(finer_cost, 0.1)
            if error <= GRID_ERROR / 20 or finer.substeps * len(finer.controls) > _MOST_STEPS:
                return schedule, error if np.isfinite(error) else np.inf
            schedule, cost = finer, finer_cost

    def _scale(self, cost: float, least_share: float) -> float:
        """Much of a cost may be beyond the reach of any control, and would make a poor schedule look good."""
        return max(float(np.fmin(abs(cost), self._saving)), least_share * abs(cost), 1e-300)

    def _curvature(self, schedule: Schedule, result: Pass) -> Array:
        """The running cost's second derivative in each free control, times the length of the interval."""
        model, count = self.equations.model, len(schedule.controls)
        point = {
            **self.values,
            "t": schedule.middles,
            **dict(zip(model.states, result.states[:-1].T, strict=True)),
        }
        point |= dict(zip(model.controls, schedule.controls.T, strict=True))
        second = self.equations.curvature.matrix(point, count).T[:, self.free]
        return np.nan_to_num(np.maximum(second, 0), posinf=0) * np.diff(schedule.edges)[:, None]

    def _excess(self, controls: Array, result: Pass, curvature: Array) -> float:
        """How far the Hamiltonian lies above its minimum over the controls, summed over time."""
        slope = result.gradient[:, self.free]
        move = np.clip(-slope / np.maximum(curvature, 1e-150), self.low - controls, self.high - controls)
        return float(-(move * (slope + curvature * move / 2)).sum()) + 0.0

    def _residual(self, controls: Array, result: Pass, curvature: Array) -> float:
        return self._excess(controls, result, curvature) / self._scale(result.cost, 1e-6)

    def improve(self, schedule: Schedule, aim: float = _AIM) -> tuple[Schedule, float, float]:
        """The best schedule on the same grid, with its cost and residual."""
        schedule = replace(schedule, controls=schedule.controls.copy())
        previous = np.inf
        for attempt in range(_ROUNDS + 1):
            result = self.run(schedule)
            curvature = self._curvature(schedule, result)
            residual = self._residual(schedule.controls[:, self.free], result, curvature)
            if not residual > aim or not result.cost < previous or attempt == _ROUNDS:
                break
            previous = result.cost
            self._descend(schedule, result, curvature, aim)
        return schedule, result.cost, residual

    def _descend(self, schedule: Schedule, start: Pass, curvature: Array, aim: float) -> None:
        """One run of L-BFGS-B, in variables scaled so that the Hessian is near the identity."""
        size, span = self._scale(start.cost, 1e-6), self.high - self.low
        # A cost that is linear in a control has no curvature. Its slope then sets the scale.
        lengths = np.diff(schedule.edges)[:, None]
        pull = abs(start.gradient[:, self.free] / lengths).mean(axis=0) / span * lengths
        stretch = np.sqrt(
            np.maximum(np.where(curvature > 0, curvature, pull), 1e-6 * pull + 1e-12 * size / span**2) / size
        )
        latest = start

        def place(x: Array) -> None:
            schedule.controls[:, self.free] = np.clip(x.reshape(stretch.shape) / stretch, self.low, self.high)

        def objective(x: Array) -> tuple[float, Array]:
            nonlocal latest
            place(x)
            latest = self.run(schedule)
            if not np.isfinite(latest.cost + latest.gradient.sum()):
                return 1e10, np.zeros(x.size)
            return (latest.cost - start.cost) / size, (latest.gradient[:, self.free] / (stretch * size)).ravel()

        def stop_when_optimal(intermediate_result: optimize.OptimizeResult) -> None:
            if self._residual(schedule.controls[:, self.free], latest, curvature) <= aim:
                raise StopIteration

        found = optimize.minimize(
            objective,
            (schedule.controls[:, self.free] * stretch).ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds((self.low * stretch).ravel(), (self.high * stretch).ravel()),
            callback=stop_when_optimal,
            options={"maxiter": _ITERATIONS, "ftol": 1e-15, "gtol": 0, "maxcor": 8},
        )
        place(found.x)

    def _gain_from_a_finer_grid(self, schedule: Schedule) -> float:
        """What controls could still save by changing within the intervals, from the Hamiltonian on a finer grid.

        Solving again on a doubled grid would not do: it changes nothing if a switch stays on the same edge, or
        if seasons average out on both.
        """
        steps = np.arange(len(schedule.controls) * _PIECES + 1) / _PIECES
        edges = np.interp(steps, np.arange(len(schedule.edges)), schedule.edges)
        fine = Schedule(edges, np.repeat(schedule.controls, _PIECES, axis=0), -(-schedule.substeps // _PIECES))
        result = self.run(fine)
        return self._excess(fine.controls[:, self.free], result, self._curvature(fine, result))

    def solve(
        self, guess: Schedule | None = None, resting_cost: float = np.nan, intervals: int = FIRST_INTERVALS
    ) -> Optimum:
        """Refine the grid until a finer one would save next to nothing."""
        schedule, _ = self.resolved(self.on_grid(intervals, guess))
        while True:
            schedule, cost, residual = self.improve(schedule)
            self._saving = abs(resting_cost - cost)
            checked, step_error = self.resolved(schedule)
            if checked.substeps > schedule.substeps and np.isfinite(step_error):
                schedule = checked
                continue
            error = self._gain_from_a_finer_grid(schedule) / self._scale(cost, 0.1) if self.free.any() else 0.0
            if not error > max(GRID_ERROR, 3 * residual) or intervals >= MOST_INTERVALS or not np.isfinite(step_error):
                return Optimum(schedule, cost, residual, float(np.maximum(error, step_error)), intervals)
            intervals *= 2
            schedule = self.on_grid(intervals, schedule)

    def starts(self) -> list[Schedule]:
        """The best constant effort, none, the most, and the most for each third of the horizon."""
        grid, _ = self.resolved(self.on_grid(FIRST_INTERVALS, None))

        def at(effort: Array | float) -> Schedule:
            controls = grid.controls.copy()
            controls[:, self.free] = self.low + np.reshape(effort, (-1, 1)) * (self.high - self.low)
            return replace(grid, controls=controls)

        constant = min(map(at, np.linspace(0, 1, 21)), key=lambda one: np.nan_to_num(self.run(one).cost, nan=np.inf))
        third = 3 * grid.middles // grid.edges[-1]
        return [constant, at(0), at(1), *(at(third == k) for k in range(3))]

    def best_from(
        self, first: Optimum, starts: Sequence[Schedule], resting_cost: float
    ) -> tuple[Optimum, list[Schedule]]:
        """The best of `first` and what the `starts` lead to, and a schedule from each other basin that they found."""
        best, basins = first, [(first.cost, first.schedule)]
        for start in starts:
            rough, cost, _ = self.improve(self.resolved(self.on_grid(FIRST_INTERVALS, start))[0], _ROUGH_AIM)
            size = self._scale(cost, 1e-6)
            if not np.isfinite(cost) or any(-GRID_ERROR * size <= cost - other <= 0.01 * size for other, _ in basins):
                continue
            # A coarse grid costs a little, so a basin that is nearly as good is refined too.
            if not cost > best.cost + 0.05 * size:
                found = self.solve(rough, resting_cost)
                best = found if not found.cost >= best.cost - GRID_ERROR * size else best
            basins.append((cost, rough))
        return best, [schedule for cost, schedule in basins if cost > best.cost + 0.01 * self._scale(cost, 1e-6)]
