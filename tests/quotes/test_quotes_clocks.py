"""When quotes were taken and when options end, on each exchange's own clock."""

import datetime as dt
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from known_market import read, says

import fstjax as fst
from fstjax.calibration.quotes import QuoteError, read_quotes
from fstjax.io.calendars import trading_calendar
from fstjax.io.clock import Clock
from fstjax.io.listings import EXCHANGES, PRODUCTS


def surface_of(now, expiries, named="expiry", keywords=None, **columns):
    """Of vols, which are quick to read. A list in `columns` has an entry for each expiry."""
    rows = pd.DataFrame({named: np.atleast_1d(expiries), "timestamp": now, **columns})
    table = rows.merge(pd.DataFrame({"strike": [95, 105], "iv": 0.2}), how="cross")
    return read_quotes(table, spot=100, **(keywords or {}))


def hours(*arguments, **keywords):
    return (8760 * surface_of(*arguments, **keywords).expiries["maturity"]).round(6).tolist()


@pytest.mark.parametrize(
    ("columns", "now", "expiry", "expected"),
    [
        ({"underlying": "SX5E Index"}, "2024-04-18 17:00", "2024-04-19", 19),
        ({"underlying": "EURO STOXX 50"}, "2024-04-18T15:00:00Z", "2024-04-19", 19),
        ({"underlying": "^STOXX50E"}, 1713452400000, "19.04.2024", 19),
        ({"underlying": "OESX"}, "2024-04-18 17:00", "2024-04-19T23:59:59", 19),
        ({"underlying": "OESX"}, "2024-04-18 21:00", "2024-04-19", 18.5),
        ({"root": "OESX"}, "2024-04-18", "2024-04-19", 18.5),
        ({"underlying": "OEXP"}, "2024-04-18 17:00", "2024-04-19", 24.5),
        ({"underlying": "ODAX"}, "2024-04-18 17:00", "2024-04-19", 20),
        ({"underlying": "UKX"}, "2024-04-18 16:00", "2024-04-19", 18.25),
        ({"underlying": "NIFTY 50"}, 1713933000, "2024-04-25", 29.5),
        ({"underlying": "NIFTY"}, "1.71393330e+18", "2024-04-25", round(29.5 - 5 / 60, 6)),
        ({"underlying": "NSE:BANKNIFTY"}, "2024-04-24 10:00 IST", 1713983400, 29.5),  # midnight in India
        ({"underlying": "RELIANCE", "exchange": "NFO"}, "2024-04-24 10:00", "2024-04-25", 29.5),
        ({"underlying": "NIFTY"}, "2031-04-23 10:00", "2031-04-24", 29.5),  # beyond the holidays on record
        ({"underlying": "NKY"}, "2024-04-11 20:00", "2024-04-12", 13),  # the night session
        ({"underlying": "N225"}, "2024-04-10 15:00", "2024-04-11", 42),  # the last trading day
        ({"underlying": "HSI"}, "2024-04-26T02:00:00Z", "2024-04-29", 78),
        ({"underlying": "BTC"}, "2024-04-20 02:00", "2024-04-21", 30),
        ({"root": "RUI"}, "2024-04-18 16:00", "2024-04-19", 17.5),
        ({"underlying": "$SOX"}, "2024-04-18 16:00", "2024-04-19", 17.5),
        ({"underlying": "VIX"}, "2024-04-16 16:00", "2024-04-17", 17.5),
        ({"underlying": "SPX"}, "2024-04-18 16:00", "2024-04-19", 24),
        ({"root": "SPX"}, "2024-04-22 16:00", "2024-04-23", 24),  # no series settles on a Tuesday morning
        ({"root": "SPX"}, "2014-04-16 16:00", "2014-04-19", 17.5),  # the Saturday after Good Friday
        # Early closes, holidays and daylight saving.
        ({"underlying": "SPY"}, "2024-11-29 10:00", "2024-11-29", 3),
        ({"root": "SPXW"}, "2024-07-02 16:00", "2024-07-03", 21),
        ({"root": "SPXW"}, "2024-12-24 10:00", "2024-12-24T21:00:00Z", 3),
        ({"root": "SPXW"}, "2024-11-29", "2024-12-02", 75),
        ({"root": "SPXW"}, "2024-11-29 15:00", "2024-12-02", 75),
        ({"underlying": "XYZ", "exchange": "CBOE"}, "2024-05-27 11:00", "2024-05-28", 96),
        ({"root": "SPXW"}, "2024-03-08 16:00", "2024-03-11", 71),
        ({"root": "SPXW"}, "2024-11-01 16:00", "2024-11-04", 73),
        ({"root": "SPXW"}, "2024-10-01 16:00", "2025-01-02", 93 * 24 + 1),
        ({"root": "SPXW"}, "2024-04-01 16:00", "2025-01-02", 276 * 24),
        ({"root": "OESX"}, "2024-03-28 12:00", "2024-04-05", 191),
        # Cboe's global trading hours.
        ({"root": "SPXW"}, "2014-06-10 07:00", "2014-06-13", 96),
        ({"root": "SPXW"}, "2019-06-10 21:00", "2019-06-11", 24),
        ({"root": "SPXW"}, "2019-06-11 01:00", "2019-06-11", 24),
        ({"root": "SPXW"}, "2019-06-11 07:00", "2019-06-11", 9),
        ({"root": "SPXW"}, "2022-06-12 21:00", "2022-06-13", 19),
        ({"root": "SPXW"}, "2022-06-10 21:00", "2022-06-13", 72),
        ({"root": "NDXP"}, "2022-06-13 21:00", "2022-06-14", 24),
    ],
    ids=str,
)
def test_hours_to_expiry(columns, now, expiry, expected):
    assert hours(now, expiry, **columns) == [expected]


