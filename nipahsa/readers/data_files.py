"""A model's data from users' tables: vectors and matrices by label, and series by time."""

import math
import re
from collections.abc import Callable, Sequence
from datetime import datetime
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from nipahsa.errors import InputError, listing, suggest, warn
from nipahsa.readers.cells import Cell, is_error_cell, looks_numeric
from nipahsa.readers.dates import read_dates, readings
from nipahsa.readers.tables import Grid, Row, only_grid, read_grids

Labels = Sequence[str]


def _key(cell: object) -> str:
    """For comparing labels and the names of columns."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    return re.sub(r"\s", "", text).replace("–", "-").replace("−", "-").lstrip("'").casefold()


def _grid(path: Path, sheet: str, suits: Callable[[Grid], bool]) -> Grid:
    grids = read_grids(path)
    if sheet and not (grids := [grid for grid in grids if grid.origin.endswith(f', sheet "{sheet}"')]):
        raise InputError(f'{path} has no sheet "{sheet}".')
    return only_grid(grids, suits, 'data (choose with sheet = "...")')


def _numbers(grid: Grid, cells: Sequence[tuple[Row, int]], missing: bool = False) -> list[float]:
    read, values = grid.numbers(list({row.number: row for row, _ in cells}.values()), sorted({k for _, k in cells})), []
    for row, k in cells:
        try:
            values.append(read(row[k], missing))
            if math.isinf(values[-1]):
                raise InputError("is not a finite number.")
        except InputError as error:
            raise grid.error(row, f"column {k + 1} {error}") from None
    return values


def _has_numbers(row: Row) -> bool:
    return any(isinstance(cell, str | float) and (looks_numeric(cell) or is_error_cell(cell)) for cell in row.cells)


def _order(
    grid: Grid, found: Sequence[tuple[Row, Cell]], labels: Labels, dimension: str, by_position: bool
) -> list[int]:
    """For each label, its place among those `found`. Mere counters, such as R's V1, V2, leave the order as it is."""
    keys, wanted = [_key(cell) for _, cell in found], [_key(label) for label in labels]
    counted = [re.sub(r"^\D*|\D*$", "", key) for key in keys]
    counters = [[str(k + first) for k in range(len(keys))] for first in (0, 1)]
    if by_position or (sorted(keys) != sorted(wanted) and counted in counters):
        return list(range(len(labels)))
    for k, (row, cell) in enumerate(found):
        if keys[k] not in wanted or keys[k] in keys[:k]:
            problem = "is there twice" if keys[k] in wanted else f"is no label of {dimension}"
            remedy = suggest(str(cell), labels) if isinstance(cell, str | float) else "Was it turned into a date?"
            raise grid.error(row, f'"{cell}" {problem}. {remedy} To pass over the labels, add by_position = true.')
    return [keys.index(key) for key in wanted]


def read_array(
    path: Path, dimensions: Sequence[tuple[str, Labels]], column: str = "", sheet: str = "", by_position: bool = False
) -> Any:
    """Nested lists, from a matrix, a row or a column, or a row for each element that begins with its labels."""
    grid = _grid(path, sheet, lambda grid: any(map(_has_numbers, grid.rows)))
    shape = [len(labels) for _, labels in dimensions]
    known = {_key(label) for _, labels in dimensions for label in labels}

    def lacks_its_number(row: Row) -> bool:
        return _key(row[0]) in known and known.isdisjoint(map(_key, row.cells[1:]))

    if not (body := [row for row in grid.rows if _has_numbers(row) or lacks_its_number(row)]):
        raise InputError(f"{grid.origin} has no rows of numbers.")
    if lacking := [row for row in body if not _has_numbers(row)]:
        raise grid.error(lacking[0], f'"{lacking[0][0]}" has no number. Fill it in.')
    if not by_position and (cells := _by_labels(grid, dimensions, column)):
        return np.reshape(_numbers(grid, cells), shape).tolist()
    if len(shape) > 2:
        raise InputError(f"{grid.origin} needs a row for each element: its {len(shape)} labels, and then its value.")
    across = (
        len(shape) == 2 or (not column and len(body) <= 2 and len(body[-1].cells) >= shape[0] > 2) or len(body) == 1
    )
    height, width = (shape[0] if len(shape) == 2 else 1, shape[-1]) if across else (shape[0], 1)
    above = [row for row in grid.rows if row.number < body[-min(height, len(body))].number]
    # Labels may be numbers themselves, and then the header is one more row of numbers.
    spare = body[:-height]
    header = above[-1] if above and (len(above[-1].cells) >= width or column) else None
    side = len(body[-1].cells) - width
    if column:
        (place,) = _columns(grid, header or body[0], [column])
        side = 1 if place else 0
    numeric_header = len(spare) == 1 and (
        spare[0][0] == ""
        or not looks_numeric(spare[0][0])
        or sorted(map(_key, spare[0].cells)) == sorted(map(_key, dimensions[-1][1]))
    )
    body = body[-height:]
    uneven = any(len(row.cells) != len(body[-1].cells) for row in body)
    if len(body) < height or (spare and not numeric_header) or (not column and (side not in (0, 1) or uneven)):
        found = f"{len(spare) + len(body)} rows of {max(sum(map(looks_numeric, row.cells)) for row in body)} numbers"
        needs = " by ".join(f"{len(labels)} ({name})" for name, labels in dimensions)
        choose = ' Name one column with column = "...".' if len(shape) == 1 and side > 1 else ""
        raise InputError(f"{grid.origin} has {found}, but {needs} are needed, with only labels beside them.{choose}")
    rows, columns = list(range(height)), [place] if column else [side + k for k in range(width)]
    if side and (len(shape) == 2 or not across):
        rows = _order(grid, [(row, row[0]) for row in body], dimensions[0][1], dimensions[0][0], by_position)
    if across and header:
        named = [(header, cell) for cell in header.cells[-width:]]
        columns = [side + k for k in _order(grid, named, dimensions[-1][1], dimensions[-1][0], by_position)]
    return np.reshape(_numbers(grid, [(body[i], k) for i in rows for k in columns]), shape).tolist()


