"""The known market, nested as brokers' and vendors' APIs nest it."""

import json

import numpy as np
import pandas as pd
import pytest
from known_market import MARKET, SPOT, assert_true_market, options, plain, read, says, straddles

from fstjax.calibration.quotes import QuoteError

CLOSE = int(pd.Timestamp("2024-03-14 20:00Z").timestamp())
ROWS = list(options().itertuples())


def grouped(rows, key, value):
    groups = {}
    for o in rows:
        groups.setdefault(key(o), []).append(o)
    return {name: value(group) for name, group in groups.items()}


def schwab(**changes):
    def record(o):
        return {
            "putCall": o.type.upper(),
            "symbol": f"SPXW  {o.occ[4:]}",
            "description": f"SPXW {o.expiry:%m/%d/%Y} {o.strike:.2f} {o.type[0].upper()}",
            "bid": o.bid,
            "ask": o.ask,
            "bidSize": 7,
            "last": 0,
            "closePrice": 1.0,
            "tradeDate": None,
            "tradeTimeInLong": 0,
            "quoteTimeInLong": 1000 * CLOSE,
            "volatility": -999.0 if o.Index % 3 else 100 * o.vol,
            "theoreticalVolatility": 29.0,
            "delta": "NaN",
            "optionDeliverablesList": [{"symbol": "$SPX", "deliverableUnits": 100}],
            "strikePrice": o.strike,
            "expirationDate": f"{o.expiry:%F}T20:00:00.000+00:00" if o.days < 200 else f"{o.expiry:%F}T21:00:00Z",
            "daysToExpiration": o.days,
            "lastTradingDay": int(1000 * o.expiry.timestamp()),
            "multiplier": 100,
            "settlementType": "P",
            "nonStandard": False,
        }

    def side(name):
        rows = [o for o in ROWS if o.type == name]
        return grouped(rows, lambda o: f"{o.expiry:%F}:{o.days}", lambda g: {str(o.strike): [record(o)] for o in g})

    top = {"symbol": "$SPX", "underlying": {"symbol": "$SPX", "bid": 1990, "ask": 2010, "last": SPOT}}
    top |= {"interestRate": 4.0, "underlyingPrice": SPOT, "volatility": 29, "daysToExpiration": 0, "dividendYield": -1}
    return top | {"numberOfContracts": 78, "callExpDateMap": side("call"), "putExpDateMap": side("put")} | changes


def yahoo():
    def record(o):
        fields = {"strike": o.strike, "bid": o.bid, "ask": o.ask, "lastTradeDate": CLOSE - 86400 * (o.Index % 9)}
        return {"contractSymbol": o.occ} | {name: {"raw": value, "fmt": "x"} for name, value in fields.items()}

    quote = {"symbol": "^SPX", "regularMarketPrice": SPOT, "regularMarketTime": CLOSE, "bid": 1.0, "ask": 2.0}
    quote |= {"dividendRate": 0.96, "dividendYield": 0.44, "dividendDate": 1700000000, "forwardPE": 20.0}
    pairs = [{"strike": c.strike, "call": record(c), "put": record(p)} for c, p in straddles()]
    return {"optionChain": {"result": [{"quote": quote, "options": [{"straddles": pairs}]}], "error": None}}


def cboe():
    stamp = "2024-03-14T16:00:00"
    rows = [
        {"option": o.occ, "bid": o.bid, "ask": o.ask, "iv": o.vol, "theo": o.price, "last_trade_time": stamp}
        for o in ROWS
    ]
    return {"timestamp": "2024-03-15 02:10:00", "data": {"options": rows, "symbol": "^SPX", "current_price": SPOT}}


def polygon():
    return {
        "results": [
            {
                "day": {"close": 1.0, "last_updated": 10**9 * (CLOSE - 86400 * o.Index)},
                "details": {"contract_type": o.type, "exercise_style": "european", "expiration_date": f"{o.expiry:%F}"}
                | {"strike_price": o.strike, "shares_per_contract": 100, "ticker": f"O:{o.occ}"},
                "greeks": {"delta": 0.5},
                "implied_volatility": o.vol,
                "last_quote": {"ask": o.ask, "bid": o.bid, "last_updated": 10**9 * CLOSE},
                "last_trade": {"price": 1.0, "sip_timestamp": 10**18},
                "underlying_asset": {"price": SPOT, "ticker": "I:SPX", "last_updated": 10**18},
            }
            for o in ROWS
        ]
    }


def tradier():
    rows = [
        {"symbol": o.occ, "type": "option", "bid": o.bid, "ask": o.ask, "underlying": "SPX", "strike": o.strike}
        | {"greeks": {"mid_iv": o.vol, "updated_at": "2024-03-13 20:00:00"}, "trade_date": 0, "bid_date": 1000 * CLOSE}
        | {"expiration_date": f"{o.expiry:%F}", "option_type": o.type, "root_symbol": "SPXW"}
        for o in ROWS
    ]
    return {"options": {"option": rows}}


def alpaca():
    def snapshot(o):
        quote = {"ap": o.ask, "as": 5, "bp": o.bid, "bs": 5, "c": "A", "t": "2024-03-14T20:00:00.123456789Z"}
        trade = {"c": "I", "p": 1.0, "t": "2024-03-01T15:00:00Z"}
        return {"dailyBar": {"c": 1.0, "t": "2024-03-01T05:00:00Z"}, "latestQuote": quote, "latestTrade": trade}

    return {"next_page_token": None, "snapshots": {o.occ: snapshot(o) for o in ROWS}}


