"""The optimal control problem solved again for each draw of the parameters."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from nipahsa import progress
from nipahsa.arguments import Names, listed
from nipahsa.control.optimiser import Optimiser, Optimum
from nipahsa.control.problem import equations_of
from nipahsa.control.strategies import NONE, OptimalControl, Strategies, measured, optimal_control
from nipahsa.errors import InputError
from nipahsa.formulas.graph import Array
from nipahsa.model.model import Model, takes_a_model
from nipahsa.remarks import Kind, Remark
from nipahsa.result import TableResult
from nipahsa.runs.batches import in_parallel
from nipahsa.runs.sampling import sample

DEFAULT_DRAWS = 200
_BAND_TIMES = 101
_SOLVES_WORTH_A_PROCESS = 600


@dataclass(repr=False, eq=False, kw_only=True)
class ControlUncertainty(TableResult):
    """J is the mean of the least costs. Regret is the extra cost of keeping to the nominal schedule.

    `draws` has a row for each draw and strategy, and `bands` quantiles of each optimal control over time.
    """

    nominal: OptimalControl
    draws: pd.DataFrame
    bands: pd.DataFrame


def _solve_draws(
    model: Model,
    outputs: tuple[str, ...],
    nominal: dict[str, tuple[tuple[str, ...], Optimum]],
    draws: list[dict[str, float]],
) -> list[tuple[dict, Array]]:
    equations, times, rows = equations_of(model, outputs), np.linspace(0, model.horizon, _BAND_TIMES), []
    for draw in draws:
        values, resting_cost = model.values | draw, np.nan
        for name, (active, guide) in nominal.items():
            optimiser = Optimiser(equations, values, active)
            optimum = optimiser.solve(guide.schedule, resting_cost, guide.intervals)
            resting_cost = resting_cost if active else optimum.cost
            following, _ = optimiser.resolved(optimiser.on_grid(guide.intervals, guide.schedule))
            row = measured(equations, values, active, optimum).row(name)
            rows.append((row | {"regret": optimiser.run(following).cost - optimum.cost}, optimum.schedule.at(times)))
    return rows


@takes_a_model
def control_uncertainty(
    model: Model,
    strategies: Strategies = None,
    *,
    outputs: Names = None,
    n: int = DEFAULT_DRAWS,
    seed: int = 0,
    willingness_to_pay: float | None = None,
    n_jobs: int | None = None,
) -> ControlUncertainty:
    """Solve each strategy for n Latin hypercube draws, starting from the nominal optimum.

    The most cost-effective strategy of a draw has the lowest cost for each unit of the first effect; or, given
    a `willingness_to_pay` for that unit, the highest net benefit.
    """
    if willingness_to_pay is not None and not 0 <= willingness_to_pay < np.inf:
        raise InputError("The willingness to pay must be a number of at least 0.")
    nominal = optimal_control(model, strategies, outputs=outputs)
    parameters = sample(model, "prcc", n=n, seed=seed).to_frame()
    guides = {name: (solved.active, solved.optimum) for name, solved in nominal._solved.items()}
    records = parameters.to_dict("records")
    batches = [records[k : k + 10] for k in range(0, n, 10)]
    if n_jobs is None and n * len(nominal.strategies) < _SOLVES_WORTH_A_PROCESS:
        n_jobs = 1
    solve = partial(_solve_draws, model, tuple(listed(outputs)), guides)
    rows = []
    with progress.task("Optimising for each draw", n) as advance:
        # SciPy's optimiser holds the GIL, so threads would not help.
        for batch in in_parallel(solve, batches, n_jobs, prefer="processes"):
            rows += batch
            advance(len(batch) // len(guides))
    draws = pd.DataFrame(row for row, _ in rows)
    draws.insert(0, "draw", np.repeat(np.arange(n), len(guides)))
    good = draws.groupby("draw")["converged"].transform("all").to_numpy()
    result = ControlUncertainty(
        nominal=nominal,
        table=_summary(draws, good, willingness_to_pay),
        draws=pd.concat([draws, parameters.iloc[draws["draw"]].reset_index(drop=True)], axis=1),
        bands=_bands(nominal, draws["strategy"].to_numpy()[good], np.array([profile for _, profile in rows])[good]),
        failures=list(nominal.failures),
    )
    if not good.all():
        result.failures.append(
            Remark(
                Kind.NOT_CONVERGED,
                f"In {(~good).sum() // len(guides)} of {n} draws a strategy did not converge. The summaries leave "
                "those draws out.",
            )
        )
    rule = (
        "the lowest acer"
        if willingness_to_pay is None
        else f"the highest net benefit at {willingness_to_pay:g} for each unit averted"
    )
    result.notes.append(
        Remark(
            Kind.METHOD, f"{n} draws, seed {seed}. The most cost-effective strategy of a draw is the one with {rule}."
        )
    )
    return result


def _summary(draws: pd.DataFrame, good: Array, willingness_to_pay: float | None) -> pd.DataFrame:
    names = list(dict.fromkeys(draws["strategy"]))
    kept = draws[good]
    by_strategy = kept.groupby("strategy")
    table = pd.DataFrame({"J": by_strategy["J"].mean(), "converged": draws.groupby("strategy")["converged"].all()})
    table["J_q025"], table["J_q975"] = (by_strategy["J"].quantile(q) for q in (0.025, 0.975))
    table["regret"], table["regret_q975"] = (
        by_strategy["regret"].mean(),
        by_strategy["regret"].quantile(0.975),
    )
    if effect := next((column for column in draws if column.endswith("_averted")), None):
        if willingness_to_pay is None:
            # Where nothing averts anything, doing nothing is the choice.
            score = (
                (kept["control_cost"] / kept[effect])
                .where(kept[effect] > 0, np.inf)
                .mask(kept["strategy"] == NONE, 1e300)
            )
        else:
            score = kept["control_cost"] - willingness_to_pay * kept[effect]
        least = score.groupby(kept["draw"]).transform("min")
        wins = score <= least + 1e-6 * least.abs()
        table["p_most_cost_effective"] = (
            (wins / wins.groupby(kept["draw"]).transform("sum")).groupby(kept["strategy"]).mean()
        )
    return table.reindex([*names[1:], NONE]).rename_axis("strategy").reset_index()


def _bands(nominal: OptimalControl, strategy: Array, profiles: Array) -> pd.DataFrame:
    times, controls, parts = (
        np.linspace(0, nominal.model.horizon, _BAND_TIMES),
        list(nominal.model.controls),
        [],
    )
    for name in nominal.strategies if len(profiles) else ():
        for control in nominal._solved[name].active:
            low, median, high = np.quantile(
                profiles[strategy == name, :, controls.index(control)], [0.025, 0.5, 0.975], axis=0
            )
            parts.append(
                pd.DataFrame(
                    {
                        "strategy": name,
                        "control": control,
                        "time": times,
                        "q025": low,
                        "median": median,
                        "q975": high,
                    }
                )
            )
    return (
        pd.concat(parts, ignore_index=True)
        if parts
        else pd.DataFrame(columns=["strategy", "control", "time", "q025", "median", "q975"])
    )
