"""The [observations] table: what was seen, what the model expects, and the noise between them."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from nipahsa import limits
from nipahsa.errors import InputError, require_known
from nipahsa.formulas.graph import Array, Expr
from nipahsa.formulas.notation import Bound
from nipahsa.model import dimensions
from nipahsa.model.calendar import Calendar
from nipahsa.model.lowering import Lowered
from nipahsa.model.observation_files import PER_ROW, Source
from nipahsa.model.scope import Scope
from nipahsa.readers import fields
from nipahsa.readers.dates import read_dates, readings
from nipahsa.remarks import Kind, Remark, by_subject

KINDS = ("level", "count", "output")
# What else each kind of noise needs.
NOISES = {
    "poisson": "",
    "negative_binomial": "size",
    "binomial": "trials",
    "normal": "sd",
    "lognormal": "sd",
    "chain_size": "size",
}
_KEYS = (*KINDS, *PER_ROW, "noise", "times", "values", "per", "at_least", "description", "unit", "source")


@dataclass(frozen=True, eq=False)
class Observation:
    """The arrays have an entry for each value that is not missing. A count is summed from `starts` to `times`."""

    kind: str
    expected: Expr
    noise: str
    spread: Expr | Array | None  # the size, trials or sd
    at_least: int
    starts: Array
    times: Array
    values: Array
    weights: Array
    places: list[str]
    text: str
    description: str
    unit: str
    source: str

    @property
    def discrete(self) -> bool:
        return "normal" not in self.noise

    @property
    def formulas(self) -> list[Expr]:
        return [self.expected, *([self.spread] if isinstance(self.spread, Expr) else [])]

    def require_within(self, horizon: float, calendar: Calendar | None) -> None:
        def shown(time: float) -> str:
            return f"{time:g}" + (f" ({calendar.date_of(time)})" if calendar else "")

        for place, start, time in zip(self.places, self.starts, self.times, strict=True):
            if time < 0 or time > horizon * (1 + 1e-12):
                raise InputError(
                    f"{place}: t = {shown(time)} lies outside the run, from {shown(0)} to {shown(horizon)}. Change "
                    "the horizon or start_date, or remove the row."
                )
            if self.kind == "count" and not 0 <= start < time:
                raise InputError(
                    f"{place}: the count at t = {time:g} was made before the run starts. Start the model earlier, or "
                    "leave that value empty."
                )


def doubts(observations: Mapping[str, Observation]) -> list[Remark]:
    said = []
    for name, one in ((f"observations.{name}", one) for name, one in observations.items() if one.kind == "count"):
        if len(set(one.values)) >= 5 and (np.diff(one.values) >= 0).all():
            said.append((name, "the counts never fall. If they are running totals, give their differences."))
        spans = one.times - one.starts
        usual = np.median(spans)
        if len(long := np.flatnonzero(spans > 1.5 * usual)) and np.isclose(spans, usual, 0.1).mean() >= 0.75:
            text = (
                f"the count at t = {one.times[long[0]]:g} is taken as the total over {spans[long[0]]:g} units of time, "
                f"where most cover {usual:g}. If rows were left out, add per = {usual:g}."
            )
            said.append((name, text))
    return by_subject((name, Remark(Kind.DECLARATION, text)) for name, text in said)


def read_observations(lowered: Lowered, scope: Scope, summary: Callable[[str, str], Expr]) -> dict[str, Observation]:
    found = {}
    for name, entry, place, row_places in _elements(lowered):
        with fields.at(f"{place}:"):
            kind, noise = _kind_and_noise(entry)

        def formula(key: str, entry: dict = entry, place: str = place, kind: str = kind) -> Expr:
            given, where = entry[key], f"{place}.{key}"
            return summary(given, where) if kind == "output" and isinstance(given, str) else scope.read(given, where)

        values = _column(entry["values"], f"{place}.values")
        places = row_places or [f"{place}, value {k + 1}" for k in range(len(values))]
        times = np.zeros(len(values)) if kind == "output" else _times(entry["times"], len(values), place, lowered)
        weights = _column(entry.get("weights", [1] * len(values)), f"{place}.weights", len(values))
        needs = NOISES[noise]
        listed = isinstance(entry.get(needs), list | tuple)
        spread = _column(entry[needs], f"{place}.{needs}", len(values)) if listed else formula(needs) if needs else None
        at_least = limits.whole_number(entry.get("at_least", 1), f"{place}.at_least", 1)
        limits.check(at_least, 1000, f"{place}.at_least is too large")
        _check_values(noise, values, weights, spread, at_least, places)
        order = np.argsort(times, kind="stable")
        starts = np.r_[0, times[order][:-1]]
        if kind != "output" and len(twice := np.flatnonzero(np.diff(times[order]) == 0)):
            raise InputError(f"{places[order[twice[0] + 1]]}: t = {times[order[twice[0]]]:g} comes twice. Keep one.")
        if "per" in entry:
            if (per := fields.real(entry["per"], f"{place}.per")) <= 0:
                raise InputError(f"{place}.per must be above 0.")
            starts = times[order] - per
            starts[abs(starts) < 1e-9 * per] = 0
        known = ~np.isnan(values[order]) & (weights[order] > 0)
        if not len(kept := order[known]):
            raise InputError(f"{place} has no values.")
        found[name] = Observation(
            kind,
            formula(kind),
            noise,
            spread[kept] if isinstance(spread, np.ndarray) else spread,
            at_least,
            starts[known] if kind == "count" else times[kept],
            times[kept],
            values[kept],
            weights[kept],
            [places[k] for k in kept],
            str(entry[kind]),
            *(str(fields.text(entry, key, place)) for key in ("description", "unit", "source")),
        )
    return found


def _elements(lowered: Lowered) -> Iterator[tuple[str, dict[str, Any], str, list[str]]]:
    """Each element's name, entry and place, and the place of each of its values in a file."""
    notation = lowered.own["observations"]
    for key, given in lowered.spec.get("observations", {}).items():
        place = f'observations."{key}"' if "[" in str(key) else f"observations.{key}"
        fields.check_name(key, "observations")
        given = {k: fields.plain(x) for k, x in fields.table(given, place, _KEYS, ("noise", "values")).items()}
        for element in dimensions.elements(key, "observations", notation, {}, limits.STATES):
            entry = {
                word: dimensions.share_of(x, element, notation, place, "values")
                if isinstance(x, list) and word != "times"
                else Bound(x, element.bindings, element.copies)
                if isinstance(x, str) and word in (*KINDS, *PER_ROW)
                else x
                for word, x in given.items()
            }
            source, rows = entry.get("source"), []
            if isinstance(source, Source):
                rows = [f"{source.file}, row {row:.0f}" for row in source.rows[(*element.position, 0)[0]]]
            yield element.name, entry, place, rows


