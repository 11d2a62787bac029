"""The times in the flags of `fstjax price`. Plain years are read here, so that only the others wait for pandas."""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ..io.errors import shown
from . import arguments
from .support import dividend_pairs, years_in

if TYPE_CHECKING:
    from ..io.clock import Clock
    from ..io.times import Times


@dataclasses.dataclass
class Timing:
    """Dates follow the clock of the saved `fit`, or count from `date`."""

    fit: dict[str, Any]
    date: str | None
    order: str | None
    used: bool = False
    """Whether any time was a tenor or a date."""

    @functools.cached_property
    def clock(self) -> "Clock | None":
        from ..io.clock import Clock
        from ..io.times import clock_at

        return clock_at(self.date, self.order, Clock.of_fit(self.fit))

    def one(self, text: str | None, flag: str) -> float | None:
        if text is None or (years := years_in(text)) is not None:
            return None if text is None else years
        return self._ahead(text, flag, lambda times: [times.years(text.strip())])[0]

    def several(self, text: str | None, flag: str) -> list[float] | None:
        """Times and `first:last:step` ranges, with commas between them."""
        return None if text is None else [time for item in text.split(",") for time in self._item(item.strip(), flag)]

    def dividends(self, texts: list[str] | None, kind: str, size: str, flag: str) -> list[dict[str, Any]]:
        """One whose ex-date is today or earlier is no longer in the spot, and is left out."""
        found = []
        for text, value in dividend_pairs(texts, flag, size):
            if (time := years_in(text)) is None:
                time = self._read(text, flag, lambda times, text=text: times.until_dividend(text))
            found += [] if time is None else [{"type": kind, "time": time, size: value}]
        return found

    def within(self, data: Any) -> Any:
        """JSON, with years in place of the text in each field that is a time."""
        from ..fields import fields_in_role
        from ..io.serialise import class_named

        if isinstance(data, list):
            return [self.within(part) for part in data]
        if not isinstance(data, dict) or data.get("type") == "Network":
            return data
        result = {key: self.within(part) for key, part in data.items()}
        for name in set(fields_in_role(class_named(data["type"]), "time") if "type" in data else ()) & set(data):
            field, value = f"{data['type']}.{name}", data[name]
            if isinstance(value, str):
                times = self.several(value, field) or []
                result[name] = times[0] if len(times) == 1 else times
            elif isinstance(value, list):
                result[name] = [self.one(part, field) if isinstance(part, str) else part for part in value]
        return result

    def _item(self, item: str, flag: str) -> list[float]:
        if None not in map(years_in, item.split(":")):
            return arguments.numbers([item], flag)
        return self._ahead(item, flag, lambda times: times.expanded(item, arguments.MOST_VALUES))

    def _ahead(self, text: str, flag: str, reader: Callable[["Times"], list[float]]) -> list[float]:
        if min(times := self._read(text, flag, reader)) < 0:
            raise ValueError(f"{flag} {shown(text)} is in the past. Give a later time, or an earlier --date.")
        return times

    def _read(self, text: str, flag: str, reader: Callable[..., Any]) -> Any:
        from ..io.times import Times

        times, self.used = Times.in_order(self.clock, self.order), True
        try:
            return reader(times)
        except ValueError as error:
            raise ValueError(f"{flag} {shown(text)} {error}.") from None