def _by_labels(grid: Grid, dimensions: Sequence[tuple[str, Labels]], column: str) -> list[tuple[Row, int]] | None:
    """The cells in order, if the file has a row for each element of several dimensions."""
    size, wanted = len(dimensions), list(product(*([_key(label) for label in labels] for _, labels in dimensions)))
    rows = {tuple(map(_key, row.cells[:size])): row for row in grid.rows}
    if size < 2 or any(key not in rows for key in wanted):
        return None
    known = set(wanted)
    body = [row for row in grid.rows if tuple(map(_key, row.cells[:size])) in known]
    if twice := [row for row in body if rows[tuple(map(_key, row.cells[:size]))] is not row]:
        raise grid.error(twice[0], "these labels come again further down. Keep one row.")
    if not column and len(body[0].cells) > size + 1:
        raise InputError(f'{grid.origin} has several columns of values. Name one with column = "...".')
    header = [row for row in grid.rows if row.number < body[0].number][-1:] or body
    place = _columns(grid, header[0], [column])[0] if column else size
    return [(rows[key], place) for key in wanted]


def _columns(grid: Grid, header: Row, names: Sequence[str]) -> list[int]:
    keys = [_key(cell) for cell in header.cells]
    for name in names:
        if keys.count(_key(name)) != 1:
            problem = "two columns" if _key(name) in keys else "no column"
            raise grid.error(
                header,
                f'there is {problem} "{name}". {suggest(name, map(str, header.cells))}'.replace("is two", "are two"),
            )
    return [keys.index(_key(name)) for name in names]


def read_series(
    path: Path, time: str, columns: Sequence[str], sheet: str, time_of: Callable[[datetime], float] | None
) -> tuple[list[float], list[list[float]]]:
    """The times in order, and the values of each column. A row that lacks a value is passed over."""

    def header_of(grid: Grid) -> Row | None:
        rows = sorted(
            [*grid.rows[:200], *(Row(r.number, [str(c).lstrip("# ") for c in r.cells]) for r in grid.comments[:200])],
            key=lambda r: r.number,
        )
        return next((row for row in rows if _key(time) in map(_key, row.cells) and len(row.cells) > 1), None)

    grid = _grid(path, sheet, lambda grid: header_of(grid) is not None)
    header = header_of(grid) or max(grid.rows[:5], key=lambda row: len(row.cells))
    when, *places = _columns(grid, header, [time, *columns])
    rows = [row for row in grid.rows if row.number > header.number]
    rows = sorted(
        [*rows, *(r for r in grid.comments if is_error_cell(r[0]) and _has_numbers(Row(0, r.cells[1:])))],
        key=lambda r: r.number,
    )
    while rows and len(rows[-1].cells) == 1 and not readings(rows[-1][0]) and not _has_numbers(rows[-1]):
        rows.pop()  # a note below the table
    if not rows:
        raise InputError(f"{grid.origin} has a header but no rows.")
    if stray := [row for row in rows if len(row.cells) > len(header.cells)]:
        raise grid.error(stray[0], "a cell has no column name above it. If a number has a decimal comma, quote it.")
    if any(readings(row[when]) for row in rows):
        if time_of is None:
            raise InputError(
                f"{grid.origin} has dates, but the model has no start_date. Add one above the first table."
            )
        times = list(
            map(time_of, read_dates([row[when] for row in rows], [f"{grid.origin}, row {row.number}:" for row in rows]))
        )
    else:
        times = _numbers(grid, [(row, when) for row in rows])
    values = np.reshape(_numbers(grid, [(row, k) for row in rows for k in places], missing=True), (len(rows), -1))
    first: dict[float, Row] = {}
    for moment, row in zip(times, rows, strict=True):
        if first.setdefault(moment, row) is not row:
            raise grid.error(
                row, f'the time "{row[when]}" is already in row {first[moment].number}. Keep one of the two.'
            )
    lacking = np.isnan(values).any(axis=1)
    if lacking.all():
        raise InputError(f"{grid.origin} has no row with a value for {listing(columns)}.")
    if lacking.any():
        numbers = listing((row.number for row, lacks in zip(rows, lacking, strict=True) if lacks), 5)
        warn(f"{grid.origin}: row {numbers} has no value, and is passed over.")
    order = [k for k in np.argsort(times) if not lacking[k]]
    return [times[k] for k in order], values[order].T.tolist()
