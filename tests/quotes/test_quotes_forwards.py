"""Forwards where plain parity is wrong: before a large dividend, and from stale pairs."""

import functools

import numpy as np
import pandas as pd
import pytest
from known_market import RATE, SPOT, TODAY, YIELD, grid_prices, options, says

from fstjax.calibration.quotes import read_quotes

DAYS = np.array([35, 63, 126, 217])


@functools.cache
def american(ex_day, amount, dividend_yield=0.0):
    """A chain on a share of 80 at a rate of 5%, rounded to cents, and its true forwards."""
    strike, is_call = np.repeat(np.arange(68.0, 93, 2), 2), np.tile([True, False], 13)
    market, parts = (80.0, 0.2, 0.05, [(ex_day / 365, amount)]), []
    for days in DAYS:
        price = grid_prices(*market, days, strike, is_call, dividend_yield)
        half = 0.02 + 0.01 * price
        quotes = {"bid": (price - half).round(2).clip(0), "ask": (price + half).round(2)}
        parts.append(pd.DataFrame({"days": days, "strike": strike, "type": np.where(is_call, "C", "P"), **quotes}))
    paid = amount * np.exp(0.05 * (DAYS - ex_day) / 365) * (ex_day <= DAYS)
    return pd.concat(parts, ignore_index=True), 80 * np.exp((0.05 - dividend_yield) * DAYS / 365) - paid


@pytest.mark.parametrize(
    ("ex_day", "amount", "keywords", "tolerance"),
    [
        (105, 3.0, {"dividends": [(105 / 365, 3.0)], "rate": 0.05}, 5e-4),
        (30, 2.0, {"dividends": [(30 / 365, 2.0)], "spot": 80}, 5e-4),
        (105, 3.0, {}, 1e-3),
        (30, 2.0, {"spot": 80, "rate": 0.05}, 1e-3),
    ],
    ids=str,
)
def test_calls_that_are_exercised_before_a_dividend(ex_day, amount, keywords, tolerance):
    chain, forwards = american(ex_day, amount)
    surface = read_quotes(chain, style="american", **keywords)
    np.testing.assert_allclose(surface.expiries["forward"], forwards, rtol=tolerance)
    np.testing.assert_allclose(-365 * np.log(surface.expiries["discount"]) / DAYS, 0.05, atol=0.005)
    ((time, paid),) = surface.dividends
    assert (365 * time, paid) == (pytest.approx(ex_day, abs=7), pytest.approx(amount, abs=0.1))
    assert surface.warnings == ()


def test_a_dividend_shows_in_one_expiry_and_does_not_hide_the_style():
    chain, forwards = american(105, 3.0)
    surface = read_quotes(chain[chain["days"] == 126], rate=0.05)
    assert surface.style == "american"
    np.testing.assert_allclose(surface.expiries["forward"], forwards[2], rtol=2e-3)


def test_a_high_yield_is_not_taken_for_a_dividend():
    chain, forwards = american(1, 0.0, 0.09)
    surface = read_quotes(chain[chain["days"] > 35], style="american", rate=0.05)
    assert surface.dividends == ()
    np.testing.assert_allclose(surface.expiries["forward"], forwards[1:], rtol=1e-3)


LONG = (36, 99, 281, 400, 736, 1100, 1464)


def with_stale(stale_days, **columns):
    """The quotes of some expiries are from when the spot was 3% lower, and agree among themselves."""
    fresh = options(days=LONG)
    old = fresh["days"].isin(stale_days)
    shift = 0.03 * fresh["forward"] * np.exp(-RATE * fresh["days"] / 365) / 2 * np.where(fresh["type"] == "call", -1, 1)
    price = fresh["price"] + old * shift
    frame = fresh[["expiry", "strike", "type"]].assign(date=TODAY, bid=price - 1, ask=price + 1)
    frame = frame.assign(**{name: np.where(old, *values) for name, values in columns.items()})
    return read_quotes(frame, style="european")


@pytest.mark.parametrize("stale_days", [(1100, 1464), (1100,), (281,)], ids=str)
def test_stale_expiries_are_mended_or_warned_of(stale_days):
    mended = with_stale(stale_days, last_trade=("2023-11-01", "2024-03-14"))
    true = SPOT * np.exp((RATE - YIELD) * np.array(LONG) / 365)
    np.testing.assert_allclose(mended.expiries["forward"], true, rtol=1e-4)
    assert any("-3.0% from what the other expiries imply" in sentence for sentence in mended.warnings)
    assert any("It was kept" in sentence for sentence in with_stale(stale_days).warnings)


def test_a_season_of_dividends_is_no_contradiction():
    """An index that pays 4% each May."""
    parts = [options(dividend_yield=0.04 * ((days + 300) // 365) * 365 / days, days=[days]) for days in (*LONG, 1600)]
    frame = pd.concat(parts)[["expiry", "strike", "type", "bid", "ask"]].assign(date=TODAY)
    assert read_quotes(frame, style="european").warnings == ()


@pytest.mark.parametrize(("rates", "message"), [((-0.04, -0.04), "-4.0% at"), ((0.04, 0.12), "but 12.0% at")])
def test_rates_that_make_no_sense(rates, message):
    parts = [options(rate, days=[days]) for rate, days in zip(rates, (99, 281), strict=True)]
    surface = read_quotes(pd.concat(parts)[["days", "strike", "type", "bid", "ask"]], style="european")
    assert says(surface, message)
    assert surface.warnings
