"""Users' tables with a row for each time, or for each observed number."""

from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path

import numpy as np

from nipahsa.errors import InputError, listing, warn
from nipahsa.readers.cells import is_error_cell
from nipahsa.readers.data_files import column_places, grid_in, has_numbers, label_key, numbers_at
from nipahsa.readers.dates import read_dates, readings
from nipahsa.readers.tables import Grid, Row

TimeOf = Callable[[datetime], float] | None


class Records:
    """The rows below the header, which is the first row to hold the name `heading`."""

    def __init__(self, path: Path, heading: str, sheet: str, least_columns: int = 2) -> None:
        def header_of(grid: Grid) -> Row | None:
            commented = (Row(r.number, [str(c).lstrip("# ") for c in r.cells]) for r in grid.comments[:200])
            rows = sorted([*grid.rows[:200], *commented], key=lambda row: row.number)
            wide = (row for row in rows if len(row.cells) >= least_columns)
            return next((row for row in wide if label_key(heading) in map(label_key, row.cells)), None)

        self.grid = grid = grid_in(path, sheet, lambda grid: header_of(grid) is not None)
        self.header = header = header_of(grid) or max(grid.rows[:5], key=lambda row: len(row.cells))
        self.place(heading)
        errors = (r for r in grid.comments if is_error_cell(r[0]) and has_numbers(Row(0, r.cells[1:])))
        rows = sorted((row for row in (*grid.rows, *errors) if row.number > header.number), key=lambda r: r.number)
        while rows and len(rows[-1].cells) == 1 and not readings(rows[-1][0]) and not has_numbers(rows[-1]):
            rows.pop()  # a note below the table
        if not rows:
            raise InputError(f"{grid.origin} has a header but no rows.")
        if stray := [row for row in rows if len(row.cells) > len(header.cells)]:
            raise grid.error(stray[0], "a cell has no column name above it. If a number has a decimal comma, quote it.")
        self.rows = rows

    def __contains__(self, column: str) -> bool:
        return label_key(column) in map(label_key, self.header.cells)

    def place(self, column: str) -> int:
        return column_places(self.grid, self.header, [column])[0]

    def numbers(self, columns: Sequence[str]) -> np.ndarray:
        """By row and column, with NaN for an empty cell."""
        cells = [(row, k) for k in map(self.place, columns) for row in self.rows]
        return np.reshape(numbers_at(self.grid, cells, missing=True), (len(columns), -1)).T

    def times(self, column: str, time_of: TimeOf, within: Sequence[object] | None = None) -> list[float]:
        """No time may come twice `within` one group of rows."""
        grid, rows, k = self.grid, self.rows, self.place(column)
        if not any(readings(row[k]) for row in rows):
            times = numbers_at(grid, [(row, k) for row in rows])
        elif time_of is None:
            raise InputError(
                f"{grid.origin} has dates, but the model has no start_date. Add one above the first table."
            )
        else:
            places = [f"{grid.origin}, row {row.number}:" for row in rows]
            times = list(map(time_of, read_dates([row[k] for row in rows], places)))
        first: dict[object, Row] = {}
        for key, row in zip(zip(times, within or times, strict=True), rows, strict=True):
            if first.setdefault(key, row) is not row:
                raise grid.error(
                    row, f'the time "{row[k]}" is already in row {first[key].number}. Keep one of the two.'
                )
        return times


def read_series(
    path: Path, time: str, columns: Sequence[str], sheet: str, time_of: TimeOf
) -> tuple[list[float], list[list[float]]]:
    """The times in order, and the values of each column. A row that lacks a value is passed over."""
    records = Records(path, time, sheet)
    times, values, origin = records.times(time, time_of), records.numbers(columns), records.grid.origin
    lacking = np.isnan(values).any(axis=1)
    if lacking.all():
        raise InputError(f"{origin} has no row with a value for {listing(columns)}.")
    if lacking.any():
        numbers = listing((row.number for row, lacks in zip(records.rows, lacking, strict=True) if lacks), 5)
        warn(f"{origin}: row {numbers} has no value, and is passed over.")
    order = [k for k in np.argsort(times) if not lacking[k]]
    return [times[k] for k in order], values[order].T.tolist()
