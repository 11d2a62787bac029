"""What real notes have: steps in the coupon, a later strike, a lag, cash dividends, and a term to be solved for."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose

import fstjax as fst

MODEL, CURVE = fst.Kou(0.15, 3, 0.2, 25, 10), fst.Curve([0.6, 1.2, 3], [0.01, 0.04, 0.09])
MARKET, DATES = fst.Market(100.0, CURVE, 0.02), np.array([0.5, 1, 1.5, 2])
NOTE = fst.Autocallable(DATES, 0.02, 105, 90, 70, 100, monitoring=DATES, memory=True, notional=100)


def test_a_lag_discounts_each_payment_from_its_own_day():
    """With no memory and no knock-in, a coupon is a digital."""
    lags, steps = np.array([0.3, 0.1, 0.4, 0.2]), np.array([1, 1.5, 2, 3])
    note = fst.Autocallable(DATES, 0.02, None, 90, None, 100, monitoring=None, coupon_steps=steps)
    chances = fst.price(fst.European(fst.DigitalCall(90.0), DATES), MODEL, MARKET) / MARKET.discount(DATES)
    value = (0.02 * steps * chances + (DATES == 2)) @ MARKET.discount(DATES + lags) + 0.5 * MARKET.discount(0.1)
    delayed = fst.Delayed(note, lags, DATES, [0.5], [0.1])
    assert_allclose(fst.price(delayed, MODEL, MARKET), value, atol=1e-6)
    found = fst.simulate(delayed, MODEL, MARKET, key=0, paths=2**14)
    assert abs(found.price - value) < 4 * found.error


def test_a_note_that_is_struck_later_is_worth_the_same_at_any_spot():
    market, later = fst.Market(np.array([50.0, 100.0]), 0.04, 0.02), DATES + 0.25
    struck = fst.Autocallable(later, 0.02, 1.05, 0.9, 0.7, 1, monitoring=later, memory=True, notional=100, start=0.25)
    value = np.exp(-0.01) * fst.price(NOTE, MODEL, dataclasses.replace(market, spot=100.0))
    assert_allclose(fst.price(struck, MODEL, market), value, atol=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    "option",
    [
        fst.Asian(fst.Call(100.0), DATES, [97.0]),
        fst.AverageStrike("put", DATES, [97.0]),
        fst.Lookback(fst.Put(100.0), DATES),
        fst.FloatingLookback("put", DATES),
    ],
    ids=lambda option: type(option).__name__,
)
def test_cash_dividends_under_a_path(option):
    market = dataclasses.replace(MARKET, dividends=[fst.CashDividend(0.7, 4.0), fst.CashDividend(1.5, 4.0)])
    found = fst.simulate(option, MODEL, market, key=0)
    assert abs(fst.price(option, MODEL, market) - found.price) < 4 * found.error < 0.02


def test_any_one_term_is_solved_for():
    coupon = fst.fair_term(NOTE, "coupon", MODEL, MARKET, value=98)
    assert coupon == pytest.approx(float(fst.fair_coupon(NOTE, MODEL, MARKET, value=0.98)), rel=1e-6)
    level = fst.fair_term(NOTE, "knock_in", MODEL, MARKET, value=95)
    assert fst.price(dataclasses.replace(NOTE, knock_in=level), MODEL, MARKET) == pytest.approx(95, abs=1e-5)
    with pytest.raises(ValueError, match="No knock_in gives a price of 1: those tried gave from"):
        fst.fair_term(NOTE, "knock_in", MODEL, MARKET, value=1)
    with pytest.raises(ValueError, match="term must be one of dates, coupon"):
        fst.fair_term(NOTE, "barrier", MODEL, MARKET, value=97)
