"""One cell of a user's table as a number."""

import datetime
import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from typing import Any

from nipahsa.errors import InputError

Cell = str | float | datetime.date | datetime.time | datetime.timedelta
BLANK = frozenset({"", "na", "n/a", "none", "-", "–", "—"})
# What a calculation that went wrong leaves behind is missing too, but was not left out on purpose.
MISSING = BLANK | {"nan", "-nan", "null", "#n/a", "#num!", "#div/0!"}
# What a spreadsheet shows for a failed formula, in any language, or for a number too wide for its column.
_ERROR_CELL = re.compile(r"#{3,}|#[¡¿]?[^\W\d_][\w/. ]*[!?]?|Err:\d+")
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]{1,4})?")
_NUMBER = re.compile(r"([-+]?)([0-9.,' ]*[0-9][.,]?)(?:[eEdD]([-+]?[0-9]{1,4})| ?[x×*] ?10\^?([-+]?[0-9]{1,4}))? ?(%?)")
_INFINITE = re.compile(r"[-+]?(inf|infinity|∞)", re.IGNORECASE)
_MONTHS = "jan|feb|mar|mär|mrz|apr|may|mai|jun|jul|aug|sep|oct|okt|nov|dec|dez"
_DATE = re.compile(
    rf"\d{{1,4}}([-/.])\d{{1,2}}\1\d{{1,4}}([ T].*)?"
    rf"|\d{{1,2}}[-/. ]+({_MONTHS}).*|({_MONTHS})\w*[-/. ]+\d{{1,4}}|\d{{1,2}}\.\d{{1,2}}\.",
    re.IGNORECASE,
)
_GROUPED = {mark: re.compile(rf"[1-9][0-9]{{0,2}}(?:{re.escape(mark)}[0-9]{{3}})+") for mark in ",.' "}


def clean(value: Any) -> Cell:
    if value is None:
        return ""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return float(value)
    if isinstance(value, datetime.date | datetime.time | datetime.timedelta):
        return value
    text = str(value).strip()
    return text if text.isascii() else re.sub("[\u200b\ufeff]", "", text).strip()


def _plain_characters(text: str) -> str:
    if text.isascii():
        return text
    # "10⁻³" must stay a power, and "1½" must not become 11/2.
    text = re.sub("(?<=[0-9])(?=[⁰¹²³⁴-⁹⁻⁺])", "^", re.sub("(?<=[0-9])(?=[¼-¾⅐-⅞])", "?", text))
    return unicodedata.normalize("NFKC", text).translate(str.maketrans("−–‑⁄’·", "---/'."))


def looks_numeric(cell: Cell, missing: bool = False) -> bool:
    if not isinstance(cell, str):
        return True
    text = _plain_characters(cell.strip())
    if missing and text.lower() in MISSING:
        return True
    return all(_NUMBER.fullmatch(part.strip()) for part in text.split("/", 1)) or bool(_INFINITE.fullmatch(text))


def is_error_cell(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_ERROR_CELL.fullmatch(cell)) and (cell == cell.upper() or cell[0] != "#")


def _decimal_mark(digits: str) -> str | None:
    """The decimal mark that these digits prove, if they prove one."""
    marks = [character for character in digits if character in ".,"]
    if len(set(marks)) == 2:
        return marks[-1]
    if len(marks) > 1:
        return {".": ",", ",": "."}[marks[0]] if _GROUPED[marks[0]].fullmatch(digits) else None
    return marks[0] if marks and not _GROUPED[marks[0]].fullmatch(digits) else None


class Numbers:
    """Reads the cells of one table. "1,234" is taken only where other cells show what the comma means."""

    def __init__(self, cells: Iterable[Cell], delimiter: str) -> None:
        marks = set()
        for cell in cells:
            if isinstance(cell, str) and ("," in cell or ("." in cell and "." not in marks)):
                for part in _plain_characters(cell).split("/", 1):
                    if match := _NUMBER.fullmatch(part.strip()):
                        marks.add(_decimal_mark(match[2]) or (_decimal_mark(f"0{match[2]}") if match[3] else None))
        self._marks = marks - {None}
        # Semicolons are what spreadsheets write where the point groups thousands.
        self._point_is_decimal = "," not in self._marks and (delimiter != ";" or "." in self._marks)

    def __call__(self, cell: Cell, missing: bool = False) -> float:
        """An error's message continues a sentence that names the cell."""
        if isinstance(cell, float):
            return cell
        if isinstance(cell, str) and self._point_is_decimal and _PLAIN.fullmatch(cell):
            return float(cell)
        text = _plain_characters(cell) if isinstance(cell, str) else ""
        if not isinstance(cell, str) or (_DATE.fullmatch(text) and not _GROUPED["."].fullmatch(text)):
            raise InputError(
                f'is the date "{cell}". The spreadsheet may have made it from a fraction or a decimal: format the cell '
                "as text, and type it again."
            )
        if missing and text.lower() in MISSING:
            return math.nan
        if is_error_cell(text):
            raise InputError(f'is "{text}", a spreadsheet\'s error. Mend the cell or widen its column, and save again.')
        if text.lower() in MISSING:
            raise InputError("has no number. Fill it in.")
        if _INFINITE.fullmatch(text):
            return -math.inf if text.startswith("-") else math.inf
        if text.startswith("="):
            raise InputError(
                f'is the formula "{text}", with no saved result. Calculate and save the sheet, or type the number.'
            )
        parts = [self._single(part.strip(), cell) for part in text.split("/", 1)]
        if len(parts) == 2 and parts[1] == 0:
            raise InputError(f'is "{cell}", which divides by zero.')
        return parts[0] / parts[1] if len(parts) == 2 else parts[0]

    def _single(self, text: str, cell: str) -> float:
        remedy = "Write it like 0.5, 1/14, 7.5E-01 or 5%."
        if text.startswith(("<", ">", "≤", "≥")):
            remedy = "A bound is no value: give one, or leave the cell empty."
        not_a_number = InputError(f'is "{cell[:60]}", which is not a number. {remedy}')
        if not (match := _NUMBER.fullmatch(text)):
            raise not_a_number
        sign, digits, exponent, power, percent = match.groups()
        mark = _decimal_mark(digits)
        if mark is None and (used := next((character for character in digits if character in ".,"), None)):
            # A point beside decimal commas may be one typed the other way, so that stays ambiguous.
            if exponent or self._marks == {used} or (used == "." and self._point_is_decimal):
                mark = used
            else:
                plain = digits.replace(used, "")
                raise InputError(
                    f'is "{cell}", which could mean {plain} or {digits.replace(",", ".")}. '
                    f"Write {plain} without the mark, or {digits}0 with another digit."
                )
        whole, _, fraction = digits.rpartition(mark) if mark and mark in digits else (digits, "", "")
        if not (whole.isdigit() or not whole or any(pattern.fullmatch(whole) for pattern in _GROUPED.values())) or (
            fraction and not fraction.isdigit()
        ):
            raise not_a_number
        scale = int(exponent or power or 0) - 2 * bool(percent)
        return float(Decimal(f"{sign}{re.sub('[^0-9]', '', whole) or 0}.{fraction or 0}e{scale}"))
