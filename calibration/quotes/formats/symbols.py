"""What contract symbols say."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

import pandas as pd

from fstjax.io.dates import month_number

from ..conventions.products import CRYPTO, NSE, ROOT_UNDERLYINGS, UNKNOWN, US, Venue

_PARTS = {
    "root": r"[.^$_-]?(?P<root>[A-Z][A-Z.]{0,5}\d?)",
    "name": r"[.^$]?(?P<root>[A-Z][A-Z0-9.&]{0,11})",
    "coin": r"(?P<root>[A-Z]+(?:_[A-Z]+)?)",
    "y": r"(?:20)?(?P<year>\d\d)",
    "yy": r"(?P<year>\d\d)",
    "m": r"(?P<month>\d\d?)",
    "mm": r"(?P<month>\d\d)",
    "mon": r"(?P<month>[A-Z]{3})",
    "d": r"(?P<day>\d\d?)",
    "dd": r"(?P<day>\d\d)",
    "side": r"(?P<side>[CP])(?:ALL|UT|E)?",
    "strike": r"\$?(?P<strike>\d+(?:[.D]\d+)?)",
}
_FORMS = [
    (re.compile(form.format(**_PARTS)), venue)
    for form, venue in (
        # OCC's AAPL240419C00170000, and the brokers' AAPL 240419C170.
        (r"(?:O:|US\.)?{root}[\s-]*{yy}{mm}{dd}{side}(?P<digits>(?=\d+(?:-|$)))?{strike}(?:-[A-Z0-9]+)?", US),
        (r"{root}_{mm}{dd}{yy}{side}{strike}", US),  # AAPL_041924C170
        (r"{root}\|{y}{mm}{dd}\|{strike}(?P<weekly>W)?{side}", US),  # AAPL|20240419|170.00C
        (r"{root} US {m}/{d}/{y} {side}{strike}(?: EQUITY| INDEX)?", US),  # AAPL US 04/19/24 C170 Equity
        (r"{name}(?: [A-Z][A-Z])? {m}/{d}/{y} {side}{strike}(?: EQUITY| INDEX)?", UNKNOWN),
        (r"{root} {m}/{d}/{y} {strike} {side}", US),  # AAPL 04/19/2024 170.00 C
        (r"{name} {d} ?{mon} ?{y} {strike} {side}", UNKNOWN),  # AAPL 19APR24 170 C
        (r"{name} {mon} ?{d}[ ,']+{y} {strike} {side}", UNKNOWN),  # AAPL Apr 19 '24 $170 Call
        (r"{coin}-{d}{mon}{yy}(?:-{strike}-{side}(?:-USD[TC])?)?", CRYPTO),  # BTC-29MAR24-60000-C, and its future
        (r"{coin}(?:-USD[TC]?)?-{yy}{mm}{dd}-{strike}-{side}", CRYPTO),  # BTC-USD-240329-60000-C
        (r"OPT(?:IDX|STK)(?P<root>[A-Z&]+){dd}-{mm}-{y}{side}{strike}", NSE),  # OPTIDXNIFTY29-08-2024CE24000.00
    )
]
# Cboe until 2018: "11 Jan 1075.00 (SPXW1128A1075-E)". A to L are the calls' months and M to X the puts'.
_DESCRIBED = re.compile(
    r"(?:20)?(\d\d)\s+([A-Z]{3})\s+(?:\d\d?\s+)?([\d.]+)\s*\((?:([A-Z]+\d?)\d\d(\d\d)([A-X])[\d.]+|([A-Z]+)\s*([A-X])[A-Z])"
    r"(?:-[A-Z0-9]+)?\)"
)
_WEEKLY_ROOTS = {"SPX": "SPXW", "NDX": "NDXP", "RUT": "RUTW", "DJX": "DJXW"}


class SymbolTerms(NamedTuple):
    """A future has no `side`. A `loose` strike is a few digits, which may be dollars or thousandths."""

    root: str = ""
    expiry: datetime | None = None
    side: str = ""
    strike: float = float("nan")
    loose: bool = False
    venue: Venue = UNKNOWN


def contract(symbol: str) -> SymbolTerms:
    """The terms in a symbol; an empty `SymbolTerms` for any other text."""
    symbol = " ".join(symbol.upper().split())
    try:
        for form, venue in _FORMS:
            if found := form.fullmatch(symbol):
                return _from_parts(found.groupdict(), venue)
        if found := _DESCRIBED.fullmatch(symbol):
            year, month, strike, root, day, letter, _, old_letter = found.groups()
            expiry = datetime(2000 + int(year), month_number(month) or 0, int(day or 15))
            if not day:  # The symbols before 2010 name no day: they expired on the third Friday.
                expiry += timedelta(days=(4 - expiry.weekday()) % 7)
            return SymbolTerms(
                root or "", expiry, "C" if (letter or old_letter) <= "L" else "P", float(strike), venue=US
            )
    except ValueError:
        pass
    return SymbolTerms()


def _from_parts(parts: dict[str, str], venue: Venue) -> SymbolTerms:
    root, month, strike = parts["root"], parts["month"], parts["strike"] or "nan"
    expiry = datetime(
        2000 + int(parts["year"]), int(month) if month.isdigit() else month_number(month) or 0, int(parts["day"])
    )
    digits = parts.get("digits") is not None
    scale = 1000 if digits and len(strike) > 5 else 1
    root = _WEEKLY_ROOTS.get(root, root) if parts.get("weekly") else root
    loose = digits and scale == 1
    return SymbolTerms(root, expiry, parts["side"] or "", float(strike.replace("D", ".")) / scale, loose, venue)


def contracts(symbols: pd.Series) -> pd.DataFrame:
    codes, distinct = pd.factorize(symbols)
    terms = pd.DataFrame([contract(symbol) for symbol in distinct], columns=list(SymbolTerms._fields))
    terms["expiry"] = pd.to_datetime(terms["expiry"]).dt.as_unit("s")
    return terms.take(codes).set_axis(symbols.index)


def root_of(name: str) -> str:
    """Without a vendor's marks: `^spxw`, `$SPXW.X` and `SPXW Index` are all SPXW."""
    return re.sub(
        r"^SYN\.|^I:|-\d\d?[A-Z]{3}\d\d$|\.X$|(?: US)? (?:INDEX|EQUITY)$", "", name.upper().strip().lstrip("^$._")
    )


def underlying_of(name: str) -> str:
    """`^spx` and `SPXW` are both SPX, and the future `BTC-27FEB26` is BTC."""
    return ROOT_UNDERLYINGS.get(root_of(name), root_of(name))
