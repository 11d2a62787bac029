"""A table of past fixings, and the rows of a book as they are after it."""

import dataclasses
import datetime
import math
import numbers
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
import pandas as pd

from ...contracts.fixings import MissingFixingError
from ...io import dates, numerals
from ...io.clock import Clock
from ...io.errors import flag, listed, shown
from ...io.files import load
from ...io.listings import underlying_of
from ...io.times import day_of
from ...market import DATE_TOLERANCE
from ..ageing import age
from .cells import is_blank
from .terms import RowTerms, contract, one, terms_of
from .words import key

_DAYS = ("date", "fixingdate", "day", "timestamp", "time")
_SPOTS = ("fixing", "spot", "close", "closingprice", "pxlast", "level", "price", "last", "value")
_NAMES = ("underlying", "ticker", "symbol", "name")
_TIMES = ("maturity", "dates", "monitoring", "start", "issue_date")
_LONGEST_GAP = 11 / 365  # no exchange's holidays last longer


@dataclasses.dataclass(frozen=True)
class PastFixings:
    """The spots up to today, at times that are 0 or less. With several underlyings they end in an axis of those."""

    times: np.ndarray
    spots: np.ndarray
    clock: Clock

    @classmethod
    def read(cls, source: Any, clock: Clock | None, order: str | None, names: tuple[str, ...], alone: bool) -> Self:
        """Those of these underlyings. Spots that have no name serve only a book with one underlying `alone`."""
        if clock is None:
            raise ValueError(f"Fixings have dates, but today's is not known. Pass {flag('date')}.")
        try:
            found = [_spots_by_day(source, order, name, alone) for name in names]
        except ValueError as error:
            raise ValueError(f"The fixings cannot be read. {error}") from None
        days = sorted(day for day in set.intersection(*map(set, found)) if clock.time(day) <= 0)
        spots = np.array([[own[day] for day in days] for own in found], float)
        return cls(np.array([clock.time(day) for day in days], float), spots.T if len(found) > 1 else spots[0], clock)

    def lived(self, terms: dict[str, Any], lags: dict[str, Any]) -> tuple[RowTerms, float]:
        """What is left of a row, and what it has paid. `lags` are the entries of its schedule that delay payments."""
        if terms.get("style") in ("stock", "payment") and not terms.get("maturity"):  # it is held today
            return contract(terms, lags), 0.0
        origin = min(min(np.ravel(terms.get(name) or 0.0).tolist()) for name in _TIMES)
        listed_today = any(0.0 in np.ravel(terms.get(name, 1.0)).tolist() for name in _TIMES)
        if _is_watched(terms):
            self._check_watch(terms, origin)
        elif origin >= 0 and not listed_today:
            return contract(terms, lags), 0.0
        origin = min(origin, 0.0)
        first = terms | {name: _later(terms.get(name), -origin) for name in _TIMES if name in terms}
        first |= {"elapsed": terms["elapsed"] + origin} if terms.get("elapsed") else {}
        written = one(contract(first, lags and lags | {"lag_dates": _later(lags["lag_dates"], -origin)}))
        since = self.times >= origin - DATE_TOLERANCE
        try:
            aged = age(written, np.maximum(self.times[since] - origin, 0.0), self.spots[since], years=-origin)
        except MissingFixingError as error:
            raise ValueError(
                f"The fixings have no spot for {self.clock.day_at(error.time + origin)}. Add it."
            ) from None
        return terms_of(aged.contract), float(aged.paid)

    def _check_watch(self, terms: dict[str, Any], origin: float) -> None:
        """A barrier that is watched all the time needs a first day, and the spots since."""
        if terms.get("issue_date") is not None or terms.get("start") is not None:
            end = min((terms.get("dates") or [terms.get("maturity") or 0.0])[-1], 0.0)
            seen = np.array([origin, *self.times[(self.times > origin) & (self.times < end)], end])
            if (gaps := np.diff(seen)).max() > _LONGEST_GAP:
                ends = (self.clock.day_at(time) for time in seen[gaps.argmax() :][:2])
                raise ValueError(
                    f"The barrier is watched all the time, but the fixings have no spot between {next(ends)} and "
                    f"{next(ends)}. Add each day's."
                )
            return
        levels = self.spots / np.asarray(terms.get("initial") or 1.0)
        worst, lower = levels.min(1) if levels.ndim > 1 else levels, terms.get("lower") or terms.get("knock_in") or 0.0
        beyond = (worst <= lower) | (worst >= (terms.get("upper") or math.inf))
        if (earlier := self.times[beyond & (self.times < min(origin, 0.0))]).size:
            raise ValueError(
                f"The spot was beyond the barrier on {self.clock.day_at(earlier[-1])}. Say when the barrier was first "
                "watched, in the column issue_date."
            )


