"""What columns are called. A new vendor is a few more entries here."""

from collections.abc import Mapping
from types import MappingProxyType
from typing import NamedTuple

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
    "expiry": "expirydatetime expirationdatetime expirationtimestamp expirygroup expirationdate expirydate expiredate "
    "realexpirationdate expiration expiry exdate expdate maturitydate expirydt xprydt expires expire exp expireunix "
    "lasttradedateorcontractmonth lasttradingday lasttradingdate",
    "days": "days dte daystoexpiry daystoexpiration daystomaturity daystoexp tdays maturitydays expirydays tenordays "
    "ttmdays calendardays",
    "years": "years tyears maturityyears yearstoexpiry yearstomaturity yearstoexpiration ttmyears tenoryears "
    "expiryyears yearfraction yearfrac timetomaturityyears timetoexpiryyears",
    "months": "months maturitymonths tenormonths",
    "maturity": "maturity timetomaturity timetoexpiry timetoexpiration ttm tte tenor term tau t",
    "date": "quotedatetime quoteunixtime quotetimestamp quotetimeinlong quotedate valuationdate asofdate asof "
    "pricingdate datadate snapshotdate snapshottime biddate tradedate traddt date timestamp datetime "
    "creationtimestamp quotetime downloaddate fetchdate",
    "last_trade": "lasttradedate lasttradetime lasttradedatetime",
    "spot": "spot spotprice underlyinglast indexprice stockprice underlyingprice underlyingspot underlyingvalue "
    "underlyingclose undrlygpric activeunderlyingprice indexlevel estimateddeliveryprice currentprice s0 s",
    "forward": "forward forwardprice futuresprice futureprice fwd future f",
    "discount": "discount discountfactor df",
    "rate": "rate zerorate riskfreerate interestrate riskfree rfr rf r",
    "dividend_yield": "dividendyield divyield dividendrate yield q",
    "symbol": "contractsymbol optionsymbol instrumentname occsymbol contractname contractid contract symbol instrument "
    "description",
    "underlying": "underlyingsymbol underlyingticker ticker underlying underlyingname actsymbol tckrsymb "
    "basecurrency secid",
    "root": "root optionroot",
    "exchange": "exchange exch venue exchangename exchangesegment",
    "style": "exercisestyle style exercisetype exercise",
    "morning": "amsettlement",
}
SYNONYMS = {name: (meaning, rank) for meaning, names in _NAMES.items() for rank, name in enumerate(names.split())}

