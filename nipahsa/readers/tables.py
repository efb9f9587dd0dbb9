"""The one reader for users' tables: CSV, TSV, aligned text and xlsx, as people really save them."""

import csv
import math
import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from nipahsa import limits
from nipahsa.errors import InputError, listing, warn
from nipahsa.readers.cells import Cell, Numbers, clean, is_error_cell, looks_numeric
from nipahsa.readers.text import decode, read_bytes
from nipahsa.readers.workbook import read_sheets

if TYPE_CHECKING:
    import pandas as pd

_ALIGNED = " "
_DELIMITERS = ("\t", ";", ",", "|", _ALIGNED)
_SAMPLE_LINES = 200


@dataclass
class Row:
    number: int
    cells: list[Cell]  # without the empty ones at the end

    def __getitem__(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass
class Grid:
    """The rows of one sheet that hold something, comments aside."""

    origin: str
    rows: list[Row]
    delimiter: str = ""
    comments: Sequence[Row] = ()

    def numbers(self, rows: Sequence[Row], columns: Sequence[int]) -> Numbers:
        """A reader for these cells, which takes the decimal mark from all of them together."""
        return Numbers([row[k] for row in rows for k in columns], self.delimiter)

    def error(self, row: Row, text: str) -> InputError:
        return InputError(f"{self.origin}, row {row.number}: {text}")


def read_grids(path: str | os.PathLike) -> list[Grid]:
    """One grid for a text file, and one for each sheet of a workbook that holds anything."""
    origin, data = os.fspath(path), read_bytes(path, limits.TABLE_FILE_BYTES)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{origin} is an old .xls workbook, or has a password. Save it as .xlsx or CSV.")
    grids = (
        [_grid(*sheet) for sheet in read_sheets(data, origin)]
        if data.startswith(b"PK\x03\x04")
        else [_delimited(decode(data, origin), origin)]
    )
    if not (filled := [grid for grid in grids if grid.rows]):
        raise InputError(f"{origin} is empty.")
    return filled


def _grid(origin: str, rows: list[tuple[int, list[Any]]], delimiter: str = "") -> Grid:
    kept: list[Row] = []
    comments: list[Row] = []
    for number, raw in rows:
        cells = [clean(cell) for cell in raw]
        while cells and cells[-1] == "":
            cells.pop()
        if cells:
            first = next(cell for cell in cells if cell != "")
            is_comment = isinstance(first, str) and re.match(r"#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)|//", first)
            (comments if is_comment else kept).append(Row(number, cells))
    margin = min((next(k for k, cell in enumerate(row.cells) if cell != "") for row in kept), default=0)
    if margin:
        kept = [Row(row.number, row.cells[margin:]) for row in kept]
        comments = [row if any(row.cells[:margin]) else Row(row.number, row.cells[margin:]) for row in comments]
    return Grid(origin, kept, delimiter, comments)


def _split(lines: Sequence[str], delimiter: str) -> list[tuple[int, list[str]]]:
    # A comment may hold a lone quote, which would swallow the lines after it.
    safe = [line.replace('"', "'") if line.lstrip().startswith("#") else line for line in lines]
    if delimiter == _ALIGNED:
        safe = [re.sub(r"(?<=\S)\s+#.*", "", line).expandtabs().replace("\xa0", " ").strip() for line in safe]
    reader = csv.reader((line + "\n" for line in safe), delimiter=delimiter, skipinitialspace=True)
    rows, start = [], 1
    for cells in reader:
        rows.append((start, cells))
        start = reader.line_num + 1
    return rows


def _fit(rows: list[tuple[int, list[str]]]) -> tuple[float, int]:
    """How well a delimiter suits: a row of words that is as wide as the rows of numbers after it, and clean numbers."""
    filled = [
        cells for _, cells in rows if any(cell.strip() for cell in cells) and not cells[0].lstrip().startswith("#")
    ]
    numeric = [sum(looks_numeric(cell) for cell in cells) for cells in filled]
    first = next((k for k, count in enumerate(numeric) if count and len(filled[k]) > 1), len(filled))
    widths = [len(cells) for cells in filled[max(first - 1, 0) :]]
    if first == len(filled):
        return 0, 0
    return widths.count(max(set(widths), key=widths.count)) / len(widths) * sum(map(bool, numeric[first:])), sum(
        numeric
    )


def _delimited(text: str, origin: str) -> Grid:
    lines = text.split("\n")
    try:
        if declared := re.fullmatch(r'"?sep=(.)"?', lines[0].strip(" "), re.IGNORECASE):
            delimiter, lines[0] = declared[1], ""
        else:
            head = [line for line in lines[: 20 * _SAMPLE_LINES] if line.strip() and not line.lstrip().startswith("#")][
                :_SAMPLE_LINES
            ]
            fits = {delimiter: _fit(_split(head, delimiter)) for delimiter in _DELIMITERS}
            delimiter = max(fits, key=lambda candidate: fits[candidate][0])
            # A single column of decimal commas splits into two under a header of one.
            if fits[delimiter][0] == 0 or (
                delimiter == "," and all(looks_numeric(line) for line in head[1:]) and "," not in head[0]
            ):
                delimiter = "\t" if all(looks_numeric(line) or "," not in line for line in head[1:]) else ","
        rows = _split(lines, delimiter)
    except (csv.Error, ValueError) as error:
        raise InputError(f"{origin} is not a readable table: {error}. Is a quote left open?") from None
    if delimiter == _ALIGNED and any(re.search(r"\S {2,}\S", line) for line in lines[:_SAMPLE_LINES]):
        rows = _by_position(lines, rows)
    for number, cells in rows:
        if any("\n" in cell for cell in cells) and "\n".join(lines[number - 1 :]).count('"') % 2:
            raise InputError(f"{origin}, row {number}: a quote is opened and never closed.")
    return _grid(origin, list(rows), delimiter)


def _by_position(lines: list[str], rows: list[tuple[int, list[str]]]) -> list[tuple[int, list[str]]]:
    """In aligned columns a cell may be empty or hold spaces. Then only the gaps common to all rows divide them."""
    table = [(n, cells) for n, cells in rows if cells and not cells[0].startswith("#")]
    first = next(
        (
            k
            for k, (_, cells) in enumerate(table)
            if any(map(looks_numeric, cells[1:])) and "  " in lines[table[k][0] - 1]
        ),
        0,
    )
    body = dict(table[max(first - 1, 0) :])
    if len({len(cells) for cells in body.values()}) == 1:
        return rows
    texts = {n: re.sub(r"\s+#.*", "", lines[n - 1].expandtabs()) for n in body}
    used = "".join(
        "x" if any(text[k : k + 1].strip() for text in texts.values()) else " "
        for k in range(max(map(len, texts.values())))
    )
    spans = [match.span() for match in re.finditer(r"x+(?: x+)*", used)]
    return (
        [(n, [texts[n][a:b] for a, b in spans] if n in texts else cells) for n, cells in rows]
        if len(spans) > 1
        else rows
    )


def only_grid(grids: list[Grid], suits: Callable[[Grid], bool], what: str) -> Grid:
    suitable = [grid for grid in grids if suits(grid)] or grids[:1]
    if len(suitable) > 1:
        raise InputError(
            f"Both {suitable[0].origin} and {suitable[1].origin} could be the {what}. Keep one in the workbook."
        )
    return suitable[0]


def _first_numbers(grid: Grid) -> int | None:
    """The first row that is mostly numbers, under a row that is not."""
    for k, row in enumerate(grid.rows[: 5 * _SAMPLE_LINES]):
        filled = [cell for cell in row.cells if cell != ""]
        if 2 * sum(looks_numeric(cell, missing=True) or is_error_cell(cell) for cell in filled) >= len(filled):
            return k
    return None


def _with_error_cells(grid: Grid, header: Row, rows: list[Row]) -> list[Row]:
    """A row that begins with #NV or #### among numbers is data that went wrong, and no comment."""

    def is_data(row: Row) -> bool:
        rest = [cell for cell in row.cells[1:] if cell != ""]
        numbers = [looks_numeric(cell, missing=True) or is_error_cell(cell) for cell in rest]
        return is_error_cell(row[0]) and (any(numbers) or len(header.cells) == 1)

    found = [row for row in grid.comments if row.number > header.number and is_data(row)]
    return sorted([*rows, *found], key=lambda row: row.number)


def numeric_table(
    path: str | os.PathLike,
    missing: bool = False,
    choose: Callable[[list[str]], list[str]] = list,
    essential: Callable[[str], object] = lambda name: False,
) -> "pd.DataFrame":
    """Named columns of numbers. With `missing`, an empty cell or NA is NaN, as for a run that failed.

    `choose` picks the columns to read from their names. One of mere text is passed over, unless it is `essential`.
    """
    import pandas as pd

    grid = only_grid(read_grids(path), lambda grid: _first_numbers(grid) is not None, "table of numbers")
    start = _first_numbers(grid)
    if start is None:
        raise InputError(f"{grid.origin} has no rows of numbers.")
    header = grid.rows[start - 1] if start else _commented_header(grid)
    rows = _with_error_cells(grid, header, grid.rows[start:])
    for earlier in grid.rows[: max(start - 1, 0)]:
        if len(earlier.cells) >= len(header.cells) > 1 and any(map(looks_numeric, header.cells)):
            raise grid.error(header, "this row is neither a header nor numbers.")
    columns = {k: str(name) for k, name in enumerate(header.cells) if name != ""}
    if len(set(columns.values())) < len(columns):
        raise grid.error(header, "two columns have the same name. Rename or remove one.")
    named = set(columns)
    if wordy := [
        k
        for k in columns
        if not essential(columns[k])
        and not any(looks_numeric(row[k], missing=True) or is_error_cell(row[k]) for row in rows)
    ]:
        warn(f"{grid.origin}: the column {listing(columns.pop(k) for k in wordy)} holds no number, and is not read.")
    chosen = choose(list(columns.values()))
    columns = {k: name for k, name in columns.items() if name in chosen}
    numbers = grid.numbers(rows, list(columns))
    unnamed = [k for k in range(1, len(header.cells)) if k not in named]  # an unnamed first column is a row label
    values = []
    for row in rows:
        if len(row.cells) > len(header.cells) or any(row[k] != "" for k in unnamed):
            raise grid.error(
                row,
                "a cell has no column name above it. Name the column; or, for a decimal comma, quote the number.",
            )
        line = []
        for k, name in columns.items():
            try:
                value = numbers(row[k], missing)
                if not missing and not math.isfinite(value):
                    raise InputError("is not a finite number.")
            except InputError as error:
                raise grid.error(row, f"{name} {error}") from None
            line.append(value)
        values.append(line)
    return pd.DataFrame(values, columns=list(columns.values()))


def _commented_header(grid: Grid) -> Row:
    """NumPy's savetxt writes the header as a comment."""
    first = grid.rows[0]
    for row in reversed([row for row in grid.comments if row.number < first.number][-1:]):
        cells: list[Cell] = [name for cell in row.cells if (name := str(cell).lstrip("# "))]
        if len(cells) == len(first.cells):
            return Row(row.number, cells)
    raise grid.error(first, "the numbers have no header. Add a row above them that names each column.")
