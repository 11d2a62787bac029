"""The one table of exchanges and of the options listed on them. docs/quotes.md gives the source of each row."""

import re
import unicodedata
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Literal, NamedTuple

from .calendars import Session, TradingCalendar, calendar_code, trading_calendar
from .errors import TableError, flag, shown


@dataclass(frozen=True)
class Exchange:
    """Where options trade.

    Attributes:
        name: As `exchange=` takes it, or "" if the exchange is not known.
        code: That of its calendar in `exchange_calendars`, or "" if it is never shut or is not known.
        close: When its options stop trading, if the calendar does not say that.
        style: The exercise style of all its options, if they have only one.
        at_night: Whether they also trade outside the calendar's session, into the next morning.
        aliases: Its other names, among them the two letters in Bloomberg's tickers.
    """

    name: str
    code: str = ""
    close: time | None = None
    style: str | None = None
    at_night: bool = False
    aliases: str = ""

    @property
    def calendar(self) -> TradingCalendar:
        """Its trading days and hours, if it has a `code`."""
        return trading_calendar(self.code)

    @property
    def zone(self) -> str:
        """The IANA name of its time zone. An exchange that is not known keeps New York's time."""
        return self.calendar.zone if self.code else "UTC" if self.name else "America/New_York"

    def hours(self, day: date) -> Session:
        """When its options trade on a day, in its own wall-clock time. A day that it is shut has the usual hours."""
        found = self.calendar.hours(day) if self.code else Session(datetime.combine(day, time(9, 30)), datetime.max)
        return found._replace(close=min(found.close, datetime.combine(day, self.close))) if self.close else found


UNKNOWN = Exchange("", close=time(16))
US = Exchange("US", "XNYS", aliases="CBOE XCBO C2 OPRA OCC NYSE NASDAQ PHLX XPHL ISE AMEX ARCA BOX MIAX UQ UN UW")
CRYPTO = Exchange("CRYPTO", close=time(8), style="european", aliases="DERIBIT BYBIT OKX OKEX BINANCE")
NSE = Exchange("NSE", "XBOM", style="european", aliases="XNSE NFO NSEFO BSE BFO IN IS")
# The library has the hours of Eurex's futures, which run on into the evening.
EUREX = Exchange("EUREX", "XEUR", time(17, 30), aliases="DTB GY GR")
LONDON = Exchange("LONDON", "XLON", aliases="ICEEU IFEU IFLO LIFFE LN")
OSAKA = Exchange("OSAKA", "XTKS", at_night=True, aliases="OSE XOSE OSEJPN JPX JT JP")
HKEX = Exchange("HKEX", "XHKG", at_night=True, aliases="HKFE XHKF SEHK HK")
CME = Exchange("CME", "CMES", aliases="XCME GLOBEX CBOT NYMEX COMEX")
EXCHANGES = (US, CRYPTO, NSE, EUREX, LONDON, OSAKA, HKEX, CME)
_BY_NAME = {name: each for each in EXCHANGES for name in (each.name, each.code, *each.aliases.split()) if name}

Settlement = time | Literal["open", "close"]


class Product(NamedTuple):
    """The options on one underlying.

    Attributes:
        underlying: The name under which it is reported.
        exchange: Whose clock it follows.
        settles: When its main series ends on the day of expiry, in the exchange's time.
        roots: The other roots of the main series, and other names of the underlying.
        closing_roots: The roots of the series that end at the close instead.
        days: The days of the main series: "monthly" for third Fridays, "weekly" for Wednesdays and Fridays, or "".
        style: The exercise style, or None if it is that of shares on its exchange.
        overnight: Whether it trades in Cboe's global trading hours.
    """

    underlying: str
    exchange: Exchange
    settles: Settlement = "close"
    roots: tuple[str, ...] = ()
    closing_roots: tuple[str, ...] = ()
    days: str = ""
    style: str | None = "european"
    overnight: bool = False