# Any other name has a meaning if its words, in any order, are exactly those of one of these phrases. Every word must be
# accounted for, so that "Bid Size" and "IV Rank" mean nothing.
PHRASES = {
    "strike": "strike, strike price, exercise price, strike value, absolute strike, implied strike, strike pillar",
    "moneyness": "moneyness, spot moneyness, forward moneyness, log moneyness, log forward moneyness, "
    "log spot moneyness, strike moneyness, relative strike, log strike, strike spot, strike forward, k s, k f, "
    "log k s, log k f",
    "delta": "delta, forward delta, spot delta, delta strike, delta pillar",
    "type": "call put, call put flag, call put type, call put indicator, type, right, side, type flag",
    "bid": "bid, bid price, bid close, bid quote, bid premium, buy price, bp, bid close price, highest bid, "
    "highest bid close, highest bid price",
    "ask": "ask, ask price, ask close, ask quote, ask premium, sell price, ap, ask close price, lowest ask, "
    "lowest ask close, lowest ask price",
    "price": "mid, mid price, mid quote, mark, mark price, price, premium, premium price, settle, settle price, "
    "daily settle price, close, close price, last, last price, last trade price, trade price, ltp",
    "vol": "implied vol, iv, mid implied vol, mid iv, mid vol, mark implied vol, mark iv, mark vol, settle vol, "
    "black vol, black implied vol, vol quote, vol value, vol",
    "bid_vol": "bid implied vol, bid iv, bid vol",
    "ask_vol": "ask implied vol, ask iv, ask vol",
    "expiry": "expiry, expiry date, expiry date time, maturity date, exercise date, expiry timestamp, expiry day",
    "days": "days, days expiry, days maturity, days time expiry, days time maturity, days left, days remaining, "
    "days tenor, days term, dte",
    "years": "years, years expiry, years maturity, years time expiry, years time maturity, years fraction, "
    "years time, years tenor, years term, years t",
    "months": "months, months expiry, months maturity, months tenor, months term",
    "maturity": "maturity, tenor, term, time expiry, time maturity, expiry tenor",
    "date": "quote date time, quote timestamp, quote time, quote t, quote date, valuation date, value date, "
    "effective date, business date, reference date, observation date, price date, as date, close date, snapshot date, "
    "snapshot timestamp, snapshot time, trade date, trade day, report date, cob date, cob, date time, date, timestamp, "
    "last updated, updated, updated time, updated date, reference, today, time",
    "last_trade": "last trade date time, last trade date, last trade time, last trade timestamp, last trade, "
    "trade time, last time",
    "spot": "spot, spot price, spot value, spot reference, spot rate, underlying spot, underlying spot price, "
    "underlying price, underlying mid, underlying mid price, underlying mark, underlying last, underlying last price, "
    "underlying last trade price, underlying value, underlying close, underlying close price, underlying ltp, "
    "index price, index value, index close, index spot",
    "forward": "forward, forward price, implied forward, implied forward price, forward spot, forward rate, "
    "atm forward, future, future price, future settle, future settle price, underlying forward, underlying future",
    "discount": "discount, discount factor, domestic discount factor, domestic discount, domestic df",
    "foreign_discount": "foreign discount factor, foreign discount, foreign df",
    "rate": "rate, interest rate, zero rate, risk free rate, risk free, risk free interest rate, domestic rate, "
    "domestic interest rate, rd",
    "dividend_yield": "dividend yield, implied dividend yield, foreign rate, foreign interest rate",
    "symbol": "symbol, instrument symbol, instrument id, security, security name, osi symbol, osi key, code, name",
    "underlying": "underlying symbol, underlying ticker, ticker symbol, ticker, underlying, underlying name, "
    "underlying code",
    "root": "root, root symbol, trade class",
    "exchange": "exchange",
    "style": "exercise style, exercise type, style",
    "morning": "settle type, settle time, settle style, am pm",
    "deliverable": "non standard, multiplier, underlying per",
    "inverse": "inverse",
    "volume": "volume, total volume, trade volume, total trade vol, contracts",
    "count": "number contracts, count contracts, total contracts, results count",
}
MEANINGS = tuple(PHRASES)
_SPELLINGS = {
    "ask": "offer ofr 卖价 卖出价 卖一价",
    "bid": "买价 买入价 买一价",
    "business": "biz",
    "call": "calls ce 认购 看涨",
    "close": "closing cls clsg 收盘价",
    "code": "代码",
    "date": "dt dates 日期 交易日期 交易日",
    "delta": "deltas δ",
    "discount": "disc",
    "dividend": "div dvd",
    "domestic": "dom",
    "expiry": "exp expiration expirations expire expires expiries expir xpry 到期日 行权日",
    "factor": "factors",
    "forward": "forwards fwd",
    "fraction": "fractions frac",
    "future": "futures fut",
    "implied": "impl imp",
    "instrument": "inst",
    "iv": "ivol ivm 隐含波动率 隐波",
    "last": "最新价",
    "log": "ln",
    "maturity": "maturities mat",
    "mid": "midpoint middle",
    "number": "num",
    "price": "prices pric prc px pr",
    "put": "puts pe 认沽 看跌",
    "rate": "rates",
    "reference": "ref",
    "settle": "settlement sett sttlm 结算价",
    "snapshot": "snap",
    "strike": "strikes strk stk 行权价 行权价格 执行价 执行价格",
    "symbol": "sym symb",
    "tenor": "tenors",
    "ticker": "tckr",
    "timestamp": "ts",
    "total": "ttl",
    "trade": "trad traded trading tradg",
    "type": "tp typ",
    "underlying": "underlier undrlyg undl und ul stock asset shares 标的",
    "updated": "update",
    "valuation": "val evaluation",
    "vol": "vols volatility volatilities vola",
    "volume": "成交量",
    "years": "year yrs yr",
}
SPELLINGS = {spelling: word for word, spellings in _SPELLINGS.items() for spelling in spellings.split()}
FILLERS = {"option", "options", "optn", "opt", "contract", "best", "top", "market", "mkt", "regular", "current"}
FILLERS |= {"latest", "level", "eod", "usd", "utc", "of", "the", "to", "in", "at", "or", "until", "long", "1", "1545"}
FILLERS |= {"this", "which", "on", "for", "00", "l1"}
# These make a described column another quantity than its first words say.
QUALIFIERS = {"size", "qty", "quantity", "change", "chg", "previous", "prev", "prior", "yesterday", "open", "opening"}
QUALIFIERS |= {
    "high",
    "low",
    "rank",
    "percentile",
    "average",
    "historical",
    "realized",
    "realised",
    "week",
    "btc",
    "eth",
}

