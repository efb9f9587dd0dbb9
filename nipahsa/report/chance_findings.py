"""Runs by chance as plain sentences."""

from nipahsa.ensemble.result import BASELINE, Ensemble
from nipahsa.errors import listing
from nipahsa.formulas.graph import LOGICAL
from nipahsa.model.model import Model
from nipahsa.report.findings import number, share
from nipahsa.sensitivity.indices import Z

_MOST = 4


def is_test(model: Model, output: str) -> bool:
    return model.summary(output).op in LOGICAL


def _percent(chance: float) -> str:
    return f"{100 * chance:.2g}%" if 0 < chance < 0.1 else share(chance)


def of_ensemble(result: Ensemble) -> list[str]:
    model, table = result.model, result.to_frame().set_index(["scenario", "output"])
    split = result.variance().set_index(["scenario", "output"])["chance"][BASELINE]
    varying = [name for name in result.outputs if split[name] > 0]
    sentences = []
    for name in varying[: 2 * _MOST]:
        row = table.loc[BASELINE, name]
        if is_test(model, name):
            sentences.append(f"The risk of {name} is {_percent(row['mean'])}.")
            continue
        sentence = (
            f"{name} has a mean of {number(row['mean'])}, and 95% of runs lie from {number(row['q025'])} to "
            f"{number(row['q975'])}."
        )
        if len(result.runs[BASELINE].values) > result.replicates:
            sentence += f" Chance makes {share(split[name])} of its variance, which no research could narrow."
        sentences.append(sentence)
    changes = result.averted().set_index(["scenario", "output"]) if len(result.runs) > 1 else None
    for name in ([name for name in varying if model.better(name)] or varying)[:_MOST] if changes is not None else ():
        assert changes is not None
        shown = _percent if is_test(model, name) else number
        parts = [
            f'{shown(table["mean"][scenario, name])} with "{scenario}"'
            + " (no clear change)"
            * (not abs(changes["mean"][scenario, name]) > Z * changes["mc_error"][scenario, name])
            for scenario in list(result.runs)[1:]
        ]
        what = "risk" if is_test(model, name) else "mean"
        sentences.append(
            f"The {what} of {name} goes from {shown(table['mean'][BASELINE, name])} to {listing(parts, 6)}."
        )
    return sentences
