"""Early exercise at far strikes, with rates and yields that vary in time or by regime."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import fstjax as fst

STRIKES = np.array([0.5, 5, 30, 50, 60, 70, 80, 90, 100, 115, 130, 150, 200, 400, 3000])
KOU = fst.Kou(0.12, 0.5, 0.3, 40, 20)
REGIMES = fst.RegimeSwitching([fst.BlackScholes(0.1), fst.BlackScholes(0.2)], [[-2, 2], [3, -3]], [0.8, 0.2])


def rough_curve(rng, time):
    """Forward rates from -3% to 10%, and two spikes such as dividends leave in a fit."""
    times = np.sort(rng.uniform(0, 1.2 * time, 10))
    spikes = rng.choice(10, 2, replace=False)
    times = np.sort(np.append(times, times[spikes] + time / 500))
    accrued = np.diff(times, prepend=0) * rng.uniform(-0.03, 0.1, 12)
    accrued[np.diff(times, prepend=0) < time / 499] += 0.008
    return fst.Curve(times, np.cumsum(accrued) / times)


def draws(kind, count):
    rng = np.random.default_rng(11)
    for _ in range(count):
        time = rng.choice([0.05, 0.25, 1.0, 3.0])
        if kind == "curves":
            yield KOU, fst.Market(100, rough_curve(rng, time), rough_curve(rng, time)), time
        else:
            yield REGIMES, fst.Market(100, rng.uniform(-0.03, 0.1, 2), rng.uniform(-0.03, 0.1, 2)), time


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["curves", "regimes"])
@pytest.mark.parametrize("side", [fst.Call, fst.Put])
def test_no_arbitrage_bounds(kind, side):
    """An American is worth any shorter European, and the Bermudan on their dates, which is worth each of them."""
    for model, market, time in draws(kind, 6):
        payoff, dates = side(STRIKES), time * np.arange(1, 13) / 12
        if kind == "curves":
            dates = np.sort(np.where(market.dividend_yield.times < time, market.dividend_yield.times, dates))
        europeans = fst.price(fst.European(payoff, dates[:, None]), model, market)
        bermudan = fst.price(fst.Bermudan(payoff, dates), model, market)
        american = fst.price(fst.American(payoff, time), model, market)
        assert (bermudan >= europeans - 1e-4).all()
        assert (american >= np.maximum(bermudan, side.sign * (100 - STRIKES)) - 1e-3).all()


def test_with_no_chance_of_leaving_the_money_the_holder_takes_the_best_date():
    rng, strikes = np.random.default_rng(2), np.array([1, 20, 40.0])
    rates, yields = rough_curve(rng, 0.25), rough_curve(rng, 0.25)
    market, model = fst.Market(100, rates, yields), fst.BlackScholes(0.01)
    times = np.unique(np.concatenate([np.linspace(0, 0.25, 1001), rates.times, yields.times]).clip(0, 0.25))
    certain = 100 * np.exp(-yields.integral(times)) - strikes[:, None] * np.exp(-rates.integral(times))
    assert_allclose(fst.price(fst.American(fst.Call(strikes), 0.25), model, market), certain.max(1), rtol=0, atol=1e-3)
    bermudan = fst.Bermudan(fst.Call(strikes), times[100::100])
    assert_allclose(fst.price(bermudan, model, market), certain[:, 100::100].max(1), rtol=0, atol=1e-4)


@pytest.mark.unflagged
def test_a_deep_call_is_exercised_at_the_switch_to_a_yield():
    model = fst.RegimeSwitching([fst.BlackScholes(0.1), fst.BlackScholes(0.15)], [[-2, 2], [2, -2]], [1, 0])
    strikes = np.array([0.1, 5, 30, 60])
    expected = 100 - strikes * (2 + 0.05 * np.exp(-2.05 * 0.25)) / 2.05
    price = fst.price(fst.American(fst.Call(strikes), 0.25), model, fst.Market(100, 0.05, [0, 0.08]))
    assert_allclose(price, expected, rtol=0, atol=1e-3)


def test_mild_knots_are_felt_though_no_step_ends_on_them():
    times = np.arange(1, 41) / 40
    forwards = 0.02 + 0.06 * times + 0.004 * np.random.default_rng(0).normal(size=40)
    market = fst.Market(100, fst.Curve(times, np.cumsum(forwards) / 40 / times))

    def rate(t):
        return forwards[int(40 * t)]

    for strike in (100, 115):
        paid = lambda s, k=strike: (k - s).clip(0)  # noqa: E731
        expected = oracles.stopping_lattice(0.2, rate, rate, 1, paid, lambda v, s, t, paid=paid: np.maximum(v, paid(s)))
        assert abs(fst.price(fst.American(fst.Put(strike), 1), fst.BlackScholes(0.2), market) - expected) < 1e-3