VALUES = {"bid", "ask", "price", "vol", "bid_vol", "ask_vol"}
AXES = ("strike", "moneyness", "delta")
TIMES = ("days", "years", "months", "maturity", "expiry")
MARKET = ("spot", "forward", "discount", "foreign_discount", "rate", "dividend_yield")
# What a file with calls and puts on one row has twice.
SIDED = {*VALUES, "symbol", "last_trade", "delta", "volume"}
SIDES = {"call": "call", "c": "call", "put": "put", "p": "put"}
SIDES |= {spelling: word for spelling, word in SPELLINGS.items() if word in SIDES}


class Vendor(NamedTuple):
    """What a layout says of its source.

    Attributes:
        exchange: The name of the exchange that such files are from, or "".
        renames: The meanings of names that mean something else in other files.
        in_percent: The meanings whose numbers are in per cent, though the file does not say so.
    """

    exchange: str = ""
    renames: Mapping[str, str] = MappingProxyType({})
    in_percent: tuple[str, ...] = ()


_US, _NSE = Vendor("US"), Vendor("NSE")
COIN_VENDOR = Vendor("CRYPTO", {"underlyingprice": "forward", "interestrate": "ignore"})
# A header with all of these names is this vendor's.
SIGNATURES = (
    ({"chnginoi", "ltp"}, _NSE),
    ({"xprydt", "optntp"}, _NSE),
    ({"strikepr", "optiontyp"}, _NSE),
    ({"changeinopeninterest", "underlyingvalue"}, _NSE),
    ({"exdate", "cpflag"}, _US),
    ({"underlyinglast", "expiredate"}, _US),
    ({"lasttradedate", "impliedvolatility", "inthemoney"}, _US),
    ({"underlyingsymbol", "quotedate", "root"}, _US),
    ({"bx", "ax", "exp"}, _US),
    ({"putcall", "quotetimeinlong"}, Vendor("US", in_percent=("rate", "dividend_yield"))),
    # Cboe's JSON does not say which zone its time stamp is in. Its trades are in the exchange's.
    ({"option", "theo", "lasttradetime"}, Vendor("US", {"timestamp": "ignore"})),
    ({"indexprice", "futuresprice", "markprice"}, COIN_VENDOR),
    ({"instrumentname", "markprice"}, COIN_VENDOR),
    ({"instrumentname", "markiv"}, COIN_VENDOR),
)
# OptionMetrics stores strikes times 1,000.
STRIKES_IN_THOUSANDTHS = {"strikeprice", "cpflag", "exdate"}
