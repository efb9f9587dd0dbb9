"""A model's declarations as tables."""

import pandas as pd

from nipahsa.formulas.graph import Evaluator
from nipahsa.model.model import Model


def parameters(model: Model) -> pd.DataFrame:
    rows = []
    for name, p in model.parameters.items():
        assumed = " and ".join(
            word for word, is_so in (("value", p.value_assumed), ("range", p.range_assumed)) if is_so
        )
        own_range = p.distribution and p.range_source != p.source
        source = (p.source or "not given") + (f". Range: {p.range_source}" if own_range else "")
        rows.append((name, p.value, p.unit, str(p.distribution or "fixed"), assumed, p.description, source))
    return pd.DataFrame(
        rows, columns=["parameter", "value", "unit", "distribution", "assumed", "description", "source"]
    )


def states(model: Model) -> pd.DataFrame:
    initial = Evaluator(state.expression for state in model.states.values())(model.values)
    rows = [
        (name, float(x), s.unit, name in model.infected, s.description)
        for (name, s), x in zip(model.states.items(), initial, strict=True)
    ]
    return pd.DataFrame(rows, columns=["state", "initial", "unit", "infected", "description"])


def outputs(model: Model) -> pd.DataFrame:
    written = model.spec.get("outputs", {})
    rows = []
    for name, output in model.outputs.items():
        entry = written.get(name, "{}({})".format(*name.split("_", 1)) if not written else "")
        rows.append(
            (
                name,
                str(entry["expression"] if isinstance(entry, dict) else entry),
                output.unit,
                output.description,
            )
        )
    return pd.DataFrame(rows, columns=["output", "formula", "unit", "description"])


def scenarios(model: Model) -> pd.DataFrame:
    rows = [
        (
            name,
            "; ".join(f"{key} = {value}" for key, value in settings.items()),
            str(model.spec["scenarios"][name].get("description", "")),
        )
        for name, settings in model.scenarios.items()
    ]
    return pd.DataFrame(rows, columns=["scenario", "changes", "description"])
