"""Dates and times as people write them, as wall-clock time at the exchange.

Vendors write a bare date as midnight in some zone, so no zone moves a midnight unless it is read as `literal`.
"""

import re
import unicodedata
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from typing import Any
from zoneinfo import ZoneInfo

import pandas as pd

from .errors import TableError, flag, shown
from .numerals import BLANKS
from .zones import ZoneError, zone_after

# How months begin in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    *("jan|ene|gen", "feb|fev", "mar|mrz|maa|mrt", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic"),
)
_MONTH = rf"(?<![a-z])((?:{'|'.join(_MONTHS)})[a-z]{{0,7}})"
_GAP = r"(?:[\s,./'-]|de\b)*"
_YEAR = r"(\d{4}|\d{2})(?![\d:])"
_DAY = r"(?<!\d)(\d{1,2})(?:st|nd|rd|th)?"
_ISO = re.compile(r"(?<!\d)(\d{4})[-/._年]\s?(\d{1,2})[-/._月]\s?(\d{1,2})|(?<![\d.])((?:19|20)\d\d)(\d\d)(\d\d)(?!\d)")
_DAY_MONTH = re.compile(_DAY + _GAP + _MONTH + _GAP + _YEAR)
_MONTH_DAY = re.compile(_MONTH + _GAP + _DAY + r"[\s,./'-]+" + _YEAR)
_NUMERIC = re.compile(r"(?<![\d.])(\d{1,2})([-/.])\s?(\d{1,2})\2\s?" + _YEAR)
_TIME = re.compile(r"(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*(?:([ap])\.?\s?m\b\.?)?")
_UNIX = re.compile(r"\d{9,19}(?:[.,]\d*)?|\d\.\d{6,}[eE]\+?1[2-8]")


def month_number(name: str) -> int | None:
    """1 to 12 for a month's name or its abbreviation in a western European language; None for other text."""
    return next((i for i, starts in enumerate(_MONTHS, 1) if re.match(starts, name.lower())), None)


def search(text: str, zone: str, order: str = "mdy", literal: bool = False) -> datetime | None:
    """The first date in a piece of text, with the time that follows it."""
    text = "".join(c for c in unicodedata.normalize("NFKD", text[:300]).lower() if not unicodedata.combining(c))
    text = text.replace("\u2212", "-")
    month: Any
    if found := _ISO.search(text):
        year, month, day = (part for part in found.groups() if part)
    elif found := _DAY_MONTH.search(text):
        day, month, year = found[1], month_number(found[2]), found[3]
    elif found := _MONTH_DAY.search(text):
        month, day, year = month_number(found[1]), found[2], found[3]
    elif found := _NUMERIC.search(text):
        day, month, year = (found[1], found[3], found[4]) if order == "dmy" else (found[3], found[1], found[4])
    else:
        return None
    try:
        start = datetime(int(year) + (0 if len(year) == 4 else 2000 if int(year) < 80 else 1900), int(month), int(day))
        return _with_time(start, text[found.end() :], zone, literal) if 1900 < start.year < 2200 else None
    except ZoneError:
        raise
    except ValueError:
        return None


def _with_time(start: datetime, text: str, zone: str, literal: bool) -> datetime:
    found = _TIME.search(text)
    if not found:
        return start
    hours, minutes, seconds, half = found.groups()
    hour = int(hours) % 12 + 12 * (half == "p") if half else int(hours)
    moment = start.replace(hour=hour, minute=int(minutes), second=int(seconds or 0))
    own = zone_after(text[found.end() :], zone)
    return moment if own is None else _local(moment.replace(tzinfo=own), zone, literal)


def _local(moment: datetime, zone: str, literal: bool) -> datetime:
    is_date = (moment.hour, moment.minute, moment.second) == (0, 0, 0) and not literal
    return (moment if is_date else moment.astimezone(ZoneInfo(zone))).replace(tzinfo=None)


