"""The time zone that is written after a time of day."""

import functools
import re
from datetime import timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo, available_timezones

from .errors import TableError, flag, shown

_PLACES = {
    "America/New_York": "et eastern ny nyc",
    "America/Chicago": "ct central",
    "America/Denver": "mt mountain",
    "America/Los_Angeles": "pt pacific",
}
_HOURS = {
    **{-8: "pst", -7: "pdt mst", -6: "cst mdt", -5: "est cdt", -4: "edt", -3: "brt", 0: "z utc gmt wet"},
    **{1: "bst cet mez", 2: "cest mesz eet sast", 3: "eest msk", 8: "hkt sgt awst", 9: "jst kst", 10: "aest"},
    **{11: "aedt", 12: "nzst", 13: "nzdt"},
}
_PLACE_OF = {name: place for place, names in _PLACES.items() for name in names.split()}
_HOURS_OF = {name: hours for hours, names in _HOURS.items() for name in names.split()}
_OFFSET = re.compile(r"\s*\(?(?:[a-z]{1,4}\b)?\s*([+-])(\d\d?):?(\d\d)?")
_NAME = re.compile(r"(?:\s*(?:uhr|hrs?|h)\b)?([\s,]*)[(\[]?([a-z]+(?:/[a-z_]+)*)\b")
# What else may follow a time in a title.
_WORDS = {"at", "on", "for", "and", "in", "to", "by", "of", "eod", "close", "local", "bid", "ask", "last", "spot"}
_WORDS |= {"uhr", "hrs", "hr", "h"}


class ZoneError(TableError):
    """A time is in a zone that is not known."""


@functools.cache
def _cities() -> dict[str, str]:
    """Both `europe/london` and `london`."""
    return {key: name for name in available_timezones() for key in (name.lower(), name.lower().split("/")[-1])}


def zone_after(text: str, home: str) -> tzinfo | None:
    """The zone with which this lower-case text begins, or None if it names none. `home` is the exchange's."""
    if found := _OFFSET.match(text):
        return timezone(int(found[1] + "1") * timedelta(hours=int(found[2]), minutes=int(found[3] or 0)))
    if not (found := _NAME.match(text)) or (name := found[2]) in _WORDS:
        return None
    if name in _HOURS_OF:
        return timezone(timedelta(hours=_HOURS_OF[name]))
    if name == "ist" and home == "Asia/Kolkata":  # Elsewhere it may be Ireland's or Israel's.
        return ZoneInfo(home)
    if name in _PLACE_OF and not text[found.end() :].startswith(" europe"):
        return ZoneInfo(_PLACE_OF[name])
    if "," in found[1]:  # The next cell of a title.
        return None
    if name in _cities():
        return ZoneInfo(_cities()[name])
    raise ZoneError(
        f"The time zone {shown(name.upper())} is not known. Write it as an offset such as +05:30, "
        f"or pass {flag('date')} in the exchange's time."
    )
