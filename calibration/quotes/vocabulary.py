"""What columns are called and how venues differ. A new vendor is a few more entries here."""

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field

# Names are compared in lower case with only their letters and digits. Where a file has two columns with one meaning,
# the name that comes first here wins.
_NAMES = {
    "strike": "strike strikeprice strikes strikepx exerciseprice strk strikepr k",
    "type": "optiontype cpflag callput putcall callorput putorcall iscall cp pc right opttype optiontyp optntp type "
    "contracttype kind side flag option class",
    "bid": "bid bestbid bidprice bestbidprice bidpx pxbid bideod closebid bid1545",
    "ask": "ask bestoffer bestask askprice bestaskprice offer offerprice askpx pxask askeod closeask ask1545",
    "price": "price optionprice mid midprice midpoint marketprice premium mark markprice settle settlement "
    "settlementprice settleprice settlepr value close closeprice last lastprice lastsale ltp pxlast",
    "vol": "impliedvol impliedvolatility iv implvolatility implvol impvol impvolatility ivol markiv midiv ivmid midvol "
    "blackvol bsvol marketvol volatility sigma vol",
    "bid_vol": "bidvol bidiv ivbid volbid bidimpliedvol bidimpliedvolatility",
    "ask_vol": "askvol askiv ivask volask askimpliedvol askimpliedvolatility",
    "expiry": "expirydatetime expirationdatetime expirationtimestamp expirationdate expirydate expiredate expiration "
    "expiry exdate expdate maturitydate expirydt xprydt expires expire exp expireunix",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity daystoexp tdays maturitydays expirydays tenordays "
    "ttmdays calendardays",
    "years": "years tyears maturityyears yearstoexpiry yearstomaturity yearstoexpiration ttmyears tenoryears "
    "expiryyears yearfraction yearfrac timetomaturityyears timetoexpiryyears",
    "months": "months maturitymonths tenormonths",
    "maturity": "maturity timetomaturity timetoexpiry timetoexpiration ttm tte tenor term tau t",
    "date": "quotedatetime quoteunixtime quotetimestamp quotedate valuationdate asofdate asof pricingdate datadate "
    "snapshotdate snapshottime tradedate traddt date timestamp datetime creationtimestamp quotetime downloaddate "
    "fetchdate",
    "last_trade": "lasttradedate lasttradetime lasttradedatetime",
    "spot": "spot spotprice underlyinglast indexprice stockprice underlyingprice underlyingspot underlyingvalue "
    "underlyingclose undrlygpric activeunderlyingprice indexlevel estimateddeliveryprice currentprice s0 s",
    "forward": "forward forwardprice futuresprice futureprice fwd future f",
    "discount": "discount discountfactor df",
    "rate": "rate zerorate riskfreerate interestrate riskfree rfr rf r",
    "dividend_yield": "dividendyield divyield dividendrate yield q",
    "symbol": "contractsymbol optionsymbol instrumentname occsymbol contractname contractid contract symbol instrument "
    "optionroot description",
    "underlying": "underlyingsymbol underlyingticker ticker underlying underlyingname actsymbol tckrsymb root "
    "basecurrency secid",
    "style": "exercisestyle style exercisetype exercise",
    "morning": "amsettlement",
}
MEANINGS = tuple(_NAMES)
SYNONYMS = {name: (meaning, rank) for meaning, names in _NAMES.items() for rank, name in enumerate(names.split())}
# What a file with calls and puts on one row has twice.
SIDED = ("bid", "ask", "price", "vol", "bid_vol", "ask_vol", "symbol", "last_trade")
SIDES = {
    "call": "call",
    "calls": "call",
    "c": "call",
    "ce": "call",
    "put": "put",
    "puts": "put",
    "p": "put",
    "pe": "put",
}


@dataclass(frozen=True)
class Venue:
    """An exchange's conventions. Hours are in its own time zone."""

    name: str
    zone: str = "America/New_York"
    close: float = 16.0
    style: str | None = None
    renames: Mapping[str, str] = field(default_factory=dict)


UNKNOWN = Venue("")
US = Venue("US")
DERIBIT = Venue("Deribit", "UTC", 8.0, "european", {"underlyingprice": "forward", "interestrate": "ignore"})
NSE = Venue("NSE", "Asia/Kolkata", 15.5, "european")

# A header with all of these names is from this venue.
SIGNATURES = (
    ({"chnginoi", "ltp"}, NSE),
    ({"exdate", "cpflag"}, US),
    ({"underlyinglast", "expiredate"}, US),
    ({"lasttradedate", "impliedvolatility", "inthemoney"}, US),
    ({"indexprice", "futuresprice", "markprice"}, DERIBIT),
    ({"instrumentname", "markprice"}, DERIBIT),
    ({"instrumentname", "markiv"}, DERIBIT),
)
# OptionMetrics stores strikes times 1,000.
STRIKES_IN_THOUSANDTHS = {"strikeprice", "cpflag", "exdate"}

# US index options. All are European but OEX. The weekly and afternoon series have roots of their own.
ROOT_UNDERLYINGS = {"SPXW": "SPX", "SPXPM": "SPX", "SPXQ": "SPX", "GSPC": "SPX", "NDXP": "NDX", "RUTW": "RUT"}
ROOT_UNDERLYINGS |= {"RUTQ": "RUT", "VIXW": "VIX", "DJXW": "DJX"}
EUROPEAN_INDICES = {"SPX", "XSP", "NDX", "XND", "NQX", "RUT", "MRUT", "DJX", "XEO", "VIX", "MXEA", "MXEF"}
MORNING_ROOTS = {"SPX", "NDX", "RUT", "DJX", "VIX", "VIXW"}
OVERNIGHT_INDICES = {"SPX", "XSP", "VIX"}


def words(name: str) -> list[str]:
    """`[C_BID]` and `cBid` both give c, bid. The `.1` that pandas adds to a repeated name goes, as do units."""
    name = re.sub(r"(?<=\D)\.\d$|\((?:%|\$|in %|pct|usd|eur)\)", "", unicodedata.normalize("NFKC", name), flags=re.I)
    parts = re.findall(r"[a-z0-9]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return parts[:-1] if len(parts) > 1 and parts[-1] in ("pct", "percent") else parts


def key(name: str) -> str:
    return "".join(words(name))


def recognise(name: str) -> tuple[str, str, int] | None:
    """A column's meaning, its side ("call", "put" or ""), and its rank among the names of that meaning."""
    parts = words(name)
    whole = "".join(parts)
    if whole in SYNONYMS:
        return SYNONYMS[whole][0], "", SYNONYMS[whole][1]
    if whole in SIDES:
        return "price", SIDES[whole], 99
    splits = [(parts[0], "".join(parts[1:])), (parts[-1], "".join(parts[:-1]))] if parts else []
    splits += [(side, whole.removeprefix(side)) for side in ("calls", "puts", "call", "put")]
    for side, rest in splits:
        if side in SIDES and rest in SYNONYMS and SYNONYMS[rest][0] in SIDED:
            return SYNONYMS[rest][0], SIDES[side], SYNONYMS[rest][1]
    return None
