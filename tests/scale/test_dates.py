"""Dates as years: by themselves, and by the clock of a fit."""

import datetime as dt
import json
import subprocess
import sys
from pathlib import Path

import known_market
import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import fstjax as fst
from fstjax.calibration import Fit, calibrate, read_quotes
from fstjax.cli import _application
from fstjax.io.clock import Clock
from fstjax.trades.book import reader

DATA = Path(__file__).parents[1] / "data"
DAYS = ["2024-02-29", "2025-01-01"]


@pytest.mark.parametrize(
    "dates",
    [
        DAYS,
        [dt.date(2024, 2, 29), dt.datetime(2025, 1, 1)],
        [np.datetime64("2024-02-29", "ns"), pd.Timestamp("2025-01-01")],
        np.array(DAYS),
        np.array(DAYS, "datetime64[D]"),
        pd.to_datetime(DAYS).as_unit("ns"),
        pd.Series(pd.to_datetime(DAYS)),
        pd.Series(DAYS),
    ],
)
@pytest.mark.parametrize("today", ["2024-01-01", dt.date(2024, 1, 1), np.datetime64("2024-01-01T00:00")])
def test_years_are_actual_365(dates, today):
    assert fst.years(dates, today).tolist() == [59 / 365, 366 / 365]


def test_years_count_hours_and_zones_and_refuse_what_is_no_date():
    assert fst.years("2024-01-01T06:00", "2024-01-02") == -0.75 / 365
    spring = pd.Series(pd.to_datetime(["2024-03-09 16:00", "2024-03-10 16:00"]).tz_localize("America/New_York"))
    assert fst.years(spring, spring[0]).tolist() == fst.years(spring, "2024-03-09T21:00Z").tolist() == [0, 23 / 8760]
    with pytest.raises(ValueError, match="has a time zone"):
        fst.years(spring, "2024-03-09")
    for bad in (0.5, "03/04/2025", None, pd.NaT, np.array(["NaT"], "datetime64[D]")):
        with pytest.raises(ValueError, match="dates must hold dates"):
            fst.years(bad, "2024-01-01")


def test_years_need_no_pandas():
    code = "import sys, fstjax; print(fstjax.years('2025-03-15', '2025-01-01'), 'pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "0.2 False\n"


@pytest.fixture(scope="module")
def coin():
    """Quoted at 17:36 UTC, so that the next morning's expiry has 0.6 days left."""
    return calibrate(fst.BlackScholes, read_quotes(DATA / "quotes" / "deribit_midnight.csv", date="2024-03-01 17:36"))


def test_a_dated_book_and_the_command_give_the_fits_own_price(coin, tmp_path, caplog):
    quote = coin.quotes.query("is_call").iloc[0]
    assert quote["maturity"] == pytest.approx(0.6 / 365)
    book = pd.DataFrame({"payoff": ["call"], "strike": quote["strike"], "expiry": "2024-03-02", "paid": 3})
    table = fst.price_book(book, coin.model, coin.market, date=coin.clock, greeks=False)
    assert table["price"].item() == pytest.approx(quote["model_price"])
    assert table.attrs["unread_columns"] == ["paid"]
    assert "play no part in the prices: 'paid'" in caplog.text
    assert "fit.clock" not in caplog.text
    fst.price_book(book, coin.model, coin.market, date=coin.source["date"], greeks=False)
    assert "Pass date=fit.clock" in caplog.text

    coin.save(tmp_path / "fit.json")
    book.to_csv(tmp_path / "book.csv", index=False)
    strip = ["--payoff", "call", "--strike", str(quote["strike"]), "--maturity", "2024-03-02"]
    for flags in (["--book", str(tmp_path / "book.csv")], strip, [*strip, "--date", "2024-03-01"]):
        words = ["price", "--fit", str(tmp_path / "fit.json"), "--no-greeks", "--json", *flags]
        (row,) = json.loads(CliRunner().invoke(_application(), words).stdout)["results"]
        assert row["price"] == pytest.approx(quote["model_price"])


