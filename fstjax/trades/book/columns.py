"""Which row of a book is its header, and what each column means."""

import difflib
import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple, NoReturn

from ...io.errors import flag, listed, shown
from ...io.files import Sheet
from . import sheets

TIMES = ("maturity", "years", "days")
"""A book has one of these. `maturity` holds years, tenors or dates."""

_NAMES = {
    "payoff": "type optiontype callput putcall callorput cp cpflag right",
    "strike": "k strikeprice exerciseprice",
    "maturity": "t expiry expiration expirydate expirationdate maturitydate tenor ttm timetomaturity timetoexpiry",
    "years": "maturityyears maturityinyears expiryyears yearstoexpiry yearstomaturity",
    "days": "dte maturitydays maturityindays expirydays daystoexpiry daystomaturity",
    "style": "exercise exercisestyle exercisetype optionstyle",
    "dates": "exercisedates",
    "cash": "payout",
    "knock": "barriertype knocktype",
    "lower": "lowerbarrier",
    "upper": "upperbarrier",
    "rebate": "",
    "monitoring": "monitoringdates",
    "shouts": "",
    "shout_kind": "shoutkind",
    "issue_date": "issuedate",
    "payment_lag": "paymentlag",
    "quantity": "qty position",
    "underlying": "underlier ticker",
}
_MEANINGS = {name: meaning for meaning, names in _NAMES.items() for name in (meaning, *names.split())}
_SHEET_MEANINGS = {name.replace("_", ""): name for name in sheets.COLUMNS}
_SHEET_MEANINGS |= {"fixings": "dates", "observationdates": "dates", "product": "style", "producttype": "style"}
_REQUIRED = (("payoff",), ("strike",), TIMES)

# A column named like this may change what a row is worth, so it is never passed over in silence.
_WEIGHTY = re.compile(
    r"barrier|knock|strike|rebate|monitor|exercis|shout|style|american|bermud|asian|averag|lookback|notional|multipl"
    r"|quantity|underl|dividend|volatil|direction|buysell|longshort|contractsize|lotsize|lower|upper"
    r"|^(side|bs|spot|spotprice|vol|iv|impliedvol|sigma|rate|yield|on|ko|ki|level|trigger|product|producttype)$"
)
_WEIGHTY_IN_SHEETS = re.compile(r"cap|floor|coupon|fixing|call|memory|owed|right|past|extreme|start|initial")


class BookHeader(NamedTuple):
    row: int
    names: list[str]
    places: dict[str, int]
    """The column of each meaning."""
    unknown: list[int]
    """The columns that have none, and that the user has not said to ignore."""


def key(text: str) -> str:
    """Text without its case, spacing and punctuation."""
    return re.sub(r"[\W_]", "", unicodedata.normalize("NFKC", text).lower())


def find_header(sheet: Sheet, columns: Mapping[str, str] | None) -> BookHeader:
    """The row that names most terms is the header, and rows above it are a title."""
    if columns is not None and not isinstance(columns, Mapping):
        raise ValueError(f"{flag('columns')} must map the book's names to meanings, as in {{'Basis': 'strike'}}.")
    given = {key(str(name)): meaning for name, meaning in (columns or {}).items()}
    for meaning in given.values():
        if meaning not in (*_NAMES, *sheets.COLUMNS, "ignore"):
            raise ValueError(f"{flag('columns')} has the meaning {shown(meaning)}. Use {', '.join(_NAMES)} or ignore.")
    if not sheet.rows:
        raise ValueError(
            "The book is empty. It needs a header such as payoff,strike,maturity and a row for each option."
        )

    # Only a book that holds a term sheet has their columns. In any other, `start` or `coupon` is the user's own.
    known = _MEANINGS | _SHEET_MEANINGS | given
    if not (has_sheets := _has_term_sheets(sheet, known)):
        known = _MEANINGS | given
    row = _header_row(sheet, known)
    names = sheet.rows[row]
    if absent := [name for name in columns or () if key(str(name)) not in map(key, names)]:
        raise ValueError(f"{flag('columns')} names {listed(absent)}, but the book has {listed(names, 20)}.")

    places: dict[str, int] = {}
    for place, name in enumerate(names):
        if (meaning := known.get(key(name), "ignore")) == "ignore":
            continue
        if rivals := [other for other in (TIMES if meaning in TIMES else [meaning]) if other in places]:
            raise ValueError(
                f"The columns {shown(names[places[rivals[0]]])} and {shown(name)} both give the {rivals[0]}. "
                f"Delete one, or say what it holds with {flag('columns')}, as in NAME=ignore."
            )
        places[meaning] = place
    for choices in () if has_sheets else _REQUIRED:
        if not places.keys() & choices:
            raise ValueError(
                f"The book has no {choices[0]} column among {listed(names, 20)}. "
                f"Add one, or name it with {flag('columns')}, as in NAME={choices[0]}."
            )
    unknown = [place for place, name in enumerate(names) if key(name) not in known]
    for place in unknown:
        _refuse_if_weighty(names[place], places, has_sheets)
    return BookHeader(row, names, places, unknown)


def _header_row(sheet: Sheet, known: Mapping[str, str]) -> int:
    scores = [len({known.get(key(name)) for name in row} - {None}) for row in sheet.rows[:30]]
    return scores.index(max(scores))


def _has_term_sheets(sheet: Sheet, known: Mapping[str, str]) -> bool:
    first = _header_row(sheet, known)
    places = [place for place, name in enumerate(sheet.rows[first]) if known.get(key(name)) == "style"]
    styles = {row[place] for place in places for row in sheet.rows[first + 1 :] if place < len(row)}
    return not set(map(key, styles)).isdisjoint(map(key, sheets.PRODUCTS))


def _refuse_if_weighty(name: str, places: Mapping[str, int], has_sheets: bool) -> None:
    meanings = [*_NAMES, *(sheets.COLUMNS if has_sheets else ())]
    close = difflib.get_close_matches(key(name)[:40], [each for each in meanings if each not in places], 1, 0.8)
    if close or _WEIGHTY.search(key(name)) or (has_sheets and _WEIGHTY_IN_SHEETS.search(key(name))):
        hint = f"is it {close[0]}?" if close else f"the meanings are {', '.join(meanings)}."
        refuse_column(name, hint)


def refuse_column(name: str, hint: str) -> NoReturn:
    raise ValueError(
        f"The column {shown(name)} may bear on the price, but is not one that is read: {hint} "
        f"Give its meaning with {flag('columns')}, or NAME=ignore to price without it."
    )
