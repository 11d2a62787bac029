"""Which row of a book is its header, and what each column means."""

import difflib
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, NoReturn

from ...io.errors import flag, listed, shown
from ...io.files import Sheet
from ...io.numerals import either_number
from . import sheets
from .blotter import is_ticker, option_symbol
from .cells import is_blank
from .words import KINDS, key, kind_in, word_in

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
    "side": "bs buysell buyorsell ls longshort longorshort way direction sign",
    "multiplier": "mult contractmultiplier contractsize lotsize pointvalue",
    "product": "producttype",
    "symbol": "",
    "underlying": "underlier underlyingsymbol underlyingticker",
    "currency": "",
}
_SECOND_CHOICES: list[tuple[str, str, Callable[[str], bool]]] = [
    ("quantity", "lots contracts units shares pos netposition netqty", lambda cell: either_number(cell) is not None),
    ("underlying", "ticker und undl root", bool),
    ("underlying", "stock asset name security instrument", lambda cell: len(cell) > 2 and is_ticker(cell)),
    ("currency", "ccy", bool),
]
"""A meaning, the names that have it unless another column does, and a test that most of their cells must pass."""
_PRODUCT_NAMES = ("instrument", "instrumenttype", "assettype", "security", "securitytype", "sectype")
_SAMPLE = 1_000
_MEANINGS = {name: meaning for meaning, names in _NAMES.items() for name in (meaning, *names.split())}
_SHEET_MEANINGS = {name.replace("_", ""): name for name in sheets.COLUMNS}
_SHEET_MEANINGS |= {"fixings": "dates", "observationdates": "dates", "initialfixing": "initial"}
_REQUIRED = (("payoff", "product"), ("strike",), TIMES)

# A column named like this may change what a row is worth, so it is never passed over in silence.
_WEIGHTY = re.compile(
    r"barrier|knock|strike|rebate|monitor|exercis|shout|style|american|bermud|asian|averag|lookback|notional|multipl"
    r"|quantity|underl|dividend|volatil|direction|buysell|longshort|contractsize|lotsize|lower|upper"
    r"|^(side|bs|spot|spotprice|vol|iv|impliedvol|sigma|rate|yield|on|ko|ki|level|trigger)$"
    r"|^(buy|sell|bought|sold|long|short)(qty|lots|size)?$"
)
_WEIGHTY_IN_SHEETS = re.compile(r"cap|floor|coupon|fixing|call|memory|owed|right|past|extreme|start|initial")


class BookHeader(NamedTuple):
    row: int
    names: list[str]
    places: dict[str, int]
    """The column of each meaning."""
    unknown: list[int]
    """The columns that have none, and that the user has not said to ignore."""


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

    row = _header_row(sheet, _MEANINGS | _SHEET_MEANINGS | given)
    names, body = sheet.rows[row], sheet.rows[row + 1 :]
    if absent := [name for name in columns or () if key(str(name)) not in map(key, names)]:
        raise ValueError(f"{flag('columns')} names {listed(absent)}, but the book has {listed(names, 20)}.")
    if not body:
        raise ValueError("The book has a header but no options. Add a row for each.")
    cells = [
        [cell for cell in dict.fromkeys(own[place] for own in body if place < len(own)) if not is_blank(cell)]
        for place in range(len(names))
    ]
    meanings = _meanings(names, cells, given)
    kinds = (kind_in(name, cell) for k, name in meanings.items() if name in KINDS for cell in cells[k][:_SAMPLE])
    products = {kind.style for kind in kinds if kind} & {*sheets.PRODUCTS, *sheets.LINEAR}

    # Only a book that holds a term sheet has their columns. In any other, `start` or `coupon` is the user's own.
    has_sheets = bool(products.difference(sheets.LINEAR))
    levels = (cells[k] for k, name in meanings.items() if name in ("strike", "lower", "upper"))
    in_per_cent = any(cell.endswith("%") for own in levels for cell in own)
    for place, name in enumerate(names):
        if (term := _SHEET_MEANINGS.get(key(name))) and (has_sheets or (in_per_cent and term == "initial")):
            meanings.setdefault(place, term)

    places: dict[str, int] = {}
    for place, meaning in sorted(meanings.items()):
        if rivals := [other for other in (TIMES if meaning in TIMES else [meaning]) if other in places]:
            raise ValueError(
                f"The columns {shown(names[places[rivals[0]]])} and {shown(names[place])} both give the {rivals[0]}. "
                f"Delete one, or say what it holds with {flag('columns')}, as in NAME=ignore."
            )
        places |= {} if meaning == "ignore" else {meaning: place}
    has_symbols = "symbol" in places and any(map(option_symbol, cells[places["symbol"]]))
    for choices in () if products or has_symbols else _REQUIRED:
        if not places.keys() & choices:
            raise ValueError(
                f"The book has no {choices[0]} column among {listed(names, 20)}. "
                f"Add one, or name it with {flag('columns')}, as in NAME={choices[0]}."
            )
    unknown = [place for place in range(len(names)) if place not in meanings]
    for place in (place for place in unknown if cells[place]):
        _refuse_if_weighty(names[place], places, has_sheets)
    return BookHeader(row, names, places, unknown)


def _header_row(sheet: Sheet, known: Mapping[str, str]) -> int:
    scores = [len({known.get(key(name)) for name in row} - {None}) for row in sheet.rows[:30]]
    return scores.index(max(scores))


def _meanings(names: list[str], cells: list[list[str]], given: Mapping[str, str]) -> dict[int, str]:
    """By place, all but a term sheet's. Some follow from a column's distinct `cells`, as its name leaves them open."""
    meanings = {k: found for k, name in enumerate(names) if (found := (_MEANINGS | dict(given)).get(key(name)))}
    for place, name in enumerate(map(key, names)):
        sample = cells[place][:_SAMPLE]
        if name == "position" and name not in given and sample and all(word_in("side", cell) for cell in sample):
            meanings[place] = "side"
        elif name in _PRODUCT_NAMES and "product" not in meanings.values():
            meanings |= {place: meanings.get(place, "product")} if any(kind_in("", cell) for cell in sample) else {}
    for place in range(len(names)):
        if "symbol" not in meanings.values() and any(map(option_symbol, cells[place][:_SAMPLE])):
            meanings.setdefault(place, "symbol")
    for meaning, others, suits in _SECOND_CHOICES:
        if meaning not in meanings.values():
            named = (k for k, name in enumerate(names) if key(name) in others.split())
            meanings = {k: meaning for k in named if 2 * sum(map(suits, cells[k])) > len(cells[k])} | meanings
    return meanings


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
