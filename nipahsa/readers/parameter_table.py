"""Parameter tables: spreadsheets with a header, and SALib's parameter files, which have none."""

import math
import os
import re
from collections.abc import Callable, Iterator
from typing import Any

from nipahsa.errors import InputError, listing, suggest, warn
from nipahsa.readers.cells import BLANK, Numbers, looks_numeric
from nipahsa.readers.keys import KINDS, TEXT_KEYS
from nipahsa.readers.salib_problem import salib_entry
from nipahsa.readers.tables import Grid, Row, only_grid, read_grids

_SPELLINGS = {
    "name": "parameter param parameters parametername symbol variable",
    "value": "baseline nominal default estimate values baselinevalue basevalue base nominalvalue",
    "low": "min lower minimum lowerbound lb",
    "high": "max upper maximum upperbound ub",
    "range": "bounds",
    "distribution": "dist prior",
    "sd": "std stdev standarddeviation",
    "ci95_low": "cilow lowerci cilower",
    "ci95_high": "cihigh upperci ciupper",
    "description": "meaning definition",
    "unit": "units",
    "group": "groups",
    "source": "reference references sources",
    **dict.fromkeys(("mode", "mean", "median", "gsd", "limit_low", "limit_high", "fixed", "range_source"), ""),
}
_HEADERS = {spelling: key for key, others in _SPELLINGS.items() for spelling in (key.replace("_", ""), *others.split())}
_NUMERIC = (
    "value",
    "low",
    "high",
    "mode",
    "mean",
    "sd",
    "median",
    "gsd",
    "ci95_low",
    "ci95_high",
    "limit_low",
    "limit_high",
)
_KIND_SPELLINGS = {kind: kind for kind in KINDS if KINDS[kind]} | {
    "unif": "uniform",
    "logunif": "loguniform",
    "norm": "normal",
}
_KIND_SPELLINGS |= {"gaussian": "normal", "triangle": "triangular", "fixed": "fixed", "constant": "fixed"}
_SALIB_KINDS = ("unif", "logunif", "norm", "lognorm", "triang", "truncnorm", "weibull")
_TRUTH = dict.fromkeys(("true", "yes", "y", "1", "1.0", "x"), True) | dict.fromkeys(
    ("false", "no", "n", "0", "0.0"), False
)
COLUMNS = ("name", "value", "distribution", *_NUMERIC[1:], "fixed", *TEXT_KEYS)


def _squeezed(cell: object) -> str:
    return re.sub(r"[\W_]", "", str(cell)).lower()


def _header(grid: Grid) -> Row | None:
    for row in sorted([*grid.rows[:200], *grid.comments[:200]], key=lambda row: row.number):
        keys = [_HEADERS.get(_squeezed(cell)) for cell in row.cells]
        if "name" in keys and len(set(keys) - {None}) > 1 and not any(map(looks_numeric, row.cells)):
            commented = not any(row is other for other in grid.rows[:200])
            # A comment that names SALib's columns leaves the file SALib's, with its own meaning of "norm".
            if not commented or not all(map(_salib_row, grid.rows)):
                return Row(row.number, [cell for cell in row.cells if cell != "#"])
    return None


def _salib_row(row: Row) -> bool:
    return 3 <= len(row.cells) <= 5 and not looks_numeric(row[0]) and looks_numeric(row[1]) and looks_numeric(row[2])


def parameter_entries(path: str | os.PathLike) -> Iterator[tuple[str, int, str, dict[str, Any]]]:
    """For each row: its sheet, its number, the name as it was typed, and an entry as in [parameters]."""
    grid = only_grid(read_grids(path), lambda grid: _header(grid) is not None, "parameter table")
    rows, read = _salib_reader(grid) if (header := _header(grid)) is None else _headed_reader(grid, header)
    if not rows:
        raise InputError(f"{grid.origin} has a header but no parameters.")
    for row in rows:
        try:
            yield grid.origin, row.number, *read(row)
        except InputError as error:
            raise grid.error(row, str(error)) from None


Reader = Callable[[Row], tuple[str, dict[str, Any]]]


