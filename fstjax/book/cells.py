"""The text of a cell as a number, a time in years, or a list of times. A ValueError says what is wrong with it."""

import dataclasses
import datetime
import itertools
import math
import re

from ..tables import dates, numerals
from ..tables.errors import flag

MAX_DATES = 2_000
MAX_YEARS = 100

_TENOR = re.compile(r"([\d.,]+)\s*(d|w|m|y)(?:ays?|eeks?|onths?|ears?)?", re.IGNORECASE)
_YEARS = {"d": 1 / 365, "w": 7 / 365, "m": 1 / 12, "y": 1.0}
# A share of the spot, or two numbers, which `numerals` would read as one plain number.
_NOT_PLAIN = re.compile(r"[%\uff05]|\d\s+(?!\d{3}(?!\d))[\d.,]")


def is_blank(cell: str) -> bool:
    """A spreadsheet's #N/A is a failed look-up, not an absent term."""
    return cell.lower() in numerals.BLANKS and not cell.startswith("#")


def day_of(cell: str, order: str) -> datetime.date | None:
    moment = dates.moment(dates.without_time(cell), "UTC", order)
    return None if moment is None else moment.date()


def split(cell: str, decimal: str) -> list[str]:
    """The items of a list. A comma that may be a decimal mark parts them only before a space."""
    return re.split(r",?[;|\s]+" if decimal == "," else r"[,;|\s]+", cell.strip("[](),; "))


@dataclasses.dataclass(frozen=True)
class Notation:
    """How one book writes its numbers and dates."""

    decimal: str
    orders: tuple[str, ...]
    """Those of "dmy" and "mdy" that the book may be in."""
    today: datetime.date | None

    def number(self, cell: str) -> float:
        value = None if _NOT_PLAIN.search(cell) else numerals.number(cell, self.decimal)
        if value is None or math.isnan(value):
            raise ValueError(f"must be a plain number, with {self.decimal!r} as its decimal mark")
        return value

    def positive(self, cell: str) -> float:
        if (value := self.number(cell)) <= 0:
            raise ValueError("must be above zero")
        return value

    def amount(self, cell: str) -> float:
        if (value := self.number(cell)) < 0:
            raise ValueError("must be zero or more")
        return value

    def share(self, cell: str) -> float:
        return self.number(cell[:-1].strip()) / 100 if cell.endswith("%") else self.number(cell)

    def amounts(self, cell: str) -> tuple[float, ...]:
        if self.decimal == "." and re.search(r"\d,\d", cell):
            raise ValueError("has a comma that may part two numbers or lie within one. Use only spaces between them")
        return tuple(map(self.amount, split(cell, self.decimal)))

    def days(self, cell: str) -> float:
        return _in_range(self.number(cell) / 365)

    def time(self, cell: str) -> float:
        """Years, a tenor such as 3M, or a date. A number too large for years may be a date: 20250321."""
        if tenor := _TENOR.fullmatch(cell):
            return _in_range(self.number(tenor[1]) * _YEARS[tenor[2].lower()])
        value = numerals.number(cell, self.decimal)
        if value is not None and (value <= MAX_YEARS or day_of(cell, self.orders[0]) is None):
            return _in_range(self.number(cell))
        days = {day_of(cell, order) for order in self.orders} - {None}
        if len(days) > 1:
            raise ValueError(f"may have its day or its month first. Pass {flag('date_order')}, dmy or mdy")
        if (day := next(iter(days), None)) is None:
            raise ValueError(
                f"must be years such as 0{self.decimal}25, a tenor such as 3M, or a date such as 2025-03-21"
            )
        if self.today is None:
            raise ValueError(f"is a date, but today's is not known. Pass {flag('date')}")
        return _in_range((day - self.today).days / 365)

    def times(self, cell: str) -> tuple[float, ...]:
        """Times and `first:last:step` ranges, in rising order."""
        if self.decimal == "." and re.search(r"(?<![\w.,/-])\d+,\d+(?![\w.,/-])", cell):
            raise ValueError(f"may have a decimal comma. Put spaces between its times, or pass {flag('decimal')}")
        values: list[float] = []
        for item in split(cell, self.decimal):
            values += self._range(item) if ":" in item else [self.time(item)]
            if len(values) > MAX_DATES:
                raise ValueError(f"is over the limit of {MAX_DATES:,} dates")
        if any(later <= earlier for earlier, later in itertools.pairwise(values)):
            raise ValueError("must be in rising order, with no date twice")
        return tuple(values)

    def _range(self, item: str) -> list[float]:
        parts = [self.time(part) for part in item.split(":")]
        if len(parts) != 3 or parts[2] <= 0 or parts[1] < parts[0]:
            raise ValueError("must be times with spaces between, or a rising range first:last:step")
        first, last, step = parts
        if (count := (last - first) / step) >= MAX_DATES:
            raise ValueError(f"is over the limit of {MAX_DATES:,} dates")
        # Otherwise a rounded step, such as 0.0833 for a month, would move or drop the last date.
        if abs(count - round(count)) > 1e-6:
            raise ValueError("must reach its last time in whole steps. Use tenors, as in 1M:1Y:1M, or list the times")
        return [first + k * step for k in range(round(count))] + [last]


def _in_range(years: float) -> float:
    if years < 0:
        raise ValueError("is in the past. Remove what has expired")
    if years > MAX_YEARS:
        raise ValueError(f"is over the limit of {MAX_YEARS} years. If it counts days, name the column days")
    return years
