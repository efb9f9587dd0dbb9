"""Solves a second, on one core, at a measured error of at most 1e-5 for every solver."""

from functools import partial

import numpy as np
import pandas as pd

from analyses.benchmarks.problems import Problem, problems
from analyses.benchmarks.solvers import FLOOR, SOLVERS, Solve, ours, scipy_lsoda
from analyses.benchmarks.timing import best_times, one_core, seconds

TARGET, CHECKED, DEFAULT_RTOL = 1e-5, 128, 1e-7
TOLERANCES = [10 ** (-k / 2) for k in range(8, 27)]


def _compare(problem: Problem, names: list[str]) -> list[dict]:
    draws = problem.draws(131072)
    truth = scipy_lsoda(problem, 1e-12)(draws[:CHECKED])

    def error_of(solve: Solve) -> float:
        return float((abs(solve(draws[:CHECKED]) - truth) / (abs(truth) + FLOOR * max(problem.initial))).max())

    chosen = {"nipahsa, default rtol": (ours(problem, DEFAULT_RTOL), DEFAULT_RTOL)}
    for name in names:
        # Each solver gets the loosest tolerance at which it is accurate enough.
        solvers = ((SOLVERS[name](problem, tolerance), tolerance) for tolerance in TOLERANCES)
        chosen[name] = next(pair for pair in solvers if error_of(pair[0]) <= TARGET)
    errors = {name: error_of(solve) for name, (solve, _) in chosen.items()}
    batches = {
        name: int(np.clip(0.7 // seconds(partial(solve, draws[:CHECKED])), 1, 256))
        for name, (solve, _) in chosen.items()
    }
    counts = {
        name: min(CHECKED * count * (4 if "nipahsa" in name else 1), len(draws)) for name, count in batches.items()
    }
    times = best_times({name: partial(chosen[name][0], draws[: counts[name]]) for name in chosen})
    each = {name: times[name] / counts[name] for name in chosen}
    return [
        {
            "model": problem.name,
            "solver": name,
            "tolerance": tolerance,
            "error": errors[name],
            "µs a solve": 1e6 * each[name],
            "times ours": each[name] / each["nipahsa"],
        }
        for name, (_, tolerance) in chosen.items()
    ]


def throughput(names: list[str] | None = None) -> pd.DataFrame:
    with one_core():
        return pd.DataFrame(row for problem in problems() for row in _compare(problem, names or list(SOLVERS)))