def _number(numbers: Numbers, row: Row, column: int, what: str) -> float:
    try:
        return numbers(row[column])
    except InputError as error:
        raise InputError(f"{what} {error}") from None


def _headed_reader(grid: Grid, header: Row) -> tuple[list[Row], Reader]:
    columns: dict[str, int] = {}
    unread = []
    for k, cell in enumerate(header.cells):
        key = _HEADERS.get(_squeezed(cell))
        if key == "name" and _squeezed(cell) == "symbol" and "name" in columns and "description" not in columns:
            columns["description"] = columns.pop("name")  # papers head the words "Parameter" and the name "Symbol"
        if key in columns:
            raise grid.error(header, f'"{header[columns[key]]}" and "{cell}" both mean {key}. Remove one.')
        if key:
            columns[key] = k
        elif cell != "":
            unread.append(f'"{cell}"')
    if unread:
        warn(f"{grid.origin}: the column {listing(unread)} is not read. The known ones are {listing(COLUMNS, 30)}.")
    if any(_salib_row(row) for row in grid.rows if row.number < header.number):
        raise grid.error(header, "there are numbers above this header. Move the header to the top.")
    rows = [row for row in grid.rows if row.number > header.number]
    if "range" in columns:
        if "low" in columns or "high" in columns:
            raise grid.error(header, "there is a range column as well as low or high. Keep one of them.")
        column = columns.pop("range")
        columns = {key: k + (k > column) for key, k in columns.items()} | {"low": column, "high": column + 1}
        header = Row(header.number, [*header.cells[:column], "low", "high", *header.cells[column + 1 :]])
        rows = [_range_split(grid, row, column) for row in rows]
    numbers = grid.numbers(rows, [columns[key] for key in _NUMERIC if key in columns])

    def read(row: Row) -> tuple[str, dict[str, Any]]:
        stray = [
            cell for k, cell in enumerate(row.cells) if cell != "" and header[k] == "" and (k or "name" not in columns)
        ]
        if stray and not str(stray[0]).startswith("#"):
            raise InputError(
                f'"{stray[0]}" has no column name above it. If a number has a decimal comma, or a text a comma, quote '
                "it."
            )
        cells = {
            key: row[k]
            for key, k in columns.items()
            if row[k] != "" and (key in (*TEXT_KEYS, "name") or str(row[k]).lower() not in BLANK)
        }
        if "name" not in cells:
            raise InputError("there is no name. Add it, or remove the row.")
        given = {
            key: _number(numbers, row, columns[key], f"{key} of {cells['name']}") for key in _NUMERIC if key in cells
        }
        entry = _entry(given, str(cells.get("distribution", "")), str(cells["name"]))
        if "fixed" in cells:
            if str(cells["fixed"]).lower() not in _TRUTH:
                raise InputError(f'fixed is "{cells["fixed"]}". Write yes or no.')
            entry["fixed"] = _TRUTH[str(cells["fixed"]).lower()]
        if not entry and not cells.keys() & set(TEXT_KEYS):
            raise InputError(
                f'"{cells["name"]}" has nothing beside it. Give it a value, or begin the row with # if it is a remark.'
            )
        return str(cells["name"]), entry | {key: _text(cells[key]) for key in TEXT_KEYS if key in cells}

    return rows, read


def _range_split(grid: Grid, row: Row, column: int) -> Row:
    """With "0.3-1", "0.3 to 1" or "[0.3, 1]" as two cells."""
    cell, cells = row[column], [row[k] for k in range(max(len(row.cells), column + 1))]
    ends = re.split(r"\s+to\s+|(?<=[\d%])\s*[-–—]\s*|;\s*|,\s+", cell.strip("[]()")) if isinstance(cell, str) else []
    if str(cell).lower() in BLANK:
        ends = ["", ""]
    if len(ends) != 2:
        raise grid.error(
            row, f'the range "{cell}" is not two numbers. Write it like "0.3 to 1", in a cell formatted as text.'
        )
    return Row(row.number, [*cells[:column], *ends, *cells[column + 1 :]])