def test_a_last_trading_day_is_not_a_morning_expiry():
    named, now = "lastTradeDateOrContractMonth", "2025-04-15 16:00"
    # Good Friday brings the settlement forward to the Thursday.
    assert hours(now, [20250416, 20250416, 20250515], named, tradingClass=["SPX", "SPXW", "SPX"]) == [24, 41.5, 737.5]
    assert hours(now, 20250422, named, symbol="VIX") == [185.5]
    assert hours(now, [20250416, 20250516], named, tradingClass="SPX") == [41.5, 737.5]
    assert hours(now, 20250515, tradingClass="SPX") == [737.5]
    assert "may be the last trading day" in surface_of(now, 20250515, named, symbol="SPX").warnings[0]


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({"exchange": "eurex"}, 25.5),
        ({"exchange": "xpar", "expiry_time": "16:00"}, 24),
        ({"exchange": "XETR", "expiry_time": dt.time(13)}, 21),
        ({"exchange": "Eurex", "expiry_time": "10:00 America/New_York"}, 24),
        ({"exchange": "London", "expiry_time": "open"}, 17),
        ({"expiry_time": "10:00"}, 24),
    ],
    ids=str,
)
def test_exchange_and_expiry_time(keywords, expected):
    assert hours("2024-04-18T14:00:00Z", "2024-04-19", keywords=keywords, underlying="XYZ") == [expected]


def test_another_calendar_keeps_the_product_s_hour():
    assert hours("2024-04-18 17:00", "2024-04-19", keywords={"exchange": "XETR"}, underlying="OESX") == [19]


def test_expiry_time_leaves_a_morning_series_beside_the_others():
    asked = {"keywords": {"expiry_time": "16:15"}}
    assert hours("2024-04-18 16:00", 2 * ["2024-04-19"], root=["SPX", "SPXW"], **asked) == [17.5, 24.25]
    assert hours("2024-04-18 16:00", "2024-04-19", root="SPX", **asked) == [24.25]


