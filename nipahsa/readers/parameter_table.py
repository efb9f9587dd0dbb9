"""Parameter tables: spreadsheets with a header, and SALib's parameter files, which have none."""

import math
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Mapping
from typing import Any

from nipahsa.errors import InputError, listing, suggest, warn
from nipahsa.formulas.symbols import GREEK
from nipahsa.model.distributions import KINDS
from nipahsa.model.parameters import TEXT_KEYS, changed_entry, read_parameter
from nipahsa.model.scenarios import Spec
from nipahsa.readers.cells import BLANK, Numbers, looks_numeric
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
_KIND_SPELLINGS = {kind: kind for kind in KINDS} | {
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


def _spelled_out(name: str) -> str:
    """β_H, βH and $\\beta_{H}$ all become betaH."""
    letters = {letter: word for word, letter in GREEK.items()}
    return "".join(letters.get(c, c) for c in unicodedata.normalize("NFKC", name) if c not in "_${}\\")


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


def read_parameter_table(path: str | os.PathLike, known: Mapping[str, Any] | None = None) -> dict[str, dict[str, Any]]:
    """Entries for [parameters]. With `known` entries, the table changes those, and may name no others."""
    grid = only_grid(read_grids(path), lambda grid: _header(grid) is not None, "parameter table")
    rows, read = _salib_reader(grid) if (header := _header(grid)) is None else _headed_reader(grid, header)
    entries: dict[str, dict[str, Any]] = {}
    first_row: dict[str, int] = {}
    for row in rows:
        try:
            typed, change = read(row)
            name = typed if known is None else _matched(typed, known)
            if name in entries:
                raise InputError(f'"{name}" is already in row {first_row[name]}. Keep one of the two.')
            entry = change if known is None else _merged(known[name], change)
            read_parameter(entry, 0, name)
        except InputError as error:
            raise grid.error(row, str(error)) from None
        entries[name], first_row[name] = entry, row.number
    if not entries:
        raise InputError(f"{grid.origin} has a header but no parameters.")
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
    return spec | {"parameters": spec["parameters"] | read_parameter_table(path, spec["parameters"])}


def _matched(typed: str, known: Collection[str]) -> str:
    matches = [typed] if typed in known else [name for name in known if _spelled_out(name) == _spelled_out(typed)]
    if len(matches) == 1:
        return matches[0]
    if matches:
        raise InputError(f'"{typed}" could be {listing(matches)}. Spell it as the model does.')
    raise InputError(f'"{typed}" is not a parameter of the model. {suggest(_spelled_out(typed), known)}')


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
    elif "value" in entry and kind not in ("uniform", "loguniform"):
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
        if kind == "lognorm" and max(abs(a), abs(b)) < 200:
            entry: dict[str, Any] = {"lognormal": {"median": math.exp(a), "gsd": math.exp(b)}}
        elif kind == "norm":
            entry = {"normal": {"mean": a, "sd": b}}
        elif kind in ("unif", "logunif"):
            entry = {_KIND_SPELLINGS[kind]: [a, b]}
        else:
            raise InputError(
                f'"{kind}" cannot be read from two numbers. Use a header, with columns such as low, mode and high.'
            )
        return name, entry | ({"group": rest[0]} if rest and rest[0] not in ("", "NA") else {})

    return rows, read


def parameter_rows(spec: Spec) -> list[dict[str, Any]]:
    """A model file's parameters, as rows that read back into the same parameters."""
    rows = []
    for name, given in spec["parameters"].items():
        entry = dict(given) if isinstance(given, Mapping) else {"value": given}
        parameter = read_parameter(entry | {"fixed": False}, 0, name)
        row: dict[str, Any] = {
            "name": name,
            "value": parameter.value,
            "fixed": "yes" if entry.get("fixed") else None,
        }
        limits = parameter.limits
        if distribution := parameter.distribution:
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