def _text(cell: object) -> str:
    """Without the apostrophe that keeps a spreadsheet from taking text for a formula."""
    return f"{cell:.15g}" if isinstance(cell, float) else re.sub(r"^'(?='*[-=+@])", "", str(cell))


def _entry(given: dict[str, float], typed_kind: str, name: str) -> dict[str, Any]:
    """Every number of a row finds its place, or the row is refused."""
    entry: dict[str, Any] = {"value": given.pop("value")} if "value" in given else {}
    if "limit_low" in given or "limit_high" in given:
        entry["limits"] = [given.pop("limit_low", -math.inf), given.pop("limit_high", math.inf)]
    kind = _KIND_SPELLINGS.get(_squeezed(typed_kind))
    if typed_kind and kind is None:
        raise InputError(f'"{typed_kind}" is not a distribution. {suggest(typed_kind, KINDS)}')
    if (
        kind is None
        and given.keys() == {"low", "high"}
        and given["low"] == given["high"] == entry.get("value", given["low"])
    ):
        return entry | {"value": given["low"], "fixed": True}
    if kind is None and given:
        if given.keys() - {"low", "high"}:
            raise InputError(f"{name} has {listing(given)}, but no distribution. Name one in a distribution column.")
        kind = "uniform"
    if kind == "fixed":
        if given:
            raise InputError(f"{name} is fixed, but has {listing(given)}. Remove one or the other.")
        return entry | {"fixed": True}
    if kind is None:
        return entry
    arguments: dict[str, Any] = dict(given)
    if "ci95_low" in given or "ci95_high" in given:
        arguments["ci95"] = [arguments.pop("ci95_low", ""), arguments.pop("ci95_high", "")]
    elif "low" in given and "low" not in KINDS[kind] and (kind != "normal" or "sd" not in given):
        raise InputError(
            f"{name} is {kind}, where low and high could be bounds or a 95% interval. Use the columns ci95_low and "
            "ci95_high."
        )
    elif "value" in entry and kind not in ("uniform", "loguniform", "integers"):
        arguments.setdefault("mode" if "mode" in KINDS[kind] else KINDS[kind][0], entry["value"])
    return entry | {kind: arguments}


def _salib_reader(grid: Grid) -> tuple[list[Row], Reader]:
    """name, two numbers, and optionally a group and a distribution, with SALib's meaning of each."""
    start = next((k for k, row in enumerate(grid.rows) if _salib_row(row)), None)
    wordy = [row for row in grid.rows[:start] if len(row.cells) >= 3 and grid.delimiter != " "]
    if (
        start is None
        or wordy
        or any(looks_numeric(row[1]) and looks_numeric(row[2]) for row in grid.rows[:start])
        or (start and len(grid.rows[start - 1].cells) == len(grid.rows[start].cells))
    ):
        raise InputError(
            f"{grid.origin} has no header that is understood. Name the columns, such as name, value, low, high. "
            "Only SALib's files (name, low, high) do without."
        )
    if start:
        warn(f"{grid.origin}: the text above row {grid.rows[start].number} was taken for a title.")
    rows = grid.rows[start:]
    numbers = grid.numbers(rows, (1, 2))

    def read(row: Row) -> tuple[str, dict[str, Any]]:
        name, rest = str(row[0]), [str(cell) for cell in row.cells[3:]]
        a, b = (_number(numbers, row, k, f"column {k + 1} of {name}") for k in (1, 2))
        if len(rest) > 2 or any(map(looks_numeric, rest)):
            raise InputError(
                "without a header, a row is name, low, high, and perhaps group and distribution. Add a header."
            )
        kind = rest.pop() if len(rest) == 2 or (rest and rest[0] in _SALIB_KINDS) else "unif"
        if (entry := salib_entry(kind, (a, b))) is None:
            raise InputError(
                f'"{kind}" cannot be read from two numbers. Use a header, with columns such as low, mode and high.'
            )
        return name, entry | ({"group": rest[0]} if rest and rest[0] not in ("", "NA") else {})

    return rows, read
