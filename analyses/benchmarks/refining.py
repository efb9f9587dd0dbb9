"""Refined Sobol indices of infections on one core: against plain ones, and against sparse polynomial chaos."""

from functools import partial

import numpy as np
import openturns as ot
import pandas as pd

import nipahsa
from analyses.benchmarks.timing import best_times, one_core
from nipahsa.runs.sampling import unit_cube

MODELS, N, SEEDS = ("loyinmi2024", "goswami2022", "omede2021"), 256, 3


def _indices(ranking) -> np.ndarray:
    return (
        ranking.to_frame()
        .pivot(index="index", columns="parameter", values="estimate")[ranking.runs.design.names]
        .to_numpy()
    )


def _chaos(model: nipahsa.Model, runs: int, degree: int, seed: int) -> np.ndarray:
    """Least-angle regression on as many Sobol' points, with the hyperbolic truncation that OpenTURNS offers."""
    x = unit_cube("sobol", runs, size := len(model.uncertain), seed)
    values = {name: d.ppf(column) for (name, d), column in zip(model.uncertain.items(), x.T, strict=True)}
    y = nipahsa.evaluate(model, values, outputs="infections", n_jobs=1).values
    order = ot.HyperbolicAnisotropicEnumerateFunction(size, 0.7)
    basis = ot.OrthogonalProductPolynomialFactory([ot.LegendreFactory()] * size, order)
    terms = ot.FixedStrategy(basis, order.getBasisSizeFromTotalDegree(degree))
    selection = ot.LeastSquaresStrategy(ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut()))
    chaos = ot.FunctionalChaosAlgorithm(x, y, ot.JointDistribution([ot.Uniform(0, 1)] * size), terms, selection)
    chaos.run()
    found = ot.FunctionalChaosSobolIndices(chaos.getResult())
    return np.array([[index(k) for k in range(size)] for index in (found.getSobolIndex, found.getSobolTotalIndex)])


def precision() -> pd.DataFrame:
    """The time to ±0.01."""
    rows = []
    with one_core():
        for name in MODELS:
            rank = partial(nipahsa.sobol, nipahsa.load(name), outputs="infections", tolerance=0.01, n_jobs=1)
            jobs = {"plain": rank, "refined": partial(rank, refine=True)}
            runs, times = {f"{key} runs": len(job().runs.values) for key, job in jobs.items()}, best_times(jobs, 2)
            rows.append({"model": name, **runs, **times, "ratio": times["plain"] / times["refined"]})
    return pd.DataFrame(rows)


def chaos() -> pd.DataFrame:
    """The mean over seeds of the largest error of any S1 or ST, and the time, for the same number of runs."""
    rows = []
    with one_core():
        for name in MODELS:
            model = nipahsa.load(name)
            rank = partial(nipahsa.sobol, model, outputs="infections", refine=True, n_jobs=1)
            truth, runs = _indices(rank(n=65536, seed=SEEDS)), N * (len(model.uncertain) + 2)
            methods = {"refined": lambda seed, rank=rank: _indices(rank(n=N, seed=seed))}
            methods |= {f"OpenTURNS, degree {degree}": partial(_chaos, model, runs, degree) for degree in (2, 3, 4)}
            times = best_times({key: partial(method, 0) for key, method in methods.items()}, 1)
            for key, method in methods.items():
                error = np.mean([abs(method(seed) - truth).max() for seed in range(SEEDS)])
                rows.append((name, key, error, times[key], times[key] / times["refined"]))
    return pd.DataFrame(rows, columns=["model", "method", "error", "seconds", "times ours"])
