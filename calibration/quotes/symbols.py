"""What contract symbols, title rows and file names say."""

import re
from datetime import datetime, timedelta
from typing import NamedTuple

import pandas as pd

from fstjax.tables.dates import month_number, search
from fstjax.tables.numerals import number

from .vocabulary import DERIBIT, ROOT_UNDERLYINGS, US

_OCC = re.compile(r"(?:O:|\.)?\^?([A-Z][A-Z.]{0,5}\d?)\s*(\d\d)(\d\d)(\d\d)([CP])(\d{1,8}(?:\.\d+)?)(?:-[A-Z0-9]+)?")
# Cboe until 2018: "11 Jan 1075.00 (SPXW1128A1075-E)". A to L are the calls' months and M to X the puts'.
_DESCRIBED = re.compile(
    r"(?:20)?(\d\d)\s+([A-Z]{3})\s+(?:\d\d?\s+)?([\d.]+)\s*\((?:([A-Z]+\d?)\d\d(\d\d)([A-X])[\d.]+|([A-Z]+)\s*([A-X])[A-Z])"
    r"(?:-[A-Z0-9]+)?\)"
)
_COIN = re.compile(r"([A-Z]+(?:_[A-Z]+)?)-(\d\d?)([A-Z]{3})(\d\d)-(\d+(?:D\d+)?)-([CP])")
_QUOTE_DATE = re.compile(r"@|^(?:quote |valuation |trade )?date\b|\bas (?:of|on|at)\b", re.I)
_OTHER_DATE = re.compile(r"export|generat|creat|print|saved|modifi|expir|matur|period", re.I)


class Contract(NamedTuple):
    root: str = ""
    expiry: datetime | None = None
    side: str = ""
    strike: float = float("nan")
    venue: str = ""


def contract(symbol: str) -> Contract:
    """The terms in an OCC, old Cboe or Deribit symbol; an empty `Contract` for any other text."""
    symbol = symbol.upper()
    try:
        if found := _OCC.fullmatch(symbol):
            root, year, month, day, side, strike = found.groups()
            expiry = datetime(2000 + int(year), int(month), int(day))
            # OptionMetrics writes thousandths after a space and without the leading zeros; brokers write dollars.
            thousandths = strike.isdigit() and (len(strike) > 5 or (" " in symbol and len(strike) > 2))
            return Contract(root, expiry, side, float(strike) / (1000 if thousandths else 1), US.name)
        if found := _DESCRIBED.fullmatch(symbol):
            year, month, strike, root, day, letter, _, old_letter = found.groups()
            expiry = datetime(2000 + int(year), month_number(month) or 0, int(day or 15))
            if not day:  # The symbols before 2010 name no day: they expired on the third Friday.
                expiry += timedelta(days=(4 - expiry.weekday()) % 7)
            return Contract(root or "", expiry, "C" if (letter or old_letter) <= "L" else "P", float(strike), US.name)
        if found := _COIN.fullmatch(symbol):
            root, day, month, year, strike, side = found.groups()
            expiry = datetime(2000 + int(year), month_number(month) or 0, int(day))
            return Contract(root, expiry, side, float(strike.replace("D", ".")), DERIBIT.name)
    except ValueError:
        pass
    return Contract()


def contracts(symbols: pd.Series) -> pd.DataFrame:
    codes, distinct = pd.factorize(symbols)
    terms = pd.DataFrame([contract(symbol) for symbol in distinct], columns=list(Contract._fields))
    terms["expiry"] = pd.to_datetime(terms["expiry"]).dt.as_unit("s")
    return terms.take(codes).set_axis(symbols.index)


def underlying_of(name: str) -> str:
    """`^spx` and `SPXW` are both SPX, and the future `BTC-27FEB26` is BTC."""
    name = re.sub(r"^SYN\.|-\d\d?[A-Z]{3}\d\d$", "", name.upper().strip().lstrip("^$._"))
    return ROOT_UNDERLYINGS.get(name, name)


def title_spot(title: list[list[str]], decimal: str) -> float | None:
    """The number after "Last:" or "Spot", or after a name such as "SPX (S&P 500 INDEX)"."""
    label = r"(?:last|spot|spot price|underlying price|underlying value)\s*[:=]?\s*(.*)|\S+ \(.*\)()"
    for row in title:
        for cell, following in zip(row, [*row[1:], ""], strict=True):
            if found := re.fullmatch(label, cell, re.I):
                text = found[1] or following
                value = number(text, decimal) or number(text, "." if decimal == "," else ",")
                if value is not None and value > 0:
                    return value
    return None


def title_time(title: list[list[str]], zone: str, order: str) -> datetime | None:
    """The date of the quotes. That of an export or an expiry is not it, and two rivals give none."""
    rows = [" ".join(row) for row in title]
    dated = {row: found for row in rows if not _OTHER_DATE.search(row) and (found := search(row, zone, order))}
    likely = {found for row, found in dated.items() if _QUOTE_DATE.search(row)} or set(dated.values())
    return likely.pop() if len(likely) == 1 else None


def title_underlying(title: list[list[str]], file_name: str) -> str | None:
    if title and (found := re.fullmatch(r"[\^$]?([A-Za-z.]{1,6}) \(.*\)", title[0][0])):
        return underlying_of(found[1])
    if found := re.match(r"option-chain-ED-([A-Z&]+)-", file_name, re.I):
        return found[1].upper()
    return None
