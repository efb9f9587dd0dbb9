"""Dates as people and spreadsheets write them. One whose day and month could be swapped is never guessed."""

import datetime
import re
from collections.abc import Sequence

from nipahsa.errors import InputError

_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CLOCK = r"(?:[ T]+(\d\d?):(\d\d)(?::(\d\d)(?:\.\d+)?)? ?([ap]m)?(?:z|[-+]00:?00)?)?"
_DATE = re.compile(rf"(?:[a-z]{{3,9}}day,? )?(\w+)[-/., ]+(\w+)[-/., ]+(\d+)\.?{_CLOCK}", re.IGNORECASE)
DAY_FIRST, MONTH_FIRST = "day first", "month first"


def readings(cell: object) -> dict[str, datetime.datetime]:
    """What a cell means if days come first, and if months do. Empty for what is no date."""
    if isinstance(cell, datetime.date):
        moment = cell if isinstance(cell, datetime.datetime) else datetime.datetime.combine(cell, datetime.time())
        return dict.fromkeys((DAY_FIRST, MONTH_FIRST), moment.replace(tzinfo=None))
    if not isinstance(cell, str) or not (found := _DATE.fullmatch(cell.strip())):
        return {}
    a, b, c = (re.sub(r"(?<=\d)(st|nd|rd|th)$", "", part.lower()) for part in found.groups()[:3])
    if len(a) == 4 and a.isdigit():
        orders = dict.fromkeys((DAY_FIRST, MONTH_FIRST), (a, b, c))
    elif a.isdigit() and b.isdigit():
        orders = {DAY_FIRST: (c, b, a), MONTH_FIRST: (c, a, b)}
    else:
        orders = dict.fromkeys((DAY_FIRST, MONTH_FIRST), (c, b, a) if a.isdigit() else (c, a, b))
    hour, minute, second = (int(part or 0) for part in found.groups()[3:6])
    hour = hour % 12 + 12 * (found[7].lower() == "pm") if found[7] else hour
    meanings = {}
    for order, (year, month, day) in orders.items():
        try:
            number = int(month) if month.isdigit() else _MONTHS.index(month[:3]) + 1
            whole = int(year) if len(year) == 4 else datetime.datetime.strptime(year, "%y").year
            meanings[order] = datetime.datetime(whole, number, int(day), hour, minute, second)
        except ValueError:
            continue
    return meanings


def read_dates(cells: Sequence[object], places: Sequence[str]) -> list[datetime.datetime]:
    """The cells of one column, which settle the order of day and month together. An error begins with its place."""
    meanings = [readings(cell) for cell in cells]
    possible = {DAY_FIRST, MONTH_FIRST}
    for cell, place, meaning in zip(cells, places, meanings, strict=True):
        if not meaning:
            raise InputError(f'{place} "{cell}" is no date. Write it like 2020-03-23.'.lstrip())
        if not (possible := possible & set(meaning)):
            raise InputError(f'{place} "{cell}" has its day and month the other way round from the rows above.')
    for cell, place, meaning in zip(cells, places, meanings, strict=True):
        if len({meaning[order] for order in possible}) > 1:
            both = " or ".join(f"{moment.day} {moment:%B}" for moment in meaning.values())
            raise InputError(f'{place} "{cell}" could be {both}. Write dates like 2020-03-23.'.lstrip())
    return [meaning[min(possible)] for meaning in meanings]
