"""A model's parameters from a user's table, and as one."""

import math
import os
import unicodedata
from collections.abc import Collection, Mapping
from typing import Any

from nipahsa.errors import InputError, listing, suggest
from nipahsa.formulas.symbols import GREEK
from nipahsa.model.lowering import Lowered
from nipahsa.model.parameters import changed_entry, read_parameter
from nipahsa.readers import fields
from nipahsa.readers.keys import KINDS, TEXT_KEYS, Spec
from nipahsa.readers.parameter_table import parameter_entries


def read_parameter_table(path: str | os.PathLike, known: Mapping[str, Any] | None = None) -> dict[str, dict[str, Any]]:
    """Entries for [parameters]. With `known` entries, the table changes those, and may name no others."""
    entries: dict[str, dict[str, Any]] = {}
    first_row: dict[str, int] = {}
    for origin, row, typed, change in parameter_entries(path):
        with fields.at(f"{origin}, row {row}:"):
            name = typed if known is None else _matched(typed, known)
            if name in entries:
                raise InputError(f'"{name}" is already in row {first_row[name]}. Keep one of the two.')
            entries[name], first_row[name] = change if known is None else _merged(known[name], change), row
            read_parameter(entries[name], 0, name)
    return entries


def _merged(old: object, change: dict[str, Any]) -> dict[str, Any]:
    entry = changed_entry(old, change)
    if "value" not in change and "value" in entry and any(kind in change for kind in KINDS):
        # The model's value stays the nominal one, unless the new range rules it out.
        distribution = read_parameter(
            {k: v for k, v in entry.items() if k not in ("value", "fixed")}, 0, "the range of"
        ).distribution
        assert distribution
        if (
            not distribution.ppf(0)
            <= read_parameter({"value": entry["value"]}, 0, "value").value
            <= distribution.ppf(1)
        ):
            entry = {key: value for key, value in entry.items() if key != "value"} | {
                "source": "assumed: the middle of its range"
            }
    return entry


def apply_parameter_table(spec: Spec, path: str | os.PathLike) -> Spec:
    return spec | {"parameters": spec.get("parameters", {}) | read_parameter_table(path, Lowered(spec).parameters())}


def _matched(typed: str, known: Collection[str]) -> str:
    matches = [typed] if typed in known else [name for name in known if _spelled_out(name) == _spelled_out(typed)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f'"{typed}" could be {listing(matches)}. Spell it as the model does.')
    raise InputError(f'"{typed}" is not a parameter of the model. {suggest(_spelled_out(typed), known)}')


def _spelled_out(name: str) -> str:
    """β_H, βH and $\\beta_{H}$ all become betaH."""
    letters = {letter: word for word, letter in GREEK.items()}
    return "".join(letters.get(c, c) for c in unicodedata.normalize("NFKC", name) if c not in "_${}\\ \"'")


def parameter_rows(spec: Spec) -> list[dict[str, Any]]:
    """A model file's parameters, as rows that read back into the same parameters."""
    rows = []
    for name, given in Lowered(spec).parameters().items():
        entry = dict(given) if isinstance(given, Mapping) else {"value": given}
        if "solves" in entry:
            continue
        parameter = read_parameter(entry | {"fixed": False}, 0, name)
        row: dict[str, Any] = {
            "name": name,
            "value": parameter.value,
            "fixed": "yes" if entry.get("fixed") else None,
        }
        limits = parameter.limits
        # A choice has no columns. A row with only its value keeps it.
        if (distribution := parameter.distribution) and distribution.kind != "choice":
            row |= {
                "distribution": distribution.kind,
                **dict(zip(KINDS[distribution.kind], distribution.arguments, strict=True)),
            }
            if distribution.limits != limits:
                row |= dict(zip(("low", "high"), distribution.limits, strict=True))
        row |= dict(zip(("limit_low", "limit_high"), limits, strict=True))
        row |= {key: entry.get(key) for key in TEXT_KEYS}
        rows.append({key: value for key, value in row.items() if value not in (None, "", math.inf, -math.inf)})
    return rows
