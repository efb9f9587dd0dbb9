"""Parameters: a value, and what is known of its uncertainty."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nipahsa import limits as size_limits
from nipahsa.errors import InputError, suggest
from nipahsa.formulas.graph import Expr
from nipahsa.model.distributions import UNLIMITED, Distribution, read_discrete, read_distribution
from nipahsa.readers import fields
from nipahsa.readers.keys import KINDS, TEXT_KEYS
from nipahsa.remarks import Kind, Remark

Correlations = dict[tuple[str, str], float]


@dataclass(frozen=True)
class Parameter:
    value: float
    distribution: Distribution | None
    limits: tuple[float, float]
    description: str
    unit: str
    group: str
    source: str
    range_source: str
    chance: bool = False  # each replicate draws it anew

    @property
    def value_assumed(self) -> bool:
        return _assumed(self.source)

    @property
    def range_assumed(self) -> bool:
        return self.distribution is not None and _assumed(self.range_source)


@dataclass(frozen=True)
class Solved:
    """A parameter that is found for each draw, so that `left` equals `right`."""

    text: str
    left: Expr
    right: Expr
    description: str
    unit: str


def _assumed(source: str) -> bool:
    return not source or source.lower().startswith("assumed")


def read_parameters(given: object, spread: float) -> dict[str, Parameter]:
    entries = fields.table(given, "parameters")
    size_limits.check(len(entries), size_limits.PARAMETERS, "has too many parameters")
    for name in entries:
        fields.check_name(name, "parameters")
    return {name: read_parameter(entry, spread, f"parameters.{name}") for name, entry in entries.items()}


def read_parameter(given: object, spread: float, place: str) -> Parameter:
    if isinstance(given, list | tuple):
        raise InputError(f"{place} is a list. Write a range as {{ uniform = [low, high] }}.")
    entry = given if isinstance(given, Mapping) else {"value": given}
    entry = fields.table(entry, place, ["value", "fixed", "limits", "weights", "chance", *KINDS, *TEXT_KEYS])
    texts = {key: fields.text(entry, key, place) for key in TEXT_KEYS}
    limits = fields.interval(entry["limits"], f"{place}.limits", True) if "limits" in entry else UNLIMITED
    fixed = fields.flag(entry, "fixed", place)
    kinds = [kind for kind in KINDS if kind in entry]
    if len(kinds) > 1:
        raise InputError(f"{place} has both {kinds[0]} and {kinds[1]}. Keep one distribution.")
    if "weights" in entry and kinds != ["choice"]:
        raise InputError(f"{place} has weights, which need choice = [...].")
    if kinds and (only := _only_value(entry[kinds[0]], place)) is not None and entry.setdefault("value", only) == only:
        kinds, fixed = [], True
    distribution: Distribution | None = None
    if kinds in (["integers"], ["choice"]):
        distribution = read_discrete(kinds[0], entry[kinds[0]], entry.get("weights"), limits, f"{place}.{kinds[0]}")
    elif kinds:
        distribution = read_distribution(kinds[0], entry[kinds[0]], limits, f"{place}.{kinds[0]}")
    if "value" in entry:
        value = fields.real(entry["value"], place)
    elif distribution:
        value = float(distribution.ppf(0.5))
    else:
        raise InputError(f"{place} has no value. Add value = ..., or a distribution.")
    if not limits[0] <= value <= limits[1]:
        raise InputError(f"{place} is {value:g}, outside its limits {list(limits)}. Change one or the other.")
    texts["range_source"] = texts["range_source"] or texts["source"]
    if not distribution and spread and value:
        reach = abs(value) * spread
        distribution = Distribution("uniform", (max(value - reach, limits[0]), min(value + reach, limits[1])), limits)
        texts["range_source"] = f"assumed: ±{spread * 100:g}% of the value"
    return Parameter(
        value, None if fixed else distribution, limits, **texts, chance=fields.flag(entry, "chance", place)
    )


def _only_value(ends: object, place: str) -> float | None:
    """Of a range whose two ends are equal."""
    ends = fields.plain(ends)
    return (
        fields.real(ends[0], place)
        if isinstance(ends, list | tuple) and len(ends) == 2 and ends[0] == ends[1]
        else None
    )


def changed_entry(old: object, change: Mapping[str, Any]) -> dict[str, Any]:
    """A parameter's entry after `change`. What described a replaced value or range goes with it."""
    entry = dict(old) if isinstance(old, Mapping) else {"value": old}
    new_range = any(kind in change for kind in KINDS)
    if new_range or "value" in change:
        entry.pop("solves", None)
    if new_range:
        entry = {key: value for key, value in entry.items() if key not in (*KINDS, "fixed", "weights")}
        entry["range_source"] = change.get("source", "assumed: set for this analysis")
    if "value" in change and change["value"] != entry.get("value"):
        entry.setdefault("range_source", entry.get("source") or "assumed")
        entry["source"] = "assumed: set for this analysis"
    return entry | dict(change)


def sampling_doubts(parameters: Mapping[str, Parameter]) -> list[Remark]:
    """What a user should hear before these parameters are sampled."""
    doubts = []
    for name, parameter in parameters.items():
        distribution = parameter.distribution
        if distribution is None:
            continue
        if distribution.kind == "normal" and parameter.value > 0:
            negative = distribution.cdf(0.0)
            if negative > 1e-6 and distribution.limits[0] == -np.inf:
                doubts.append(
                    Remark(
                        Kind.RANGE,
                        f"{name} has a normal distribution, so {negative * 100:.2g}% of its draws are negative. "
                        "If it is a rate, truncate it with low = 0, or use lognormal.",
                        parameters=[name],
                    )
                )
        low, high = distribution.ppf(np.array([0.0, 1.0]))
        if not low <= parameter.value <= high:
            doubts.append(
                Remark(
                    Kind.RANGE,
                    f"{name} has the value {parameter.value:g}, outside its range {distribution}.",
                    parameters=[name],
                )
            )
    return doubts


def read_correlations(given: object, parameters: Mapping[str, Parameter]) -> Correlations:
    pairs: Correlations = {}
    for first, partners in fields.table(given, "correlations").items():
        for second, value in fields.table(partners, f"correlations.{first}").items():
            place = f"correlations.{first}.{second}"
            for name in (first, second):
                if name not in parameters:
                    raise InputError(f'{place} names "{name}", which is no parameter. {suggest(name, parameters)}')
            if first == second or (second, first) in pairs:
                raise InputError(f"{place} repeats a name or a pair. Give each pair once.")
            pairs[first, second] = fields.real(value, place)
            if not -1 < pairs[first, second] < 1:
                raise InputError(f"{place} must lie between -1 and 1.")
    copula_factor(pairs, list(dict.fromkeys(name for pair in pairs for name in pair)))
    return {pair: value for pair, value in pairs.items() if value}


def copula_factor(pairs: Correlations, names: list[str]) -> np.ndarray:
    """The Cholesky factor of the Gaussian copula that has these rank correlations."""
    matrix = np.eye(len(names))
    for (first, second), rank_correlation in pairs.items():
        if first in names and second in names:
            i, j = names.index(first), names.index(second)
            matrix[i, j] = matrix[j, i] = 2 * np.sin(np.pi * rank_correlation / 6)
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        raise InputError("correlations cannot all hold at once. Weaken them, or add the missing pairs.") from None
