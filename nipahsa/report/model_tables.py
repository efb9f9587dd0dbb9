"""A model's declarations as tables."""

import numpy as np
import pandas as pd

from nipahsa.errors import listing
from nipahsa.formulas.graph import Evaluator, substitute, symbol, total
from nipahsa.formulas.parser import constant
from nipahsa.formulas.text import as_text
from nipahsa.model.model import Model
from nipahsa.readers.dates import readings
from nipahsa.theory.inputs import nominal_inputs


def parameters(model: Model) -> pd.DataFrame:
    rows = []
    for name, p in model.parameters.items():
        assumed = " and ".join(
            word for word, is_so in (("value", p.value_assumed), ("range", p.range_assumed)) if is_so
        )
        own_range = p.distribution and p.range_source != p.source
        source = (p.source or "not given") + (f". Range: {p.range_source}" if own_range else "")
        rows.append((name, p.value, p.unit, str(p.distribution or "fixed"), assumed, p.description, source))
    inputs = nominal_inputs(model) if model.solved else {}
    rows += [
        (name, inputs[name], p.unit, f"solves {p.text}", "", p.description, "") for name, p in model.solved.items()
    ]
    return pd.DataFrame(
        rows, columns=["parameter", "value", "unit", "distribution", "assumed", "description", "source"]
    )


def states(model: Model) -> pd.DataFrame:
    """At t = 0, and so after any burn-in."""
    initial = Evaluator(total(model.start[stage] for stage in chain) for chain in model.stages.values())(
        nominal_inputs(model)
    )
    rows = [
        (name, float(x), s.unit, name in model.infected_compartments, s.description)
        for (name, s), x in zip(model.dynamics.compartments.items(), initial, strict=True)
    ]
    return pd.DataFrame(rows, columns=["state", "initial", "unit", "infected", "description"])


def outputs(model: Model) -> pd.DataFrame:
    formulas = {k: e["expression"] if isinstance(e, dict) else e for k, e in model.written_outputs.items()}
    rows = [(name, str(formulas[name]), output.unit, output.description) for name, output in model.outputs.items()]
    return pd.DataFrame(rows, columns=["output", "formula", "unit", "description"])


def flows(model: Model) -> pd.DataFrame:
    """Those of [flows] as they were written, and then those that the equations hold."""
    rows = []
    for name, entry in model.spec.get("flows", {}).items():
        target, stages = entry.get("to", ""), entry.get("stages", 1)
        shared = (
            "; ".join(f"{state} ({share})" for state, share in target.items()) if isinstance(target, dict) else target
        )
        rate = (
            entry["rate"] if "rate" in entry else f"after {entry['duration']}" + f", in {stages} stages" * (stages != 1)
        )
        rows.append((name, entry.get("from", ""), shared, str(rate), "written"))
    # A definition or a series is shown by its name.
    names = {node: symbol(name) for name, node in (model.data | model.definitions).items() if node.args}
    for flow in model.dynamics.inferred:
        amounts = Evaluator(amount for _, amount in flow.changes)(model.trial_values)
        source, target = (
            " + ".join(
                f"{abs(x):g} " * (abs(x) != 1) + state
                for (state, _), x in zip(flow.changes, amounts, strict=True)
                if x * sign > 0
            )
            for sign in (-1, 1)
        )
        inner = {node: name for node, name in names.items() if node is not flow.rate or not flow.name}
        rows.append((flow.name, source, target, as_text(substitute([flow.rate], inner)[0]), "inferred"))
    return pd.DataFrame(rows, columns=["flow", "from", "to", "rate", "origin"])


def events(model: Model) -> pd.DataFrame:
    def moment(time: object) -> str:
        return f"t = {model.calendar.time_of(time):g} ({time})" if model.calendar and readings(time) else f"t = {time}"

    rows = []
    for name, entry in model.spec.get("events", {}).items():
        times = entry.get("at") if isinstance(entry.get("at"), list) else [entry.get("at")]
        happens = (
            f"each time that {entry['when']} turns true" if "when" in entry else f"at {listing(map(moment, times))}"
        )
        happens += f", then every {entry['every']}" if "every" in entry else ""
        happens += f" until {moment(entry['until'])}" if "until" in entry else ""
        rows.append((name, happens, "; ".join(f"{state} becomes {value}" for state, value in entry["set"].items())))
    return pd.DataFrame(rows, columns=["event", "happens", "change"])


def data(model: Model) -> pd.DataFrame:
    """Each constant, and each series by its extent."""
    rows = []
    for name, entry in model.lowered.data.items():
        labels = entry if isinstance(entry, dict) else {}
        if name in model.lowered.constants:
            rows.append((name, model.data[name].value, "", labels.get("source", "")))
            continue
        times = [model.calendar.time_of(x) if model.calendar and readings(x) else x for x in entry["times"]]
        ends = (
            f"t = {x}" + (f" ({model.calendar.date_of(float(x))})" if model.calendar else "")
            for x in (f"{constant(times[0]):g}", f"{constant(times[-1]):g}")
        )
        values = [constant(value) for value in entry["values"]]
        extent = f"{len(times):,} rows from {' to '.join(ends)}, {min(values):.4g} to {max(values):.4g}"
        rows.append((name, np.nan, f"{extent}, {entry.get('between', 'linear')} between", labels.get("source", "")))
    return pd.DataFrame(rows, columns=["data", "value", "series", "source"])


def scenarios(model: Model) -> pd.DataFrame:
    rows = [
        (
            name,
            "; ".join(
                f"{key} = {value}"
                for key, value in model.spec["scenarios"][name].items()
                if key != "description" or key in settings
            ),
            str(model.spec["scenarios"][name].get("description", "")),
        )
        for name, settings in model.scenarios.items()
    ]
    return pd.DataFrame(rows, columns=["scenario", "changes", "description"])


def observations(model: Model) -> pd.DataFrame:
    rows = [
        (
            name,
            f"{one.kind}: {one.text}",
            one.noise,
            len(one.values),
            *(one.times[[0, -1]] if one.kind != "output" else [np.nan] * 2),
            one.source,
        )
        for name, one in model.observations.items()
    ]
    return pd.DataFrame(rows, columns=["observation", "expected", "noise", "values", "first", "last", "source"])
