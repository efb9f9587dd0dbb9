"""Scenarios: named changes to parameters and controls, applied to a model file's tables."""

from collections.abc import Collection, Mapping
from typing import Any

from nipahsa.errors import InputError, suggest
from nipahsa.formulas.graph import names_in
from nipahsa.model.parameters import changed_entry
from nipahsa.model.scope import written
from nipahsa.readers import fields
from nipahsa.readers.keys import KINDS, Spec


def settings_of(given: object, place: str, inputs: Collection[str]) -> dict[str, Any]:
    """The checked settings of one scenario, without its description."""
    settings = fields.table(given, place)
    if "description" not in inputs:
        fields.text(settings, "description", place)
        settings.pop("description", None)
    for name in settings:
        if name not in inputs:
            raise InputError(f'{place} names "{name}", which is no parameter or control. {suggest(name, inputs)}')
    return settings


def applied(spec: Spec, settings: Mapping[str, Any], place: str) -> Spec:
    """The model file that results from one scenario.

    A number holds its parameter at that value, and a table replaces its distribution. A formula joins
    the file's `changes`, where every name means what it did before this scenario.
    """
    spec = spec | {section: dict(spec.get(section, {})) for section in ("parameters", "controls")}
    earlier = spec.get("changes", [])
    formulas = {k: written(v, f"{place}.{k}") for k, v in settings.items() if not isinstance(v, Mapping)}
    in_use = {name for change in earlier for name in change}
    in_use |= set(names_in([*formulas.values(), *(written(v, place) for c in earlier for v in c.values())]))
    change = {}
    for name, given in settings.items():
        section = "controls" if name in spec["controls"] else "parameters"
        old = spec[section][name]
        if name not in formulas:
            if section == "controls" or any(name in earlier_change for earlier_change in earlier):
                raise InputError(f"{place}.{name} must be a number or a formula here, not a distribution.")
            if name in in_use:
                raise InputError(
                    f"{place}.{name} gets a new distribution, but a formula needs its old one. Use a formula."
                )
            new = changed_entry(old, given)
            if "value" not in given and any(kind in given for kind in KINDS):
                new.pop("value", None)
            spec[section][name] = new
        elif formulas[name].op != "number" or name in in_use:
            change[name] = given if isinstance(given, str) else formulas[name].value
        elif section == "controls":
            spec[section][name] = old | {"value": formulas[name].value}
        else:
            spec[section][name] = changed_entry(old, {"value": formulas[name].value, "fixed": True})
    if not spec["controls"]:
        del spec["controls"]
    return spec | ({"changes": [*earlier, change]} if change else {})
