"""Known cash dividends, in reading quotes and in fitting them."""

import datetime

import numpy as np
import oracles
import pandas as pd
import pytest

import fstjax as fst
from fstjax.calibration import Fit, QuoteError, calibrate, read_quotes

SPOT, RATE, VOL, WHEN, AMOUNT = 100.0, 0.04, 0.25, 0.2, 3.0
TODAY, PAID = "2025-01-01", [("2024-12-15", AMOUNT), ("2025-03-15", AMOUNT)]
STRIKES = np.linspace(85, 115, 7)


def european(sign, strike, time):
    """Black-Scholes after the dividend, integrated over the spot just before it."""
    if time < WHEN:
        return oracles.black_scholes(sign, SPOT, strike, time, VOL, RATE)
    nodes, weights = np.polynomial.hermite_e.hermegauss(60)
    spots = SPOT * np.exp((RATE - VOL**2 / 2) * WHEN + VOL * np.sqrt(WHEN) * nodes) - AMOUNT
    after = [oracles.black_scholes(sign, spot, strike, time - WHEN, VOL, RATE) for spot in spots]
    return np.exp(-RATE * WHEN) * (weights @ after) / weights.sum()


def chain(times=(0.1, 0.3, 0.6), price=european):
    rows = [(t, k, side, price(sign, k, t)) for t in times for k in STRIKES for side, sign in (("C", 1), ("P", -1))]
    table = pd.DataFrame(rows, columns=["years", "strike", "type", "mid"])
    return table.assign(bid=0.99 * table["mid"], ask=1.01 * table["mid"], spot=SPOT).drop(columns="mid")


def forwards(times):
    return (SPOT - AMOUNT * np.exp(-RATE * WHEN) * (times > WHEN)) * np.exp(RATE * times)


@pytest.mark.parametrize(
    "dividends",
    [
        PAID,
        {datetime.date(2025, 3, 15): AMOUNT},
        pd.Series([AMOUNT], pd.to_datetime(["2025-03-15"])),
        [fst.CashDividend(WHEN, AMOUNT)],
        [("73d", AMOUNT)],
    ],
)
def test_the_market_pays_them_and_keeps_the_forwards(dividends):
    vols = pd.DataFrame({"years": np.repeat([0.1, 0.3, 0.6], 7), "strike": np.tile(STRIKES, 3), "iv": VOL})
    for table in (chain((0.3, 0.6)), vols.assign(spot=SPOT, dividend_yield=0.05)):
        surface = read_quotes(table, date=TODAY, rate=RATE, style="european", dividends=dividends)
        times, market = surface.expiries["maturity"].to_numpy(), surface.market
        assert (surface.spot, surface.warnings) == (SPOT, ())
        np.testing.assert_allclose(surface.dividends, [(WHEN, AMOUNT)])
        np.testing.assert_allclose([surface.expiries["forward"], market.forward(times)], 2 * [forwards(times)], 1e-9)
        np.testing.assert_allclose(market.dividend_yield.zero_rates, 0, atol=1e-8)


def test_schedules_that_cannot_be_right():
    def read(dividends):
        return read_quotes(chain(), rate=RATE, style="european", dividends=dividends)

    for dividends, message in [
        (PAID, "today's is not known"),
        ([(0.2, -1)], "amount >= 0"),
        ([0.2, 3], "pairs of a time and an amount"),
        ([(0.2, 300)], "more than the underlying's price"),
    ]:
        with pytest.raises(QuoteError, match=message):
            read(dividends)
    assert "seem too large" in read([(0.2, 30)]).warnings[-1]


def test_a_fit_finds_the_true_vol_and_its_market_gives_the_quotes(tmp_path):
    surface = read_quotes(chain(), date=TODAY, rate=RATE, style="european").select(max_moneyness=1.14)
    assert calibrate(fst.BlackScholes, surface).model.sigma > VOL + 1e-3
    calibrate(fst.BlackScholes, surface, dividends=PAID).save(tmp_path / "fit.json")
    fit = Fit.load(tmp_path / "fit.json")
    assert float(fit.model.sigma) == pytest.approx(VOL, abs=1e-6)
    assert fit.quotes_used == len(surface.quotes)
    strikes = np.linspace(85, 115, 8)
    prices = fst.price(fst.European(fst.Put(strikes), 0.6), fit.model, fit.market)
    np.testing.assert_allclose(prices, [european(-1, strike, 0.6) for strike in strikes], atol=1e-4)
    assert float(calibrate(fit, fit.surface).model.sigma) == pytest.approx(VOL, abs=1e-6)


@pytest.mark.slow
@pytest.mark.optimised
def test_the_close_fits_premiums_are_those_of_a_solve_for_each_quote(shared_quotes):
    paid = [("2019-11-07", 0.77), ("2020-02-07", 0.77), ("2020-05-08", 0.82), ("2020-08-07", 0.82)]
    surface = read_quotes(shared_quotes / "cboe/aapl_2019-08-25_quotedata.dat", dividends=paid)
    fit = calibrate(fst.JumpMixture, surface.select(max_maturity=1.1), piecewise=True)
    assert fit.converged
    assert fit.inside_spread > 0.98
    for quote in fit.quotes[fit.quotes["maturity"] > 0.2].iloc[::25].itertuples():
        option = fst.American((fst.Call if quote.is_call else fst.Put)(quote.strike), quote.maturity)
        whole = fst.price(option, fit.model, fit.market, accuracy=1e-4)
        assert whole == pytest.approx(quote.model_price + quote.premium, abs=1e-4 * surface.spot)


@pytest.mark.slow
@pytest.mark.optimised
def test_american_quotes_are_fitted_with_exercise_before_the_dividend():
    market = fst.Market(SPOT, RATE, dividends=[fst.CashDividend(WHEN, AMOUNT)])

    def american(sign, strike, time):
        payoff = (fst.Call if sign > 0 else fst.Put)(np.full(8, strike))
        return float(fst.price(fst.American(payoff, time), fst.BlackScholes(VOL), market)[0])

    surface = read_quotes(chain(price=american), date=TODAY, rate=RATE, style="american", dividends=PAID)
    fit = calibrate(fst.BlackScholes, surface)
    assert float(fit.model.sigma) == pytest.approx(VOL, abs=2e-5)
    np.testing.assert_allclose(fit.expiries["forward"], forwards(fit.expiries["maturity"]), 2e-5)