@pytest.mark.parametrize(
    ("cell", "days"),
    [
        ("2024-03-01 2024-03-02 2024-03-05", [0, 0.6, 3.6]),
        ("2024-03-02T20:00 2024-03-03T09:00+01:00", [1.1, 1.6]),
        ("1d:2024-03-04:1d", [0.6, 1.6, 2.6]),
        ("2024-03-31:2024-05-31:1m", [29.6, 59.6, 90.6]),
        ("1d:2d:1d", [1, 2]),
    ],
)
def test_every_date_of_a_row_follows_the_clock(coin, cell, days):
    rows = {"style": ["bermudan", "asian", "european"], "dates": [cell, cell, None], "maturity": [None, None, 1]}
    barrier = {"knock": [None, None, "out"], "lower": [None, None, 1], "monitoring": [None, None, cell]}
    trades = reader.read(pd.DataFrame({"payoff": "put", "strike": 2, **rows, **barrier}), date=coin.clock)
    for contract, name in zip(trades.contracts, ("dates", "fixings", "monitoring"), strict=True):
        np.testing.assert_allclose(365 * np.array(dict(contract.schedule)[name]), days)


def test_a_clock_moves_to_another_day(coin):
    later = coin.clock.at(dt.date(2024, 3, 4))
    assert coin.clock.until(later) == 3 / 365
    np.testing.assert_allclose(365 * fst.years(["2024-03-02", "2024-03-29", "2024-04-01"], later), [-2.4, 24.6, 27.6])


def us_chain(roots, listed):
    """On Thursday 14 March 2024 at 14:00. `listed` is the days from each Friday to the date in the symbols."""
    options = known_market.options()
    dated = (options["expiry"] + pd.Timedelta(days=listed)).dt.strftime("%y%m%d") + options["occ"].str[10:]
    table = pd.concat(options[["bid", "ask"]].assign(symbol=root + dated) for root in roots)
    return read_quotes(table.reset_index(drop=True), date="2024-03-14 14:00")


def test_morning_series_and_saturday_listings():
    morning, close, other = 36 - 4.5 / 24, 36 + 2 / 24, 40 + 2 / 24
    both, old = us_chain(["SPX", "SPXW"], 0), us_chain(["SPX"], 1)
    dates = ["2024-04-19", "2024-04-19T09:30", "2024-04-23"]
    np.testing.assert_allclose(365 * fst.years(dates, both.clock), [close, morning, other])
    assert len(both.select("2024-04-19", dt.date(2024, 4, 19)).expiries) == 2
    dates = ["2024-04-19", "2024-04-20", "2024-04-23"]
    np.testing.assert_allclose(365 * fst.years(dates, old.clock), [morning, morning, other])

    for surface, days in ((both, ["2024-04-19", "2024-04-23"]), (old, dates[:2])):
        saved = {"source": {"date": "2024-03-14"}, "assumptions": surface.assumptions}
        inferred = Clock.of_fit(saved | {"expiries": surface.expiries.to_dict("records")})
        np.testing.assert_allclose(fst.years(days, inferred), fst.years(days, surface.clock))


def test_a_fit_of_format_1_has_its_clock_from_its_maturities():
    clock = Fit.load(DATA / "fit_v1_coin.json").clock
    np.testing.assert_allclose(365 * fst.years(["2024-03-02", "2024-03-05"], clock), [0.6, 3.6])


def test_tenors_stand_for_no_date():
    vols = pd.DataFrame({"strike": [90, 100, 110], "1M": 0.2, "3M": 0.2, "1Y": 0.2})
    assert fst.years("2025-04-02", read_quotes(vols, spot=100, date="2025-01-01").clock) == 91 / 365
    alone = read_quotes(pd.DataFrame({"strike": [90, 100, 110], "iv": 0.2}), spot=100, expiry="3m")
    assert alone.expiries["maturity"].tolist() == [0.25]
