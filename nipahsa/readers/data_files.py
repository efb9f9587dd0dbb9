"""A model's data from users' tables: vectors and matrices, by label."""

import math
import re
from collections.abc import Callable, Sequence
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from nipahsa.errors import InputError, suggest
from nipahsa.readers.cells import Cell, is_error_cell, looks_numeric
from nipahsa.readers.tables import Grid, Row, only_grid, read_grids

Labels = Sequence[str]


def label_key(cell: object) -> str:
    """For comparing labels and the names of columns."""
    text = f"{cell:.15g}" if isinstance(cell, float) else str(cell)
    return re.sub(r"\s", "", text).replace("–", "-").replace("−", "-").lstrip("'").casefold()


def grid_in(path: Path, sheet: str, suits: Callable[[Grid], bool]) -> Grid:
    grids = read_grids(path)
    if sheet and not (grids := [grid for grid in grids if grid.origin.endswith(f', sheet "{sheet}"')]):
        raise InputError(f'{path} has no sheet "{sheet}".')
    return only_grid(grids, suits, 'data (choose with sheet = "...")')


def numbers_at(grid: Grid, cells: Sequence[tuple[Row, int]], missing: bool = False) -> list[float]:
    read, values = grid.numbers(list({row.number: row for row, _ in cells}.values()), sorted({k for _, k in cells})), []
    for row, k in cells:
        try:
            values.append(read(row[k], missing))
            if math.isinf(values[-1]):
                raise InputError("is not a finite number.")
        except InputError as error:
            raise grid.error(row, f"column {k + 1} {error}") from None
    return values


def has_numbers(row: Row) -> bool:
    return any(isinstance(cell, str | float) and (looks_numeric(cell) or is_error_cell(cell)) for cell in row.cells)


def _order(
    grid: Grid, found: Sequence[tuple[Row, Cell]], labels: Labels, dimension: str, by_position: bool
) -> list[int]:
    """For each label, its place among those `found`. Mere counters, such as R's V1, V2, leave the order as it is."""
    keys, wanted = [label_key(cell) for _, cell in found], [label_key(label) for label in labels]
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
    grid = grid_in(path, sheet, lambda grid: any(map(has_numbers, grid.rows)))
    shape = [len(labels) for _, labels in dimensions]
    known = {label_key(label) for _, labels in dimensions for label in labels}

    def lacks_its_number(row: Row) -> bool:
        return label_key(row[0]) in known and known.isdisjoint(map(label_key, row.cells[1:]))

    if not (body := [row for row in grid.rows if has_numbers(row) or lacks_its_number(row)]):
        raise InputError(f"{grid.origin} has no rows of numbers.")
    if lacking := [row for row in body if not has_numbers(row)]:
        raise grid.error(lacking[0], f'"{lacking[0][0]}" has no number. Fill it in.')
    if not by_position and (cells := _by_labels(grid, dimensions, column)):
        return np.reshape(numbers_at(grid, cells), shape).tolist()
    if len(shape) > 2:
        raise InputError(f"{grid.origin} needs a row for each element: its {len(shape)} labels, and then its value.")
    beside, *wanted = (
        {label_key(x) for x in cells} for cells in ([row[0] for row in body], *(d[1] for d in dimensions))
    )
    if len(shape) == 2 and wanted[1] <= beside and not wanted[0] <= beside:
        return np.transpose(read_array(path, dimensions[::-1], column, sheet, by_position)).tolist()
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
        (place,) = column_places(grid, header or body[0], [column])
        side = 1 if place else 0
    numeric_header = len(spare) == 1 and (
        spare[0][0] == ""
        or not looks_numeric(spare[0][0])
        or sorted(map(label_key, spare[0].cells)) == sorted(map(label_key, dimensions[-1][1]))
    )
    body = body[-height:]
    uneven = any(len(row.cells) != len(body[-1].cells) for row in body)
    # A first column of numbers holds labels only if they are ours, or count up.
    first = [label_key(row[0]) for row in body]
    counters = [[str(k + start) for k in range(height)] for start in (0, 1)]
    if side == 1 and all(map(looks_numeric, first)) and first not in counters and not set(first) <= known:
        uneven |= not header or len(header.cells) < len(body[-1].cells) or looks_numeric(header[0])
    if len(body) < height or (spare and not numeric_header) or (not column and (side not in (0, 1) or uneven)):
        found = f"{len(spare) + len(body)} rows of {max(sum(map(looks_numeric, row.cells)) for row in body)} numbers"
        needs = " by ".join(f"{len(labels)} ({name})" for name, labels in dimensions)
        choose = ' Name one column with column = "...".' if len(shape) == 1 and side > 1 else ""
        if len(shape) == 2:
            choose = (
                " No cell may be empty. With a row for each element, each must come once, its labels in that order."
            )
        raise InputError(f"{grid.origin} has {found}, but {needs} are needed, with only labels beside them.{choose}")
    rows, columns = list(range(height)), [place] if column else [side + k for k in range(width)]
    if side and (len(shape) == 2 or not across):
        rows = _order(grid, [(row, row[0]) for row in body], dimensions[0][1], dimensions[0][0], by_position)
    if across and header:
        named = [(header, cell) for cell in header.cells[-width:]]
        columns = [side + k for k in _order(grid, named, dimensions[-1][1], dimensions[-1][0], by_position)]
    return np.reshape(numbers_at(grid, [(body[i], k) for i in rows for k in columns]), shape).tolist()


def _by_labels(grid: Grid, dimensions: Sequence[tuple[str, Labels]], column: str) -> list[tuple[Row, int]] | None:
    """The cells in order, if the file has a row for each element of several dimensions."""
    size, wanted = len(dimensions), list(product(*([label_key(label) for label in labels] for _, labels in dimensions)))
    rows = {tuple(map(label_key, row.cells[:size])): row for row in grid.rows}
    if size < 2 or any(key not in rows for key in wanted):
        return None
    known = set(wanted)
    body = [row for row in grid.rows if tuple(map(label_key, row.cells[:size])) in known]
    if twice := [row for row in body if rows[tuple(map(label_key, row.cells[:size]))] is not row]:
        raise grid.error(twice[0], "these labels come again further down. Keep one row.")
    if not column and len(body[0].cells) > size + 1:
        raise InputError(f'{grid.origin} has several columns of values. Name one with column = "...".')
    header = [row for row in grid.rows if row.number < body[0].number][-1:] or body
    place = column_places(grid, header[0], [column])[0] if column else size
    return [(rows[key], place) for key in wanted]


def column_places(grid: Grid, header: Row, names: Sequence[str]) -> list[int]:
    keys = [label_key(cell) for cell in header.cells]
    for name in names:
        if keys.count(label_key(name)) != 1:
            problem = "two columns" if label_key(name) in keys else "no column"
            raise grid.error(
                header,
                f'there is {problem} "{name}". {suggest(name, map(str, header.cells))}'.replace("is two", "are two"),
            )
    return [keys.index(label_key(name)) for name in names]
