"""python -m analyses.calibration: how often a fit's 95% intervals hold the values that its data were made from."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy import stats
from scipy.integrate import solve_ivp

import nipahsa

SETS = 200
SCHOOL = Path(__file__).parents[1] / "docs" / "examples" / "school.toml"


def trial(seed: int) -> pd.DataFrame:
    """The truth and the data come from SciPy, so that they share no code with the fit."""
    rng = np.random.default_rng(seed)
    beta, gamma = (stats.truncnorm.rvs(-m / s, np.inf, m, s, random_state=rng) for m, s in ((2, 1), (0.4, 0.5)))
    phi, days = rng.exponential(0.2), np.arange(1, 15)

    def field(t: float, y: np.ndarray) -> list[float]:
        return [-beta * y[0] * y[1] / 763, (beta * y[0] / 763 - gamma) * y[1]]

    ill = solve_ivp(field, (0, 14), [762, 1], t_eval=days, rtol=1e-9, atol=1e-14).y[1].clip(0)
    spec = tomllib.loads(SCHOOL.read_text(encoding="utf-8"))
    spec["observations"]["in_bed"]["values"] = rng.poisson(rng.gamma(1 / phi, ill * phi)).tolist()
    fit = nipahsa.fit(nipahsa.load(spec), seed=seed, n_jobs=1)
    table = fit.to_frame().assign(truth=[beta, gamma, phi, beta / gamma], converged=fit.converged)
    return table.assign(
        covered=table["truth"].between(table["q025"], table["q975"]), misfit="does not fit" in "".join(fit.warnings)
    )


if __name__ == "__main__":
    trials = pd.concat(Parallel(-1)(delayed(trial)(seed) for seed in range(SETS)))
    print(trials.groupby("parameter", sort=False)[["covered", "converged", "misfit"]].mean().to_string())
