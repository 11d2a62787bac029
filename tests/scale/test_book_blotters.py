"""Books as a desk keeps them: sides, multipliers, symbols, several underlyings, and numbers in the wrong unit."""

import io

import numpy as np
import pandas as pd
import pytest

import fstjax as fst
from fstjax.cli.book import _totals
from fstjax.trades.book import reader, terms, units

TODAY, SPOT = "2011-01-24", 1291.0
KNOWN = {"SPX": reader.Today(TODAY, fst.Market(SPOT, 0.02)), "AAPL": reader.Today(TODAY, fst.Market(337.0))}
PUT = {"type": "put", "strike": 1250, "expiry": 0.5}
NOTE = {"product": "Phoenix", "dates": "6M 1Y", "coupon": "2%", "monitoring": "1Y"}
NOTE |= {"strike": 100, "autocall": 100, "coupon_barrier": 80, "knock_in": 60}
SHARES = NOTE | {"strike": "100%", "autocall": "105% 100%", "coupon_barrier": "80 %", "knock_in": 0.6}
SWAP = {"product": "Var Swap", "dates": "0 0.5 1"}
STARTING = {"style": "forward-start", "type": "call", "start": "3M", "expiry": "1Y"}


def read(*rows, known=("SPX",), **keywords):
    return reader.read_on(pd.DataFrame(rows, dtype=object), {name: KNOWN[name] for name in known}, **keywords)


def numbers(contract):
    return type(contract), fst.to_dict(contract)


@pytest.mark.parametrize(
    ("name", "buy", "sell"),
    [("L/S", "L", "S"), ("Way", "B", "S"), ("Side", "BOT", "SLD"), ("B/S", "Buy to Open", "sold"), ("Sign", 1, -1)],
)
def test_a_sale_is_a_negative_quantity(name, buy, sell):
    for sold in (7, -7):
        assert read(PUT | {name: buy, "qty": 3}, PUT | {name: sell, "qty": sold}).sizes == [3, -7]
    assert read(PUT | {name: buy}, PUT | {name: sell}).sizes == [1, -1]


def test_a_column_position_may_hold_the_side():
    assert read(PUT | {"Position": "Short", "Lots": 4, "Mult": 100}).sizes == [-400]


def test_sales_under_any_other_name_stop_the_book_unless_the_signs_show_them():
    with pytest.raises(ValueError, match=r"'Sens' may bear on the price.*is it side"):
        read(PUT | {"Sens": "B", "qty": 1}, PUT | {"Sens": "S", "qty": 1})
    assert read(PUT | {"Sens": "B", "qty": 1}, PUT | {"Sens": "S", "qty": -1}).sizes == [1, -1]


def test_a_row_on_another_underlying_has_no_price():
    trades = read(*(PUT | {"underlying": name} for name in ("AAPL", "^GSPC", "SPXW", "spx index")))
    assert "underlying is 'AAPL', but there is a fit only for 'SPX'" in trades.problems[0]
    assert trades.problems[1:] == [""] * 3
    for name in ("Symbol", "Ticker", "Stock", "Name"):
        assert "underlying is 'AAPL'" in read(PUT | {name: "AAPL"}).problems[0]
    assert read(PUT | {"Stock": 1290.5, "Name": "March put"}).problems == [""]
    assert "underlying is empty" in read(PUT, known=KNOWN).problems[0]
    with pytest.raises(ValueError, match="several currencies"):
        read(PUT | {"ccy": "USD"}, PUT | {"ccy": "EUR"})


def test_a_symbol_gives_the_terms_the_style_and_the_size():
    symbols = "AAPL  110319P00250000", "SPX110319C01300000", "AAPL US 03/19/11 C352.5 Equity"
    trades, years = read(*({"Contract": each, "qty": -2} for each in symbols), known=KNOWN), 54 / 365
    made = fst.American(fst.Put(250), years), fst.European(fst.Call(1300), years), fst.American(fst.Call(352.5), years)
    assert [numbers(terms.one(each)) for each in trades.contracts] == [*map(numbers, made)]
    assert (trades.sizes, trades.terms["underlying"]) == ([-200] * 3, [("AAPL",), ("SPX",), ("AAPL",)])


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ({"product": "Option", "type": "American Put", "strike": 9, "expiry": 1}, fst.American(fst.Put(9), 1)),
        (PUT | {"strike": "50%", "initial": 1200}, fst.European(fst.Put(600), 0.5)),
        (
            SHARES | {"initial": 1200},
            fst.Autocallable([0.5, 1], 0.02, [1.05, 1], 0.8, 0.6, 1, monitoring=[1], initial=1200),
        ),
        (SWAP | {"strike": "50%"}, fst.VarianceSwap([0, 0.5, 1], 0.25)),
        (SWAP | {"vol_strike": 50, "vega_notional": 1000}, fst.VarianceSwap([0, 0.5, 1], 0.25, 100_000)),
        (SWAP | {"strike": 0}, fst.VarianceSwap([0, 0.5, 1], 0)),
        (SWAP | {"past": "9 8", "elapsed": "73D"}, fst.VarianceSwap([0, 0.5, 1], past=[9, 8], elapsed=73 * (1 / 365))),
        (STARTING | {"strike": "105%"}, fst.ForwardStart(fst.Call(1.05), 0.25, 1)),
        ({"type": "Cash", "underlying": "USD", "qty": -5}, fst.Payment(1, 0)),
        (PUT | {"expiry": None, "dates": "7 Apr 2011"}, fst.Bermudan(fst.Put(1250), [0.2])),
    ],
)
def test_a_row_is_read_in_the_units_of_its_contract(row, expected):
    trades = read(row)
    assert trades.problems == [""]
    assert numbers(terms.one(trades.contracts[0])) == numbers(expected)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (NOTE | {"initial": 1291.29}, "strike 100 is a share of the initial fixing.*per cent"),
        (NOTE | {"coupon": 2}, "likely in per cent: write 2%"),
        (SHARES, "in per cent.*column initial"),
        (SWAP | {"strike": 20}, "likely in vol points"),
        (STARTING | {"strike": 100}, "likely in per cent"),
        ({"style": "cliquet", "dates": "0 1", "local_cap": 5}, "write 5%"),
        (PUT | {"side": "buy", "qty": -1}, "long or short"),
        (PUT | {"side": None, "qty": 1}, "side is empty"),
        (PUT | {"multiplier": None}, "multiplier is empty"),
        (PUT | {"symbol": "SPX110319C01250000"}, "payoff is not that of the symbol"),
        ({"symbol": "SPX1110319C01250000"}, "underlying is 'SPX1'"),
        ({"type": None, "strike": 1, "expiry": 1, "symbol": "SPX 1250 put"}, "not an option's"),
        ({"type": "future", "expiry": 1}, "needs its multiplier"),
        ({"type": "put", "style": "stock"}, "no effect"),
        ({"type": "cash", "underlying": "SPX", "qty": 5}, "may mean its shares"),
        (PUT | {"symbol": "AAPL Mar 250 put"}, "underlying is 'AAPL'"),
        ({"style": "cliquet", "dates": "0 1", "initial": 1200}, "initial cell has no effect"),
    ],
)
def test_a_number_that_no_such_trade_has_is_an_error(row, words):
    assert pd.Series(read(row).problems).str.contains(words).all()