def _kind_and_noise(entry: Mapping[str, Any]) -> tuple[str, str]:
    if len(kinds := [kind for kind in KINDS if kind in entry]) != 1:
        raise InputError('say what is expected with one of "level", "count" and "output".')
    require_known(noise := entry["noise"] if isinstance(entry["noise"], str) else "", NOISES, "a kind of noise")
    (kind,), needs = kinds, NOISES[noise]
    wanted = {needs, "" if kind == "output" else "times"} - {""}
    optional = {"count": "per", "output": "weights"}.get(kind), "at_least" * (noise == "chain_size")
    for key in ("times", "per", "at_least", *PER_ROW):
        if key in wanted and key not in entry:
            raise InputError(f'{noise + " noise" if key == needs else "a " + kind} needs "{key}". Add it.')
        if key in entry and key not in (*wanted, *optional):
            raise InputError(f'"{key}" does not go with {kind} and {noise} noise. Remove it.')
    if noise == "chain_size" and kind != "output":
        raise InputError('chain sizes have no times. Give the mean offspring as output = "...".')
    return kind, noise


def _column(given: object, place: str, length: int | None = None) -> Array:
    """With NaN for what is missing."""
    if not isinstance(given, list | tuple) or (length is not None and len(given) != length):
        raise InputError(f"{place} must be a list of numbers{'' if length is None else ', one for each value'}.")
    limits.check(len(given), limits.DATA, f"{place} has too many rows")
    return np.array([np.nan if x is None or x != x or x == "" else fields.real(x, place) for x in given], float)


def _times(given: Any, length: int, place: str, lowered: Lowered) -> Array:
    place = f"{place}.times"
    if isinstance(given, list | tuple) and any(map(readings, given)):
        given = lowered.timed(read_dates(given, [place] * len(given)), place)
    if np.isnan(times := _column(given, place, length)).any():
        raise InputError(f"{place} has an entry that is no time.")
    return times


def _check_values(
    noise: str, values: Array, weights: Array, spread: Expr | Array | None, at_least: int, places: list[str]
) -> None:
    fixed = spread if isinstance(spread, np.ndarray) else spread.value if spread and spread.op == "number" else None
    faults = {"has a weight that is empty or negative": ~(weights >= 0)}
    if "normal" not in noise:
        faults[f"is negative, and {noise} noise is for counts"] = values < 0
        faults[f"is no whole number, and {noise} noise is for counts"] = values % 1 != 0
    if noise == "lognormal":
        faults["is not above 0, which lognormal noise needs"] = values <= 0
    if noise == "chain_size":
        faults[f"is below the least size of a chain, {at_least}"] = values < at_least
    if fixed is not None and noise == "binomial":
        faults["has no whole number of trials"] = np.mod(fixed, 1) != 0
        faults["is more than its trials"] = values > fixed
    elif fixed is not None:
        faults[f"has no {NOISES[noise]} above 0"] = ~np.greater(fixed, 0)
    for fault, rows in faults.items():
        if len(bad := np.flatnonzero(rows & ~np.isnan(values))):
            raise InputError(f"{places[bad[0]]}: {values[bad[0]]:g} {fault}.")