@pytest.mark.parametrize(
    ("expiry", "keywords", "message"),
    [
        ("2024-04-19", {"exchange": "Atlantis"}, "--exchange.*EUREX.*Atlantis"),
        ("2024-04-19", {"expiry_time": "25:00"}, "--expiry-time.*time of day"),
        ("2024-04-19", {"expiry_time": 12}, "--expiry-time.*time of day"),
        ("3M", {"expiry_time": "12:00"}, "--expiry-time.*needs dates"),
    ],
)
def test_bad_keywords(expiry, keywords, message):
    with pytest.raises(QuoteError, match=message):
        surface_of("2024-04-18 10:00", expiry, keywords=keywords)


def test_what_was_assumed_is_said_and_an_unknown_exchange_is_warned_of_where_it_matters():
    known = surface_of("2024-04-18 17:00", "2024-04-19", underlying="OESX")
    assert says(known, "taken to be EUREX")
    assert says(known, "expire at 12:00 Berlin time")
    assert known.warnings == ()
    for now, expiry, warns in [
        ("2024-04-18 11:00", "2024-04-19", True),
        ("2024-04-18 11:00", "2024-04-26", False),
        ("2024-04-18T17:00+02:00", "2024-04-26", True),
        ("2024-04-18T17:00+02:00", "2024-09-20", False),
    ]:
        unknown = surface_of(now, expiry, underlying="XYZ")
        assert says(unknown, "exchange is not known")
        assert bool(unknown.warnings) == warns


def test_a_title_may_name_the_product():
    lines = ["EURO STOXX 50 Index Options", "expiry,strike,iv", "2024-04-19,95,0.2", "2024-04-19,105,0.2"]
    assert 8760 * read(lines, date="2024-04-18 17:00", spot=100).expiries["maturity"].item() == pytest.approx(19)


def test_vols_by_the_day_count_whole_days():
    assert hours("2024-03-01", ["2024-04-19", "2024-06-01"], underlying="SX5E") == [49 * 24, 92 * 24]


def test_a_us_fund_is_not_the_index_of_the_same_name():
    assert hours("2024-04-18 16:00", "2024-04-19", underlying="DAX", exchange="NASDAQ") == [24]


def test_a_clock_counts_daylight_saving_and_still_matches_older_fits():
    clock = surface_of("2024-03-08 16:00", ["2024-03-15", "2024-07-03", "2024-12-20"], root="SPXW").clock
    np.testing.assert_allclose(8760 * fst.years(["2024-03-11", "2024-03-15T16:00"], clock), [71, 167])
    monday = clock.at(dt.date(2024, 3, 11))
    np.testing.assert_allclose([8760 * clock.until(monday), 8760 * fst.years("2024-03-15", monday)], [71, 96])
    inferred = Clock.inferred(clock.today, [each.maturity for each in clock.expiries], 16)
    assert inferred.expiries == clock.expiries

    saved = clock.to_dict() | {"expiries": [{"date": "2024-03-15", "maturity": 7 / 365}]}
    assert fst.years(["2024-03-15", "2024-03-15T16:00"], Clock.of_fit({"clock": saved})).tolist() == 2 * [7 / 365]


def test_calendars_roll_over_holidays():
    calendar = trading_calendar("XNYS")
    assert calendar.session(dt.date(2024, 3, 29)) is None
    assert calendar.preceding(dt.date(2024, 3, 31)) == dt.date(2024, 3, 28)
    assert calendar.following(dt.date(2024, 3, 29)) == dt.date(2024, 4, 1)
    assert calendar.session(dt.date(2080, 1, 2)).close == dt.datetime(2080, 1, 2, 16)


@pytest.mark.newest
def test_every_exchange_has_its_calendar_and_no_root_is_in_two_rows():
    assert all(exchange.hours(dt.date(2024, 4, 19)).close.date() == dt.date(2024, 4, 19) for exchange in EXCHANGES)
    roots = [root for product in PRODUCTS for root in (product.underlying, *product.roots, *product.closing_roots)]
    assert len(roots) == len(set(roots))


def test_the_calendars_are_imported_only_when_needed():
    code = "import sys, fstjax.calibration.quotes; print('exchange_calendars' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"
