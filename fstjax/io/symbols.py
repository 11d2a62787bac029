"""What contract symbols say."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

import pandas as pd

from .dates import month_number

_PARTS = {
    "root": r"[.^$_-]?(?P<root>[A-Z][A-Z.]{0,5}\d?)",
    "name": r"[.^$]?(?P<root>[A-Z][A-Z0-9.&]{0,11})",
    "ticker": r"(?P<root>[A-Z0-9][A-Z0-9./&]{0,11})(?: (?P<exchange>[A-Z][A-Z]))?",
    "sector": r"(?: EQUITY| INDEX| COMDTY| CURNCY)?",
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
    (re.compile(form.format(**_PARTS)), exchange)
    for form, exchange in (
        # OCC's AAPL240419C00170000, and the brokers' AAPL 240419C170.
        (r"(?:O:|US\.)?{root}[\s-]*{yy}{mm}{dd}{side}(?P<digits>(?=\d+(?:-|$)))?{strike}(?:-[A-Z0-9]+)?", "US"),
        (r"{root}_{mm}{dd}{yy}{side}{strike}", "US"),  # AAPL_041924C170
        (r"{root}\|{y}{mm}{dd}\|{strike}(?P<weekly>W)?{side}", "US"),  # AAPL|20240419|170.00C
        (r"{root} US {m}/{d}/{y} {side}{strike}(?: EQUITY| INDEX)?", "US"),  # AAPL US 04/19/24 C170 Equity
        (r"{ticker} {m}/{d}/{y} {side}{strike}{sector}", ""),
        (r"{ticker} \d\d?(?:/\d\d)? {side}{strike}{sector}", ""),  # 700 HK 1/25 C300, which gives only a month
        (r"{root} {m}/{d}/{y} {strike} {side}", "US"),  # AAPL 04/19/2024 170.00 C
        (r"{name} {d} ?{mon} ?{y} {strike} {side}", ""),  # AAPL 19APR24 170 C
        (r"{name} {mon} ?{d}[ ,']+{y} {strike} {side}", ""),  # AAPL Apr 19 '24 $170 Call
        (r"{coin}-{d}{mon}{yy}(?:-{strike}-{side}(?:-USD[TC])?)?", "CRYPTO"),  # BTC-29MAR24-60000-C, and its future
        (r"{coin}(?:-USD[TC]?)?-{yy}{mm}{dd}-{strike}-{side}", "CRYPTO"),  # BTC-USD-240329-60000-C
        (r"OPT(?:IDX|STK)(?P<root>[A-Z&]+){dd}-{mm}-{y}{side}{strike}", "NSE"),  # OPTIDXNIFTY29-08-2024CE24000.00
    )
]
# Cboe until 2018: "11 Jan 1075.00 (SPXW1128A1075-E)". A to L are the calls' months and M to X the puts'.
_DESCRIBED = re.compile(
    r"(?:20)?(\d\d)\s+([A-Z]{3})\s+(?:\d\d?\s+)?([\d.]+)\s*\((?:([A-Z]+\d?)\d\d(\d\d)([A-X])[\d.]+|([A-Z]+)\s*([A-X])[A-Z])"
    r"(?:-[A-Z0-9]+)?\)"
)
_WEEKLY_ROOTS = {"SPX": "SPXW", "NDX": "NDXP", "RUT": "RUTW", "DJX": "DJXW"}


class SymbolTerms(NamedTuple):
    """What one symbol says. `side` is "C" or "P", or "" for a future, and `expiry` is None unless the day is given.

    A `loose` strike is a few digits, which may be dollars or thousandths. `exchange` is the name of the one that
    writes such symbols, or "".
    """

    root: str = ""
    expiry: datetime | None = None
    side: str = ""
    strike: float = float("nan")
    loose: bool = False
    exchange: str = ""


def contract(symbol: str) -> SymbolTerms:
    """The terms in a symbol; an empty `SymbolTerms` for any other text."""
    symbol = " ".join(symbol.upper().split())
    try:
        for form, exchange in _FORMS:
            if found := form.fullmatch(symbol):
                return _from_parts(found.groupdict(), exchange)
        if found := _DESCRIBED.fullmatch(symbol):
            year, month, strike, root, day, letter, _, old_letter = found.groups()
            expiry = datetime(2000 + int(year), month_number(month) or 0, int(day or 15))
            if not day:  # The symbols before 2010 name no day: they expired on the third Friday.
                expiry += timedelta(days=(4 - expiry.weekday()) % 7)
            return SymbolTerms(
                root or "", expiry, "C" if (letter or old_letter) <= "L" else "P", float(strike), exchange="US"
            )
    except ValueError:
        pass
    return SymbolTerms()


def _from_parts(parts: dict[str, str], exchange: str) -> SymbolTerms:
    root, strike, expiry = parts["root"], parts["strike"] or "nan", None
    if month := parts.get("month"):
        number = int(month) if month.isdigit() else month_number(month) or 0
        expiry = datetime(2000 + int(parts["year"]), number, int(parts["day"]))
    digits = parts.get("digits") is not None
    scale = 1000 if digits and len(strike) > 5 else 1
    root = _WEEKLY_ROOTS.get(root, root) if parts.get("weekly") else root
    loose, exchange = digits and scale == 1, parts.get("exchange") or exchange
    return SymbolTerms(root, expiry, parts["side"] or "", float(strike.replace("D", ".")) / scale, loose, exchange)


def contracts(symbols: pd.Series) -> pd.DataFrame:
    """A row for each symbol, with the fields of `SymbolTerms` as its columns."""
    codes, distinct = pd.factorize(symbols)
    terms = pd.DataFrame([contract(symbol) for symbol in distinct], columns=list(SymbolTerms._fields))
    terms["expiry"] = pd.to_datetime(terms["expiry"]).dt.as_unit("s")
    return terms.take(codes).set_axis(symbols.index)
