"""Results as plain sentences."""

import pandas as pd

from nipahsa.control.strategies import NONE, OptimalControl
from nipahsa.ensemble.result import BASELINE, Ensemble
from nipahsa.errors import listing
from nipahsa.model.model import Model
from nipahsa.report.exports import short
from nipahsa.sensitivity.analysis import Ranking
from nipahsa.sensitivity.comparison import Comparison
from nipahsa.sensitivity.table import INFLUENTIAL, NEGLIGIBLE

_DRIVERS = 3


def number(value: float) -> str:
    return short(float(value), 3) or "undefined"


def _described(model: Model, name: str) -> str:
    description = model.parameters[name].description if name in model.parameters else ""
    if not description or description == name:
        return name
    return f"{name} ({description[0].lower() + description[1:] if description[1:2].islower() else description})"


def drivers(model: Model, ranking: Ranking, outputs: list[str]) -> list[str]:
    sentences, rows, introduced = [], ranking.main_rows(), set()
    for output in outputs:
        own = rows[rows["output"] == output]
        strong = own[own["verdict"] == INFLUENTIAL]
        top = strong[strong["estimate"].abs() >= 0.15 * strong["estimate"].abs().max()].head(_DRIVERS)
        if top.empty:
            sentences.append(f"No parameter is clearly influential for {output}.")
            continue
        # A parameter is described where it first appears.
        names = listing(name if name in introduced else _described(model, name) for name in top["parameter"])
        introduced.update(top["parameter"])
        if ranking.method == "sobol":
            sizes = f"total share{'s' * (len(top) > 1)} of variance {listing(f'{x:.0%}' for x in top['estimate'])}"
        else:
            sizes = (
                f"{'elasticity' if ranking.method == 'local' else 'PRCC'} "
                f"{listing(f'{x:+.2f}' for x in top['estimate'])}"
            )
        leaders, level = (own["rank"] == 1).sum(), (strong["rank"] <= top["rank"].max()).sum()
        tie = f" The first {leaders} cannot be told apart." if leaders > 1 else ""
        if level > max(len(top), leaders):
            tie += f" The last of these is tied with {level - len(top)} more."
        sentences.append(f"{output} depends most on {names}: {sizes}.{tie}")
    return sentences


def unranked(ranking: Ranking) -> list[str]:
    rows = ranking.main_rows()
    blank = rows["estimate"].isna().groupby(rows["output"], sort=False).all()
    cause = "constant across the draws, or lacking values" if ranking.failures else "the same in every draw"
    return [f"No parameter can be ranked for {listing(blank.index[blank], 6)}: {cause}."] if blank.any() else []


def fixable(ranking: Ranking) -> list[str]:
    rows = ranking.main_rows().dropna(subset="estimate")
    if rows.empty or ranking.failures:
        return []
    idle = (rows["verdict"] == NEGLIGIBLE).groupby(rows["parameter"], sort=False).all()
    if not idle.any():
        return ["No parameter is negligible for every output, so none can safely be fixed."]
    if ranking.method != "sobol":
        return [f"{listing(idle.index[idle])}: no clear monotone effect on any output."]
    together = rows[rows["parameter"].isin(idle.index[idle])].groupby("output")["estimate"].sum().max()
    return [
        f"{listing(idle.index[idle])} can be fixed for these outputs without controls: each has under 1% of any "
        f"output's variance, and together they have at most {together:.1%}."
    ]


def robustness(comparison: Comparison) -> list[str]:
    table = comparison.table.dropna(subset="estimate")
    table = table[table["output"].isin(table[table["ranges"] == "stated"]["output"])]
    moved = list(
        dict.fromkeys(
            table[~table["holds"].astype(bool) & (table["rank"] <= _DRIVERS) & (table["verdict"] == INFLUENTIAL)][
                "output"
            ]
        )
    )
    lacking = table.groupby("output", sort=False)["ranges"].nunique() < len(comparison.rankings)
    sentences = (
        [f"For {listing(lacking.index[lacking], 6)}, not every other range could be tried, because runs failed."]
        if lacking.any()
        else []
    )
    if moved:
        return [
            f"The ranking for {listing(moved, 6)} depends on the ranges: under narrower, wider or log-uniform ones, "
            "one of the first three parameters changes its place or its verdict.",
            *sentences,
        ]
    return (
        ["The leading parameters keep their places under narrower, wider and log-uniform ranges.", *sentences]
        if len(table)
        else []
    )


def outcome(model: Model, outputs: list[str]) -> str | None:
    """The output by which scenarios are compared, lower being better."""
    burdens = [
        name for word in ("death", "infections", "cases", "peak_infected") for name in outputs if word in name.lower()
    ]
    return next(
        iter(burdens or [name for name in outputs if name.removeprefix("peak_") in model.infected or name == "R0"]),
        None,
    )


def best_scenario(ensemble: Ensemble) -> list[str]:
    output = outcome(ensemble.model, ensemble.outputs)
    if output is None or len(ensemble.runs) < 2:
        return []
    chances = ensemble.best().query("output == @output").set_index("scenario")["p_best"].dropna()
    if chances.empty:
        return []
    leaders = list(chances.index[chances >= chances.max() - 1e-9])
    if len(leaders) > 1:
        return [f"The scenarios {listing(leaders)} do equally well on {output}."]
    sentence = f'The scenario "{leaders[0]}" has the lowest {output} in {chances.max():.0%} of draws'
    if leaders[0] == BASELINE:
        return [sentence + "."]
    row = ensemble.averted().set_index(["scenario", "output"]).loc[leaders[0], output]
    return [
        f"{sentence}: lower than the baseline by a median of {number(row['median'])} (95% of draws: "
        f"{number(row['q025'])} to {number(row['q975'])})."
    ]


def best_strategy(result: OptimalControl) -> list[str]:
    table = result.to_frame().set_index("strategy")
    if not table["converged"].all():
        return []
    sentence = (
        f"Optimal control lowers the cost J from {number(table['J'][NONE])} to {number(table['J'][result.best])}."
    )
    if "acer" in table and table["acer"].notna().sum() > 1:
        effect = table[next(column for column in table if column.endswith("_averted"))]
        # A strategy that barely acts can have the best ratio of all.
        cheapest = table["acer"][effect >= effect.max() / 10].idxmin()
        sentence += (
            f" Of the strategies that avert at least a tenth as much as any does, {cheapest} costs least for each "
            f"unit: it averts {number(effect[cheapest])} {effect.name.removesuffix('_averted')}."
        )
    return [sentence]


def evidence(table: pd.DataFrame) -> list[str]:
    missed = table[table["share_agreeing"] == 0]
    if missed.empty:
        return [
            "Every piece of field evidence is met by some draws, and the hardest by "
            f"{table['share_agreeing'].min():.0%} of them."
        ]
    parts = (
        f"{row.evidence} is {number(row.implied)} against an observed "
        f"{number(row.observed_low)} to {number(row.observed_high)} {row.unit}".strip()
        for row in missed.itertuples()
    )
    return [f"No draw agrees with the field evidence on {len(missed)} of {len(table)} counts: {'; '.join(parts)}."]
