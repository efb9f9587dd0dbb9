"""Scenarios: named changes to parameters and controls, applied to a model file's tables."""

from collections.abc import Collection, Mapping
from typing import Any

from nipahsa.errors import InputError, suggest
from nipahsa.formulas.graph import names_in
from nipahsa.model.lowering import Lowered
from nipahsa.model.parameters import changed_entry
from nipahsa.model.scope import written
from nipahsa.readers import fields
from nipahsa.readers.keys import KINDS, Spec


def settings_of(given: object, place: str, inputs: Collection[str], lowered: Lowered) -> dict[str, Any]:
    """The checked settings of one scenario by element, without its description."""
    settings = lowered.settings(given, place)
    if "description" not in inputs:
        fields.text(settings, "description", place)
        settings.pop("description", None)
    for name in settings:
        if name not in inputs:
            raise InputError(f'{place} names "{name}", which is no parameter or control. {suggest(name, inputs)}')
    return settings


def has_own_baseline(spec: Spec) -> bool:
    """Whether something is found on the baseline, which must then be kept apart from the scenarios."""
    return bool(spec.get("burn_in")) or any(
        isinstance(e, Mapping) and "solves" in e for e in spec.get("parameters", {}).values()
    )


def applied(spec: Spec, given: Mapping[str, Any], place: str, scenario: bool) -> Spec:
    """The model file that results from one scenario, or from settings for the baseline.

    A number holds its parameter at that value, and a table replaces its distribution. A formula joins
    the file's `changes`, where every name means what it did before this scenario.
    """
    lowered = Lowered(spec)
    old = {"parameters": lowered.parameters(), "controls": lowered.section("controls")}
    given = {
        key: value
        for key, value in given.items()
        if key != "description" or any(key in table for table in old.values())
    }
    if scenario and has_own_baseline(spec):
        return spec | {"scenario_changes": [*spec.get("scenario_changes", []), given]} if given else spec
    spec = spec | {section: dict(spec.get(section, {})) for section in old}
    earlier = [lowered.settings(change, place) for change in spec.get("changes", [])]
    settings = {key: lowered.settings({key: value}, place) for key, value in given.items()}
    formulas = {
        name: written(value, f"{place}.{name}", lowered.notation)
        for members in settings.values()
        for name, value in members.items()
        if not isinstance(value, Mapping)
    }
    in_use = {name for change in earlier for name in change} | set(lowered.data)
    in_use |= set(
        names_in([*formulas.values(), *(written(v, place, lowered.notation) for c in earlier for v in c.values())])
    )
    change = {}
    for key, members in settings.items():
        if all(name in formulas for name in members) and any(
            formulas[name].op != "number" or name in in_use for name in members
        ):
            if solved := [
                name
                for name in members
                if isinstance(entry := old["parameters"].get(name), Mapping) and "solves" in entry
            ]:
                raise InputError(
                    f"{place}.{key} changes the baseline, where {solved[0]} would be solved for again. Use a scenario."
                )
            plain = len(members) == 1 and not isinstance(given[key], str)
            change[key] = formulas[next(iter(members))].value if plain else given[key]
            continue
        for name, value in members.items():
            section = "controls" if name in old["controls"] else "parameters"
            if name in formulas:
                held = {"value": formulas[name].value}
                entry = old[section][name]
                spec[section][name] = (
                    entry | held if section == "controls" else changed_entry(entry, held | {"fixed": True})
                )
                continue
            if name not in old["parameters"] or any(name in earlier_change for earlier_change in earlier):
                raise InputError(f"{place}.{name} must be a number or a formula here, not a distribution.")
            if name in in_use:
                raise InputError(
                    f"{place}.{name} gets a new distribution, but a formula needs its old one. Use a formula."
                )
            spec[section][name] = changed_entry(old[section][name], value)
            if "value" not in value and any(kind in value for kind in KINDS):
                spec[section][name].pop("value", None)
    if not spec["controls"]:
        del spec["controls"]
    return spec | ({"changes": [*spec.get("changes", []), change]} if change else {})