PRODUCTS = (
    Product("SPX", US, "open", ("GSPC",), ("SPXW", "SPXPM", "SPXQ"), "monthly", overnight=True),
    Product("NDX", US, "open", (), ("NDXP",), "monthly"),
    Product("RUT", US, "open", (), ("RUTW", "RUTQ"), "monthly"),
    *(Product(name, US, "open", (), (name + "W",), "monthly") for name in ("DJX", "CBTX", "MBTX")),
    *(Product(name, US, "open", days="monthly") for name in ("RUI", "RLG", "RLV", "SOX", "OSX", "HGX", "BKX", "SPESG")),
    Product("VIX", US, "open", ("VIXW",), overnight=True),
    Product("XSP", US, overnight=True),
    *(Product(name, US) for name in ("XND", "NQX", "MRUT", "XEO", "MXEA", "MXEF", "NANOS", "XAU")),
    Product("OEX", US, style="american"),
    *(Product(name, US, style=None) for name in ("SPY", "QQQ", "IWM")),
    Product("SX5E", EUREX, time(12), ("OESX", "ESTX50", "STOXX50E", "STOXX50", "EUROSTOXX50"), ("OEXP",)),
    Product("DAX", EUREX, time(13), ("ODAX", "ODXS", "GDAXI", "DAX40"), ("ODAP",)),
    Product("SMI", EUREX, time(9), ("OSMI", "SSMI")),
    Product("V2X", EUREX, time(12), ("VSTOXX", "OVS2"), style="american"),
    Product("UKX", LONDON, time(10, 15), ("FTSE", "FTSE100", "ESX"), days="monthly"),
    Product("NKY", OSAKA, "open", ("N225", "NK225", "NIKKEI", "NIKKEI225"), days="weekly"),
    Product("TPX", OSAKA, "open", ("TOPIX",), days="weekly"),
    *(Product(name, HKEX) for name in ("HSI", "HSCEI", "HHI", "MHI")),
    Product("NIFTY", NSE, roots=("NIFTY50", "NSEI")),
    Product("BANKNIFTY", NSE, roots=("NIFTYBANK", "NSEBANK")),
    *(Product(name, NSE) for name in ("FINNIFTY", "MIDCPNIFTY", "NIFTYNXT50", "SENSEX", "BANKEX")),
    *(Product(name, CRYPTO) for name in ("BTC", "ETH", "XBT")),
)
_BY_ROOT = {root: each for each in PRODUCTS for root in (each.underlying, *each.roots, *each.closing_roots)}
# Shares and funds in the US have these tickers too.
_ALSO_US = {"DAX", "SMI", "TPX", "ESX", "MHI", "BTC", "ETH"}
VOLATILITY_INDICES = {"VIX", "VX", "VXN", "RVX", "SPIKE", "V2X"}


class Listing(NamedTuple):
    """Where a file's options trade, and their row of the table if they have one. `why` completes "as ..."."""

    exchange: Exchange = UNKNOWN
    product: Product | None = None
    why: str = ""


def root_of(name: str) -> str:
    """A ticker without a vendor's marks: `^spxw`, `$SPXW.X` and `SPXW Index` are all SPXW."""
    marks = r"^SYN\.|^I:|^NSE(?:_INDEX)?[:|]|-\d\d?[A-Z]{3}\d\d$|\.X$|(?: US)? (?:INDEX|EQUITY)$"
    root = re.sub(marks, "", unicodedata.normalize("NFKC", name).upper().strip().lstrip("^$._"))
    return joined if (joined := re.sub(r"[\s_®-]", "", root)) in _BY_ROOT else root


def product_of(name: str) -> Product | None:
    """The row of the table for a root or an underlying, as any vendor writes it."""
    return _BY_ROOT.get(root_of(name))


def underlying_of(name: str) -> str:
    """`^spx` and `SPXW` are both SPX, and the future `BTC-27FEB26` is BTC."""
    product = product_of(name)
    return product.underlying if product else root_of(name)


def named_in(title: str) -> str | None:
    """The underlying of the table that a line of text names, as "EURO STOXX 50 Index Options" does, if only one is."""
    words = re.findall(r"[A-Z0-9]+", title[:200].upper())
    runs = ("".join(words[start : start + count]) for start in range(len(words)) for count in (1, 2, 3))
    found = {_BY_ROOT[run].underlying for run in runs if run in _BY_ROOT}
    return found.pop() if len(found) == 1 and re.search(r"option|chain", title, re.I) else None


def exchange_named(name: str) -> Exchange | None:
    """The exchange of the table that has this name or alias, however it is punctuated."""
    return _BY_NAME.get(re.sub(r"[\W_]|OPTIONS?$", "", name.upper()))


def given_exchange(name: str) -> Exchange:
    """The exchange that `exchange=` names: one of the table's, or any that has a calendar."""
    if found := exchange_named(name):
        return found
    if code := calendar_code(name.strip()):
        return _BY_NAME.get(code) or Exchange(code, code)
    raise TableError(
        f"{flag('exchange')} must be one of {', '.join(each.name for each in EXCHANGES)}, or the code of a calendar in "
        f"the exchange_calendars package, such as XPAR or XASX, not {shown(name)}."
    )


def listing_of(underlying: str | None, given: str | None, stated: Exchange | None, shown_by: str) -> Listing:
    """The exchange that the user has `given`, else the one `stated` in the file, else the underlying's own.

    `shown_by` names the exchange that the file's layout or symbols suggest, or is "". It counts last, since vendors
    use one layout for many exchanges.
    """
    product, usual = product_of(underlying or ""), exchange_named(shown_by)
    if given is not None:
        found = Listing(given_exchange(given))
    elif stated is not None:
        found = Listing(stated, why="the file says")
    elif product and not (usual == US and underlying in _ALSO_US):
        found = Listing(product.exchange, why=f"{underlying} is listed there")
    else:
        found = Listing(usual or UNKNOWN, why="the file's layout or symbols show")
    # XETR for Eurex, say, is another calendar for the same product.
    is_own = product is not None and found.exchange != UNKNOWN and product.exchange.zone == found.exchange.zone
    return found._replace(product=product if is_own else None)