def moment(cell: str, zone: str, order: str = "mdy", literal: bool = False) -> datetime | None:
    """A cell's date: written out, a spreadsheet's serial day, or Unix time in any unit from seconds down."""
    if found := re.fullmatch(r"(\d{5})(?:[.,](\d*))?", cell):
        days = float(f"{found[1]}.{found[2] or 0}")
        return datetime(1899, 12, 30) + timedelta(seconds=round(days * 86400)) if 25_000 < days < 80_000 else None
    if found := _UNIX.fullmatch(cell):
        whole = int(Decimal(found[0].replace(",", ".")))
        while whole > 5e9:
            whole //= 1000
        return _local(datetime.fromtimestamp(whole, UTC), zone, literal)
    return search(cell, zone, order, literal)


def any_day(cell: str) -> datetime | None:
    """The day in a cell, with its day or its month first: enough to tell whether it holds a date at all."""
    text = without_time(cell)
    return moment(text, "UTC") or search(text, "UTC", "dmy")


def has_time(cell: str) -> bool:
    """Whether a time of day is written, be it midnight."""
    return bool(_TIME.search(cell) or _UNIX.fullmatch(cell))


def has_zone(cell: str) -> bool:
    """Whether a time is followed by a zone, be it one that is not known."""
    found = _TIME.search(cell.lower())
    try:
        return bool(zone_after(cell.lower()[found.end() :], "UTC") if found else _UNIX.fullmatch(cell))
    except ZoneError:
        return True


def written_zone(cell: str) -> tzinfo | None:
    """The zone that follows the time of day, or None if there is none that is known."""
    found = _TIME.search(cell.lower())
    try:
        return zone_after(cell.lower()[found.end() :], "UTC") if found else None
    except ZoneError:
        return None


def without_zone(cell: str) -> str:
    """The day and the time as they are written."""
    found = _TIME.search(cell.lower())
    return cell[: found.end()] if found else cell


def without_time(cell: str) -> str:
    """The day as it is written, which no time zone can then move."""
    return re.sub(r"(?:T|(?<![\d:]))\d{1,2}:\d\d.*", "", cell).strip()


def orders(cells: list[str]) -> list[str]:
    """Which of day first and month first fit all the dates like 03/04/2024. Dots mean day first."""
    found = [match for cell in cells if not _ISO.search(cell) and (match := _NUMERIC.search(cell))]
    fits = [order for order, month in (("mdy", 1), ("dmy", 3)) if all(int(match[month]) <= 12 for match in found)]
    if len(fits) == 2 and all(match[2] == "." or int(match[1]) == int(match[3]) for match in found):
        return ["dmy"]
    return fits or ["mdy"]


def moments(cells: pd.Series, zone: str, order: str, what: str | None, literal: bool = False) -> pd.Series:
    """A column's dates. Its index holds the lines. With `what` as None, an unreadable cell is NaT and no error."""
    codes, distinct = pd.factorize(cells)
    values = [moment(cell, zone, order, literal) for cell in distinct]
    for cell, value in zip(distinct, values, strict=True):
        if what and value is None and cell.lower() not in BLANKS:
            raise TableError(
                f"Line {cells.index[cells == cell][0]}: the {what} {shown(cell)} is not a date. Write it as "
                f"2024-03-15, or pass {flag('date_order')} or {flag('columns')}."
            )
    return pd.Series(pd.DatetimeIndex(values).as_unit("s").take(codes), index=cells.index)


def given_moment(value: Any, keyword: str, zone: str, order: str | None, literal: bool = False) -> pd.Timestamp:
    """The value of `date=` or `expiry=`."""
    fits = [order] if order else orders([str(value)])
    found = moment(str(value).strip(), zone, fits[0], literal)
    if found is None or len(fits) > 1:
        raise TableError(f"{flag(keyword)} must be written as 2024-03-15 or '2024-03-15 14:30', not {shown(value)}.")
    return pd.Timestamp(found)
