"""Tables as CSV, JSON, xlsx and LaTeX. In each, a user's text stays text."""

import io
import json
import math
import re
from collections.abc import Mapping
from typing import Any

import pandas as pd

_FORMULA_START = re.compile(r"'*[-=+@\t\r]")
_CONTROL_CHARACTERS = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def printable(text: str) -> str:
    """Without the characters that steer a terminal, which XML also forbids."""
    return _CONTROL_CHARACTERS.sub("\ufffd", text)


def short(value: Any, digits: int = 4) -> str:
    """A cell for reading. An undefined number is empty."""
    if pd.isna(value):
        return ""
    if isinstance(value, bool) or type(value).__name__ == "bool":
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value + 0.0:.{digits}g}"
    return printable(str(value))


def numeric_columns(table: pd.DataFrame) -> list[bool]:
    return [pd.api.types.is_numeric_dtype(kind) and not pd.api.types.is_bool_dtype(kind) for kind in table.dtypes]


def to_csv(table: pd.DataFrame, delimiter: str = ",") -> str:
    """At full precision. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def defused(cell: Any) -> Any:
        return ("'" if _FORMULA_START.match(cell) else "") + printable(cell) if isinstance(cell, str) else cell

    safe = table.copy(deep=False)
    for position, kind in enumerate(table.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            safe.isetitem(position, table.iloc[:, position].astype(object).map(defused))
    return str(
        safe.to_csv(index=False, header=[defused(name) for name in table.columns], sep=delimiter, lineterminator="\n")
    )


def _rows(table: pd.DataFrame) -> list[list[Any]]:
    rows = table.astype(object).where(table.notna(), None).to_numpy().tolist()
    return [[str(cell) if isinstance(cell, float) and math.isinf(cell) else cell for cell in row] for row in rows]


def to_json(table: pd.DataFrame) -> str:
    """A list with an object for each row. An undefined number is null."""
    return "[" + ",\n ".join(json.dumps(dict(zip(table.columns, row, strict=True))) for row in _rows(table)) + "]\n"


def to_workbook(tables: Mapping[str, pd.DataFrame]) -> bytes:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    workbook, buffer = Workbook(write_only=True), io.BytesIO()
    for name, table in tables.items():
        sheet = workbook.create_sheet(name[:31])
        sheet.freeze_panes = "A2"
        for position in range(table.shape[1]):
            sheet.column_dimensions[get_column_letter(position + 1)].width = 16
        for row in [list(table.columns), *_rows(table)]:
            for position, value in enumerate(row):
                if isinstance(value, str):
                    row[position] = text = printable(value)
                    if text.startswith(("=", "#")):
                        row[position] = WriteOnlyCell(sheet, text)
                        row[position].data_type = "s"
            sheet.append(row)
    workbook.save(buffer)
    return buffer.getvalue()
