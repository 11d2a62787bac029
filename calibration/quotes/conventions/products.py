"""How exchanges and vendors differ, and what is known of their underlyings."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace


@dataclass(frozen=True)
class Venue:
    """An exchange's conventions, with hours in its own time zone. One vendor's form of a venue equals the venue."""

    name: str
    zone: str = "America/New_York"
    close: float = 16.0
    style: str | None = None
    renames: Mapping[str, str] = field(default_factory=dict, compare=False)
    in_percent: tuple[str, ...] = field(default=(), compare=False)


UNKNOWN = Venue("")
US = Venue("US")
CRYPTO = Venue("crypto", "UTC", 8.0, "european", {"underlyingprice": "forward", "interestrate": "ignore"})
NSE = Venue("NSE", "Asia/Kolkata", 15.5, "european")

# A header with all of these names is from this venue.
SIGNATURES = (
    ({"chnginoi", "ltp"}, NSE),
    ({"xprydt", "optntp"}, NSE),
    ({"strikepr", "optiontyp"}, NSE),
    ({"changeinopeninterest", "underlyingvalue"}, NSE),
    ({"exdate", "cpflag"}, US),
    ({"underlyinglast", "expiredate"}, US),
    ({"lasttradedate", "impliedvolatility", "inthemoney"}, US),
    ({"underlyingsymbol", "quotedate", "root"}, US),
    ({"bx", "ax", "exp"}, US),
    ({"putcall", "quotetimeinlong"}, replace(US, in_percent=("rate", "dividend_yield"))),
    # Cboe's JSON does not say which zone its time stamp is in. Its trades are in the exchange's.
    ({"option", "theo", "lasttradetime"}, replace(US, renames={"timestamp": "ignore"})),
    ({"indexprice", "futuresprice", "markprice"}, CRYPTO),
    ({"instrumentname", "markprice"}, CRYPTO),
    ({"instrumentname", "markiv"}, CRYPTO),
)
# OptionMetrics stores strikes times 1,000.
STRIKES_IN_THOUSANDTHS = {"strikeprice", "cpflag", "exdate"}

# US index options. All are European but OEX. The weekly and afternoon series have roots of their own.
ROOT_UNDERLYINGS = {"SPXW": "SPX", "SPXPM": "SPX", "SPXQ": "SPX", "GSPC": "SPX", "NDXP": "NDX", "RUTW": "RUT"}
ROOT_UNDERLYINGS |= {"RUTQ": "RUT", "VIXW": "VIX", "DJXW": "DJX"}
US_INDICES = {"SPX", "XSP", "NDX", "XND", "NQX", "RUT", "MRUT", "DJX", "XEO", "VIX", "MXEA", "MXEF"}
US_INDICES |= {"NANOS", "SPESG", "RUI", "RLG", "RLV", "XAU", "SOX", "OSX", "HGX", "BKX", "CBTX", "MBTX"}
EUROPEAN_INDICES = US_INDICES | {"SX5E", "OESX", "DAX", "ODAX", "UKX", "NKY", "HSI", "NIFTY", "BANKNIFTY"}
MORNING_ROOTS = {"SPX", "NDX", "RUT", "DJX", "VIX", "VIXW"}
OVERNIGHT_INDICES = {"SPX", "XSP", "VIX"}
VOLATILITY_INDICES = {"VIX", "VX", "VXN", "RVX", "SPIKE", "VSTOXX", "V2X", "OVS2"}
COINS = {"BTC", "ETH", "XBT"}