def nse():
    def leg(o):
        fields = {"strikePrice": o.strike, "expiryDate": f"{o.expiry:%d-%b-%Y}", "underlying": "NIFTY", "pChange": 1.0}
        return fields | {"changeinOpenInterest": 0, "bidprice": o.bid, "askPrice": o.ask, "underlyingValue": SPOT}

    rows = [{"strikePrice": c.strike, "CE": leg(c), "PE": leg(p)} for c, p in straddles()]
    records = {"data": rows, "timestamp": "14-Mar-2024 15:30:00", "underlyingValue": SPOT}
    return {"records": records, "filtered": {"data": rows[:13], "CE": {"totOI": 5, "totVol": 6}}}


def upstox():
    def leg(o):
        return {"market_data": {"ltp": 1, "bid_price": o.bid, "ask_price": o.ask}, "option_greeks": {"iv": 100 * o.vol}}

    rows = [
        {"expiry": f"{c.expiry:%F}", "strike_price": c.strike, "underlying_spot_price": SPOT}
        | {"call_options": leg(c), "put_options": leg(p)}
        for c, p in straddles()
    ]
    return {"date": "2024-03-14", "data": rows}


def by_keys():
    def by_strike(rows):
        sides = lambda pair: {o.type[0] + "e": {"top_bid_price": o.bid, "top_ask_price": o.ask} for o in pair}  # noqa: E731
        return grouped(rows, lambda o: f"{o.strike:f}", sides)

    return {"as_of": "2024-03-14", "last_price": SPOT, "oc": grouped(ROWS, lambda o: f"{o.expiry:%F}", by_strike)}


def by_id():
    return {"chain": {f"id-{k}x": row for k, row in enumerate(json.loads(text().to_json(orient="records")))}}


def nasdaq():
    rows = []
    for c, p in straddles():
        if c.strike == 1700:
            rows.append({"expirygroup": f"{c.expiry:%B %d, %Y}", "expiryDate": None, "c_Bid": None, "strike": None})
        rows.append(
            {"expirygroup": "", "expiryDate": f"{c.expiry:%b %d}", "strike": f"{c.strike:,.2f}"}
            | {"c_Bid": str(c.bid), "c_Ask": str(c.ask), "c_Last": "--", "p_Bid": str(p.bid), "p_Ask": str(p.ask)}
        )
    return {"data": {"asOf": "Mar 14, 2024", "table": {"headers": {"c_Bid": "Bid", "strike": "Strike"}, "rows": rows}}}


def text():
    return plain().astype({"date": str, "expiry": str})


DOCUMENTS = {
    **{make.__name__: make for make in (schwab, yahoo, cboe, polygon, tradier, alpaca, nse, upstox, nasdaq)},
    "by keys": by_keys,
    "by id": by_id,
    "lists": lambda: {"s": "ok"} | text().to_dict("list"),
    "in a code fence": lambda: f"// saved by hand\n```json\n{json.dumps(polygon())}\n```\n",
    **{o: lambda o=o: text().to_json(orient=o, double_precision=15) for o in ("columns", "index", "split", "table")},
}


@pytest.mark.parametrize("name", DOCUMENTS)
def test_every_nesting_gives_the_same_surface(name):
    surface = read(DOCUMENTS[name](), "reply.json")
    assert_true_market(surface)
    assert (str(surface.date), surface.style, surface.warnings) == ("2024-03-14", "european", ())


def test_keys_tell_underlyings_apart():
    rows = json.loads(text().to_json(orient="records", double_precision=15))
    document = {"ABC": {"spot": 5.0, "options": rows[:10]}, "DEF": {"options": rows}}
    with pytest.raises(QuoteError, match=r"'ABC', 'DEF'.*--underlying"):
        read(document)
    assert_true_market(read(document, underlying="DEF"))


def test_unknown_names_can_be_mapped_at_any_depth():
    def expiry(rows):
        return {"Tag": f"{rows[0].expiry:%F}", "rows": [{"Basis": o.strike, "Wert": o.vol} for o in rows[::2]]}

    document = {"result": list(grouped(ROWS, lambda o: o.days, expiry).values())}
    columns = {"Tag": "expiry", "Basis": "strike", "Wert": "vol"}
    assert_true_market(read(document, columns=columns, date="2024-03-14", **MARKET))
    with pytest.raises(QuoteError, match=r"no strike column.*'Basis'"):
        read(document)


def test_the_file_s_count_of_options_is_checked():
    assert "has 90 options, but 78" in read(schwab(numberOfContracts=90)).warnings[0]
    with pytest.raises(QuoteError, match="has 900 options, but 78"):
        read(schwab(numberOfContracts=900))


def test_a_vendor_s_rate_gives_way_to_the_prices():
    surface = read(schwab(interestRate=0.1))
    assert_true_market(surface)
    assert says(surface, "Warning: The file's interest rate, 0.10%, disagrees")


def test_morning_settlement_overrides_a_nominal_closing_time():
    surface = read(json.dumps(schwab()).replace('"settlementType": "P"', '"settlementType": "A"'))
    np.testing.assert_allclose(365 * surface.expiries["maturity"], np.array([36, 99, 281]) - 6.5 / 24)