@pytest.mark.parametrize(
    ("row", "price", "words"),
    [
        (NOTE, 1, "likely in per cent"),
        (NOTE | {"strike": 1, "autocall": 1, "coupon_barrier": 0.8, "knock_in": 0.6}, 1, "likely shares"),
        (NOTE | {"strike": 1291, "autocall": 1291, "coupon_barrier": 1000}, 1, "different units"),
        (SHARES | {"initial": 100}, 1, "not the initial fixing"),
        (SHARES | {"initial": 2400}, 1, ""),
        (PUT | {"knock": "out", "lower": 80}, 1, "lower 80 is a price"),
        (PUT | {"strike": 400}, 1, ""),
        (SWAP | {"strike": 0.2}, 0.035 - 0.2, "likely a vol"),
        (SWAP | {"strike": "4%"}, 0.035 - 0.0016, "likely a variance"),
        (SWAP | {"strike": 0.2}, 0.25 - 0.2, ""),
    ],
)
def test_a_level_far_from_the_market_is_doubted(row, price, words):
    trades = read(row)
    doubt = units.doubt(trades.contracts[0], trades.spots[0], price)
    assert (words in doubt, bool(doubt)) == (True, bool(words))


def test_stock_futures_and_cash_have_their_values():
    text = """underlying,type,strike,expiry,B/S,qty,multiplier
    SPX,stock,,,S,10,
    SPX,future,1250,0.5,B,2,50
    SPX,future,,0.5,B,2,50
    ,cash,,,,5000,"""
    book, market = pd.read_csv(io.StringIO(text)), fst.Market(SPOT, 0.05, 0.01)
    table = fst.price_book(book, fst.BlackScholes(0.2), market, greeks=False, underlying="SPX")
    assert list(table["value"]) == pytest.approx([-10 * SPOT, 100 * (SPOT * np.exp(0.02) - 1250), 0, 5000], abs=1e-3)


def test_each_underlying_has_its_own_fixings():
    asian = {"style": "asian", "type": "call", "strike": 300, "dates": "2011-01-20 2011-06-20"}
    rows = [asian | {"underlying": name} for name in KNOWN]
    long = pd.DataFrame({"date": "2011-01-20", "ticker": ["AAPL", "SPX"], "close": [332.0, 1280.0]})
    wide = pd.DataFrame({"date": ["2011-01-20"], "AAPL": 332.0, "^GSPC": 1280.0})
    for fixings in (long, wide, {"AAPL": {"2011-01-20": 332.0}, "SPX": {"2011-01-20": 1280.0}}):
        trades = read(*rows, known=KNOWN, fixings=fixings)
        assert [dict(each.schedule)["past"] for each in trades.contracts] == [(1280,), (332,)]
    with pytest.raises(ValueError, match="no spots of SPX"):
        read(*rows, known=KNOWN, fixings={"2011-01-20": 1280.0})


def test_a_term_sheet_book_with_no_rows_says_so():
    with pytest.raises(ValueError, match="header but no options"):
        reader.read(pd.DataFrame(columns=["style", *list(NOTE)[1:]]))


def test_a_total_names_the_lines_that_it_leaves_out():
    table = pd.DataFrame({"line": [2, 3], "status": "doubtful", "quantity": 2.0, "value": 1.0, "delta": [0.5, np.nan]})
    assert _totals(table) == ({"value": 2.0, "delta": 1.0}, {"delta": [3]})


def test_numpy_flags_and_a_lone_factor_are_taken():
    assert fst.Autocallable([1], 0, 1, 1, 1, 1, monitoring=None, memory=np.True_).memory is True
    assert len(fst.Sum(fst.BlackScholes(0.2)).models) == 1
