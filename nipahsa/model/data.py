"""The [data] table: constants and series that are never sampled."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nipahsa import limits
from nipahsa.errors import InputError, require_known
from nipahsa.formulas.graph import TIME, Expr, modulo, number, piecewise_linear, stepwise
from nipahsa.formulas.notation import Notation, split_name
from nipahsa.model.calendar import Calendar
from nipahsa.readers import fields
from nipahsa.readers.data_files import read_array
from nipahsa.readers.dates import read_dates, readings
from nipahsa.readers.series_files import read_series

_LABELS = ("description", "unit", "source")
_OF_FILES = ("file", "time", "column", "sheet", "by_position")


def with_numbers(key: str, entry: Any, notation: Notation, calendar: Calendar | None, folder: Path) -> Any:
    """An entry with the contents of its file in place of the file's name, so that the model stands alone."""
    if not isinstance(entry, Mapping) or "file" not in entry:
        return entry
    place, (name, indices) = f'data."{key}"' if "[" in key else f"data.{key}", split_name(key)
    entry = fields.table(entry, place, (*_OF_FILES, "between", *_LABELS))
    file, time, column, sheet = (fields.text(entry, word, place) for word in _OF_FILES[:4])
    kept = {"source": Path(file).name} | {word: value for word, value in entry.items() if word not in _OF_FILES}
    shape = zip(notation.shapes.get(name, ()), indices, strict=True)
    dimensions = [(d, notation.dimensions[d]) for d, index in shape if index.split()[-1] == d]
    with fields.at(f"{place}:"):
        if not time:
            if not dimensions:
                raise InputError('a file needs time = "..." and column = "..." for a series, or a key with dimensions.')
            return {
                "value": read_array(folder / file, dimensions, column, sheet, fields.flag(entry, "by_position", place))
            } | kept
        if len(dimensions) > 1:
            raise InputError("a series from a file can have one dimension, with a column for each label.")
        columns = list(dimensions[0][1]) if dimensions and not column else [column or name]
        times, values = read_series(folder / file, time, columns, sheet, calendar.time_of if calendar else None)
    return {"times": times, "values": values if dimensions and not column else values[0]} | kept


def is_series(entry: object) -> bool:
    return isinstance(entry, Mapping) and ("times" in entry or "values" in entry)


def constant_of(entry: object, place: str) -> object:
    return fields.entry(entry, place, "value", _LABELS)["value"]


def series_of(entry: object, place: str, horizon: float, period: float | None, calendar: Calendar | None) -> Expr:
    """A series that spans just one `period` repeats."""
    entry = fields.table(entry, place, ("times", "values", "between", *_LABELS), ("times", "values"))
    require_known(between := entry.get("between", "linear"), ("linear", "step"), f"a choice for {place}.between")
    given = [fields.plain(entry[key]) for key in ("times", "values")]
    if not all(isinstance(part, list | tuple) for part in given) or len(given[0]) != len(given[1]) or len(given[0]) < 2:
        raise InputError(f"{place} needs lists of times and values, of one length and at least two long.")
    limits.check(len(given[0]), limits.DATA, f"{place} has too many rows")
    if calendar and any(map(readings, given[0])):
        given[0] = [calendar.time_of(date) for date in read_dates(given[0], [f"{place}.times"] * len(given[0]))]
    times, values = (
        np.array([x if isinstance(x, float) and math.isfinite(x) else fields.real(x, place) for x in part])
        for part in given
    )
    if not (np.diff(times) > 0).all():
        raise InputError(f"{place}.times must increase.")

    def shown(time: float) -> str:
        return f"t = {time:g}" + (f" ({calendar.date_of(time)})" if calendar else "")

    # The last step lasts as long as the one before it.
    step, clock = times[-1] - times[-2], TIME
    end = times[-1] + step * (between == "step")
    if period and end < horizon and times[-1] - times[0] <= period <= times[-1] - times[0] + 1.5 * np.diff(times).max():
        clock = times[0] + modulo(TIME - times[0], number(period))
        if times[-1] < times[0] + period:
            times, values = np.r_[times, times[0] + period], np.r_[values, values[0]]
    elif times[0] > 0:
        raise InputError(f"{place} starts at {shown(times[0])}, after the run does. Add earlier rows, or start later.")
    elif end < horizon * (1 - 1e-12):
        raise InputError(
            f"{place} ends at {shown(end)}, before the horizon at {shown(horizon)}. Add rows, or shorten the horizon."
        )
    return stepwise(clock, times, values) if between == "step" else piecewise_linear(clock, times, values)
