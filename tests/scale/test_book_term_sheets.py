import io
import json

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import fstjax as fst
from fstjax.cli import _application
from fstjax.trades.book import reader, terms

MODEL, MARKET = fst.BlackScholes(0.2), fst.Market(100, 0.05)
QUARTERS = np.arange(1, 5) / 4
NOTE = fst.Autocallable(QUARTERS, 0.02, [105, 103, 100, 95], 80, 70, 100, monitoring=[1], memory=True, owed=1)
ROWS = [
    ({"style": "european", "payoff": "put", "strike": 90, "maturity": 1}, fst.European(fst.Put(90), 1)),
    (
        {"style": "Asian", "payoff": "call", "strike": 100, "fixings": "3M:1Y:3M", "past": "98 103.5"},
        fst.Asian(fst.Call(100), QUARTERS, [98, 103.5]),
    ),
    ({"style": "lookback", "payoff": "put", "strike": 95, "fixings": "3M:1Y:3M"}, fst.Lookback(fst.Put(95), QUARTERS)),
    (
        {"style": "floating lookback", "payoff": "put", "fixings": "0.5 1", "extreme": 104},
        fst.FloatingLookback("put", [0.5, 1], 104),
    ),
    (
        {"style": "forward-start", "payoff": "call", "strike": 1.05, "start": "6M", "maturity": "1Y"},
        fst.ForwardStart(fst.Call(1.05), 0.5, 1),
    ),
    (
        {"style": "cliquet", "fixings": "0 0.5 1", "local cap": "5%", "global floor": 0, "notional": 100},
        fst.Cliquet([0, 0.5, 1], None, 0.05, 0, None, 100),
    ),
    ({"style": "variance_swap", "fixings": "0 0.5 1", "strike": 0.03}, fst.VarianceSwap([0, 0.5, 1], 0.03)),
    (
        {"style": "swing", "payoff": "put", "strike": 100, "fixings": "3M:1Y:3M", "rights": 2},
        fst.Swing(fst.Put(100), QUARTERS, 2),
    ),
    (
        {"style": "autocallable", "fixings": "3M:1Y:3M", "coupon": "2%", "autocall": "105 103 100 95", "strike": 100}
        | {"coupon_barrier": 80, "knock-in": 70, "monitoring": "1Y", "memory": "yes", "owed": 1},
        NOTE,
    ),
]


def book(*rows):
    return pd.read_csv(io.StringIO(pd.DataFrame(rows).to_csv(index=False)), dtype=str)


def test_each_row_is_read_as_its_contract():
    trades = reader.read(book(*(row for row, _ in ROWS)))
    assert not any(trades.problems)
    assert [fst.to_dict(terms.one(read)) for read in trades.contracts] == [fst.to_dict(made) for _, made in ROWS]


def test_a_mixed_book_is_priced():
    rows = [ROWS[k] for k in (0, 1, 5, 6, 8)]
    table = fst.price_book(book(*(row for row, _ in rows)), MODEL, MARKET, greeks=False)
    assert list(table["status"]) == ["ok"] * len(rows)
    assert list(table["price"]) == pytest.approx([float(fst.price(made, MODEL, MARKET)) for _, made in rows], abs=1e-5)


@pytest.mark.parametrize(
    ("row", "words"),
    [
        (ROWS[0][0] | {"notional": 5}, "notional cell has no effect"),
        (ROWS[1][0] | {"lower": 80}, "lower cell has no effect with the style asian"),
        (ROWS[1][0] | {"past": "4,500 4,600"}, "comma"),
        (ROWS[1][0] | {"maturity": 2}, "Make them the same"),
        (ROWS[5][0] | {"local floor": "6%"}, "local_floor must be no higher"),
        (ROWS[7][0] | {"rights": None}, "needs the column rights"),
        (ROWS[8][0] | {"autocall": "105 100"}, "one for each of the 4 dates"),
        ({name: cell for name, cell in ROWS[8][0].items() if name != "knock-in"}, "needs the column knock_in"),
    ],
)
def test_a_bad_row_says_why(row, words):
    assert words in reader.read(book(row, ROWS[2][0])).problems[0]


def test_a_column_that_may_be_a_term_is_not_passed_over():
    with pytest.raises(ValueError, match="may bear on the price"):
        reader.read(book(ROWS[5][0] | {"floor": -0.02}))


def test_a_book_with_no_term_sheet_keeps_its_own_columns():
    trades = reader.read(book(ROWS[0][0] | {"start": "last May", "coupon": "none of ours"}))
    assert trades.problems == [""]
    assert [name for name, _ in trades.carried] == ["start", "coupon"]


def test_the_command_prices_a_note():
    flags = ["--model", "black-scholes", "-p", "sigma=0.2", "--spot", "100", "--rate", "0.05", "--no-greeks"]
    words = ["price", *flags, "--option", fst.to_json(NOTE)]
    (row,) = json.loads(CliRunner().invoke(_application(), [*words, "--json"]).stdout)["results"]
    assert row["price"] == pytest.approx(float(fst.price(NOTE, MODEL, MARKET)))
    assert row["fair_coupon"] == pytest.approx(float(fst.fair_coupon(NOTE, MODEL, MARKET)))
    assert sum(row["end_probabilities"]) == pytest.approx(1)
    assert "chance of ending" in CliRunner().invoke(_application(), words).stdout
