"""SALib's description of parameters as entries of [parameters]."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from nipahsa.errors import InputError
from nipahsa.readers import fields


def is_problem(given: Mapping[str, Any]) -> bool:
    return all(isinstance(fields.plain(given.get(key)), list | tuple) for key in ("names", "bounds"))


def salib_entry(kind: str, numbers: Sequence[float]) -> dict[str, Any] | None:
    """With SALib's meaning of each number, or None if they do not make a distribution that we have."""
    match kind, len(numbers):
        case (("unif" | "logunif"), 2):
            return {"uniform" if kind == "unif" else "loguniform": list(numbers)}
        case "norm", 2:
            return {"normal": dict(zip(("mean", "sd"), numbers, strict=True))}
        case "lognorm", 2 if max(map(abs, numbers)) < 200:
            return {"lognormal": dict(zip(("median", "gsd"), map(math.exp, numbers), strict=True))}
        case "triang", 3:
            low, high, share = numbers
            return {"triangular": {"low": low, "mode": low + share * (high - low), "high": high}}
        case "truncnorm", 4:
            return {"normal": dict(zip(("low", "high", "mean", "sd"), numbers, strict=True))}
    return None


def problem_entries(problem: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    names = list(problem["names"])
    columns = {
        key: fields.plain(problem.get(key)) or [usual] * len(names)
        for key, usual in (("bounds", ()), ("dists", "unif"), ("groups", ""))
    }
    if len(set(names)) != problem.get("num_vars", len(names)) or any(
        len(column) != len(names) for column in columns.values()
    ):
        raise InputError(
            "The problem's num_vars, names, bounds, dists and groups must agree in number, with no name twice."
        )
    entries = {}
    for name, bounds, kind, group in zip(names, *columns.values(), strict=True):
        numbers = fields.plain(bounds) if isinstance(fields.plain(bounds), list | tuple) else []
        if (entry := salib_entry(kind, [fields.real(x, f"A bound of {name}") for x in numbers])) is None:
            raise InputError(
                f'The problem gives {name} the distribution "{kind}" with {bounds}. Those understood are unif, '
                "logunif, "
                "norm and lognorm with two numbers, triang with three and truncnorm with four."
            )
        entries[str(name)] = entry | ({"group": str(group)} if group else {})
    return entries