def _is_watched(terms: dict[str, Any]) -> bool:
    has_barrier = any(terms.get(name) for name in ("lower", "upper", "knock_in"))
    return has_barrier and not terms.get("monitoring") and not terms.get("knocked_in")


def _later(times: Any, years: float) -> Any:
    if times is None:
        return None
    return tuple(time + years for time in times) if isinstance(times, tuple) else times + years


def _spots_by_day(source: Any, order: str | None, name: str, alone: bool) -> dict[datetime.date, float]:
    """Of one underlying: from its own entry of a dict, its own column, or its own rows."""
    if isinstance(source, Mapping) and not any(isinstance(own, numbers.Real) for own in source.values()):
        own = {underlying_of(str(each)): table for each, table in source.items()}
        source, alone = own.get(name, source), alone or name in own
    if isinstance(source, dict | pd.Series):
        source = pd.DataFrame(list(source.items()), columns=["date", "spot"])
    elif isinstance(source, pd.DataFrame) and isinstance(source.index, pd.DatetimeIndex):
        source = source.reset_index(names="date", allow_duplicates=True)
    sheet = load(source, lenient=True)
    header = next((k for k, row in enumerate(sheet.rows[:30]) if set(_DAYS) & set(map(key, row))), None)
    if header is None:
        raise ValueError("They have no column named date. Give them the header date,spot.")
    names = [key(title) for title in sheet.rows[header]]
    when = names.index(next(title for title in _DAYS if title in names))
    whose = next((names.index(title) for title in _NAMES if title in names), None)
    others = [place for place, title in enumerate(names) if title and place not in (when, whose)]
    places = [place for place in others if name and underlying_of(sheet.rows[header][place]) == name]
    if not (places or alone or whose is not None):
        raise ValueError(f"They have no spots of {name}. Give them a column for each name, or a column underlying.")
    places = places or [names.index(title) for title in _SPOTS if title in names] or others * (len(others) == 1)
    if not places or names.count(names[places[0]]) > 1:
        raise ValueError(f"They need one column named spot or close, but have {listed(sheet.rows[header], 20)}.")

    rows = list(zip(sheet.lines, sheet.rows, strict=True))[header + 1 :]
    if name and whose is not None:
        rows = [(line, row) for line, row in rows if underlying_of("".join(row[whose : whose + 1])) == name]
    if long := [line for line, row in rows if any(row[len(names) :])]:
        raise ValueError(f"Line {long[0]} has more cells than the header. Quote any that holds the delimiter.")
    filled = ((line, row + [""] * len(names)) for line, row in rows)
    cells = [(line, row[when], row[places[0]]) for line, row in filled if not is_blank(row[places[0]])]
    mark = numerals.decimal_mark((spot for *_, spot in cells), sheet.delimiter)
    orders = [order] if order else dates.orders([day for _, day, _ in cells])
    found: dict[Any, float] = {}
    for line, text, cell in cells:
        if len(days := {day_of(text, each) for each in orders or ["dmy", "mdy"]} - {None}) != 1:
            remedy = f"Pass {flag('date_order')}, dmy or mdy." if days else "Write it as 2025-03-21."
            raise ValueError(f"Line {line} has the date {shown(text)}. {remedy}")
        if not 0 < (spot := numerals.number(cell, mark) or 0.0) < math.inf or "%" in cell:
            raise ValueError(f"Line {line} has the spot {shown(cell)}, which must be a number above zero.")
        if found.setdefault(day := days.pop(), spot) != spot:
            raise ValueError(f"Line {line} has a second spot for {day}. Keep one underlying, and one spot a day.")
    return found
