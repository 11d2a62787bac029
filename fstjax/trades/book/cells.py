"""The text of a cell as a number, a time in years, or a list of times. A ValueError says what is wrong with it."""

import dataclasses
import datetime
import itertools
import re
from collections.abc import Callable

from ...io import numerals
from ...io.errors import flag
from ...io.times import MAX_YEARS, Times

MAX_DATES = 2_000

_SPACED_DATE = re.compile(r"(\d\d? [a-z]{3,9}|[a-z]{3,9} \d\d?),? \d{4}", re.IGNORECASE)


def is_blank(cell: str) -> bool:
    """A spreadsheet's #N/A is a failed look-up, not an absent term."""
    return cell.lower() in numerals.BLANKS and not cell.startswith("#")


def split(cell: str, decimal: str) -> list[str]:
    """The items of a list. A comma that may be a decimal mark parts them only before a space."""
    if _SPACED_DATE.fullmatch(cell):
        return [cell]
    return re.split(r",?[;|\s]+" if decimal == "," else r"[,;|\s]+", cell.strip("[](),; "))


class PerCent(float):
    """A share that was written with a per cent sign, which leaves no doubt of its unit."""


@dataclasses.dataclass(frozen=True)
class Notation(Times):
    """How one book writes its numbers and dates."""

    has_fixings: bool = False
    """Whether a time may be past."""

    def positive(self, cell: str) -> float:
        if (value := self.number(cell)) <= 0:
            raise ValueError("must be above zero")
        return value

    def amount(self, cell: str) -> float:
        if (value := self.number(cell)) < 0:
            raise ValueError("must be zero or more")
        return value

    def share(self, cell: str) -> float:
        return PerCent(self.number(cell[:-1].strip()) / 100) if cell.endswith("%") else self.number(cell)

    def level(self, cell: str, or_zero: bool = False) -> float:
        """A price, or a share of one."""
        if (value := self.share(cell)) < 0 or not (value or or_zero):
            raise ValueError("must be above zero")
        return value

    def each(self, read: Callable[[str], float], cell: str) -> tuple[float, ...]:
        """The numbers of a list."""
        if self.decimal == "." and re.search(r"\d,\d", cell):
            raise ValueError("has a comma that may part two numbers or lie within one. Use only spaces between them")
        return tuple(map(read, split(re.sub(r"\s+%", "%", cell), self.decimal)))

    def days(self, cell: str) -> float:
        return self._in_range(self.number(cell) / 365)

    def time(self, cell: str) -> float:
        return self._in_range(self.years(cell))

    def on_day(self, day: datetime.date, *, earliest: bool) -> float:
        return self._in_range(self._clock.time(day, earliest=earliest))

    def span(self, cell: str) -> float:
        """Years, or a tenor such as 6D."""
        return self.years(cell) if re.fullmatch(r"[\d.,]+\s*[a-z]+", cell, re.IGNORECASE) else self.amount(cell)

    def times(self, cell: str) -> tuple[float, ...]:
        """Times and `first:last:step` ranges, in rising order."""
        if self.decimal == "." and re.search(r"(?<![\w.,/-])\d+,\d+(?![\w.,/-])", cell):
            raise ValueError(f"may have a decimal comma. Put spaces between its times, or pass {flag('decimal')}")
        values: list[float] = []
        for item in split(cell, self.decimal):
            values += map(self._in_range, self.expanded(item, MAX_DATES))
            if len(values) > MAX_DATES:
                raise ValueError(f"is over the limit of {MAX_DATES:,} dates")
        if any(later <= earlier for earlier, later in itertools.pairwise(values)):
            raise ValueError("must be in rising order, with no date twice")
        return tuple(values)

    def _in_range(self, years: float) -> float:
        if years < 0 and not self.has_fixings:
            raise ValueError(f"is in the past. Pass the spots so far as {flag('fixings')}, or remove what has expired")
        if abs(years) > MAX_YEARS:
            raise ValueError(f"is over the limit of {MAX_YEARS} years. If it counts days, name the column days")
        return years
