"""Barriers, shouts and dividends, against independent prices."""

import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

import fstjax as fst

MODEL, MARKET = fst.BlackScholes(0.25), fst.Market(100, 0.05)
CALL, PUT = fst.European(fst.Call(100), 1), fst.European(fst.Put(100), 1)
BARRIERS = np.array([20, 80, 99, 99.95])
NORMAL_RULE = np.polynomial.hermite_e.hermegauss(60)


def test_a_continuous_barrier_equals_the_closed_form_however_near_the_spot():
    expected = oracles.down_and_out_call(100, 100, BARRIERS, 1, 0.25, 0.05)
    assert_allclose(fst.price(fst.KnockOut(CALL, BARRIERS), MODEL, MARKET), expected, rtol=0, atol=1e-3)


def test_barrier_greeks_equal_the_closed_forms():
    def price(spot=100.0, barrier=92.0, time=1.0, sigma=0.25, rate=0.05):
        return oracles.down_and_out_call(spot, 100, barrier, time, sigma, rate)

    def slope(name, at, function=price, step=1e-4):
        return (function(**{name: at + step}) - function(**{name: at - step})) / (2 * step)

    greeks = fst.greeks(fst.KnockOut(CALL, 92), MODEL, MARKET)
    expected = {
        "delta": slope("spot", 100),
        "gamma": slope("spot", 100, lambda spot: slope("spot", spot, step=0.01), 0.01),
        "vega": slope("sigma", 0.25),
        "volga": slope("sigma", 0.25, lambda sigma: slope("sigma", sigma)),
        "rho": slope("rate", 0.05),
        "theta": -slope("time", 1),
        "lower": slope("barrier", 92),
    }
    for name, value in expected.items():
        assert getattr(greeks, name) == pytest.approx(value, rel=1e-3), name
    rebated = fst.greeks(fst.KnockOut(CALL, 92, rebate=1), MODEL, MARKET).price
    assert greeks.rebate == pytest.approx(float(rebated - greeks.price), rel=1e-6)


def test_monte_carlo_agrees_on_a_barrier_that_jumps_cross():
    rng = np.random.default_rng(1)

    def jumps(count):
        return np.where(rng.random(count) < 0.3, rng.exponential(1 / 12, count), -rng.exponential(1 / 5, count))

    mean_factor = 0.3 * 12 / 11 + 0.7 * 5 / 6
    for lower in (85.0, 99.2):
        mean, error = oracles.simulate_knock_out(
            rng, 2_000_000, lambda s: (s - 100).clip(0), 1, 0.05, lower, 0.15, 3, jumps, mean_factor
        )
        assert error < 0.025
        assert abs(fst.price(fst.KnockOut(CALL, lower), fst.Kou(0.15, 3, 0.3, 12, 5), MARKET) - mean) < 3 * error


def test_fast_switching_averages_the_variance_at_a_barrier():
    model = fst.RegimeSwitching([fst.BlackScholes(0.3), fst.BlackScholes(0.1)], [[-1e5, 1e5], [1e5, -1e5]], [0.5, 0.5])
    expected = oracles.down_and_out_call(100, 100, 80, 1, np.sqrt(0.05), 0.05)
    assert abs(fst.price(fst.KnockOut(CALL, 80), model, MARKET) - expected) < 1e-3


@pytest.mark.slow
def test_barrier_greeks_under_regimes_are_differences_of_prices():
    """The factors of a step are found by iteration, and their derivatives by a formula."""

    def model(shift=0.0, rate=6.0):
        regimes = [fst.BlackScholes(0.35 + shift), fst.Merton(0.12 + shift, 1, -0.1, 0.1)]
        return fst.RegimeSwitching(regimes, [[-rate, rate], [2, -2]], [0.3, 0.7])

    def price(**changes):
        return float(fst.price(option, model(**changes), MARKET))

    option, step = fst.KnockOut(PUT, 80), 0.004
    greeks, (down, middle, up) = fst.greeks(option, model(), MARKET), (price(shift=k * step) for k in (-1, 0, 1))
    assert_allclose(greeks.vega, (up - down) / (2 * step), 2e-3)
    assert_allclose(greeks.volga, (up - 2 * middle + down) / step**2, 0.01)
    assert_allclose(greeks.model.generator[0, 1], (price(rate=6.1) - price(rate=5.9)) / 0.2, 2e-3)


def test_a_spot_past_the_barrier():
    past = np.array([100, 100.01, 120, 1e4])
    assert_allclose(fst.price(fst.KnockOut(CALL, past, rebate=3), MODEL, MARKET), 3, rtol=0)
    assert_allclose(
        fst.price(fst.KnockIn(CALL, past, rebate=3), MODEL, MARKET), fst.price(CALL, MODEL, MARKET), rtol=1e-12
    )


def test_one_monitoring_date_at_maturity_cuts_the_payoff():
    def put(strike):
        return oracles.black_scholes(-1, 100, strike, 1, 0.25, 0.05)

    digital = (put(90.001) - put(89.999)) / 0.002
    price = fst.price(fst.KnockOut(PUT, 90, rebate=2, monitoring=[1]), MODEL, MARKET)
    assert abs(price - (put(100) - put(90) - 8 * digital)) < 1e-4


def width_with_a_node_on(barrier):
    distance = np.log(100 / barrier) / 0.25
    return 600 * distance / round(100 * distance)


@pytest.mark.parametrize("lower", [70.0, 85.0, 97.0])
def test_an_american_holder_exercises_before_being_knocked_out(lower):
    price = fst.price(fst.KnockOut(fst.American(fst.Put(100), 1), lower), MODEL, MARKET)
    expected = oracles.stopping_lattice(
        0.25,
        lambda t: 0.05,
        lambda t: 0.05,
        1,
        lambda s: (100 - s).clip(0),
        lambda v, s, t: np.where(s < lower + 1e-9, 100 - s, np.maximum(v, 100 - s)),
        width=width_with_a_node_on(lower),
    )
    assert abs(price - expected) < 1e-3


def after_dividend(sign, spot, strike, time, amount, paid_at):
    """A European price with one cash dividend, by quadrature over the spot on its date."""
    z, weights = NORMAL_RULE
    before = np.multiply.outer(spot, np.exp((0.05 - 0.25**2 / 2) * paid_at + 0.25 * np.sqrt(paid_at) * z))
    later = oracles.black_scholes(
        sign, (before - amount).clip(1e-9), np.expand_dims(strike, -1), time - paid_at, 0.25, 0.05
    )
    return np.exp(-0.05 * paid_at) * later @ weights / weights.sum()


def test_a_dividend_that_can_exceed_the_spot_floors_it_at_zero():
    def later(z):
        spot = 100 * np.exp((0.05 - 0.25**2 / 2) * 0.5 + 0.25 * np.sqrt(0.5) * z)
        return stats.norm.pdf(z) * oracles.black_scholes(-1, max(spot - 90, 1e-12), 20, 0.5, 0.25, 0.05)

    expected = np.exp(-0.025) * integrate.quad(later, -9, 9, points=[-0.65], limit=200)[0]
    price = fst.price(fst.European(fst.Put(20), 1), MODEL, fst.Market(100, 0.05, dividends=[fst.CashDividend(0.5, 90)]))
    assert abs(price - expected) < 1e-3


@pytest.mark.parametrize("sigma", [0.5, 0.7, 1.2])
def test_a_dividend_that_seldom_takes_the_spot_to_zero(sigma):
    def later(z):
        spot = 100 * np.exp((0.05 - sigma**2 / 2) * 0.9 + sigma * np.sqrt(0.9) * z)
        return stats.norm.pdf(z) * oracles.black_scholes(-1, max(spot - 15, 1e-12), 100, 0.1, sigma, 0.05)

    market = fst.Market(100, 0.05, dividends=[fst.CashDividend(0.9, 15)])
    expected = np.exp(-0.045) * integrate.quad(later, -9, 9, limit=200)[0]
    assert abs(fst.price(PUT, fst.BlackScholes(sigma), market) - expected) < 1e-4


@pytest.mark.parametrize(("time", "amount"), [(1.0, 5), (1.5, 0)])
def test_a_dividend_counts_on_the_maturity_date_and_not_after(time, amount):
    price = fst.price(PUT, MODEL, fst.Market(100, 0.05, dividends=[fst.CashDividend(time, 5)]))
    assert abs(price - oracles.black_scholes(-1, 100, 100 + amount, 1, 0.25, 0.05)) < 1e-3


def test_a_dividend_at_maturity_can_take_the_spot_past_a_continuous_barrier():
    market = fst.Market(100, 0.05, dividends=[fst.ProportionalDividend(1, 0.2)])
    expected = 0.8 * oracles.down_and_out_call(100, 100 / 0.8, 90, 1, 0.25, 0.05)
    assert abs(fst.price(fst.KnockOut(CALL, 90), MODEL, market) - expected) < 1e-3
    digital = fst.European(fst.DigitalCall(1, 100), 1)
    below, above = oracles.down_and_out_call(100, 90 / 0.8 + np.array([-1e-3, 1e-3]), 90, 1, 0.25, 0.05)
    assert abs(fst.price(fst.KnockOut(digital, 90), MODEL, market) - 100 * (below - above) / 2e-3) < 1e-3


def paying(values, spots, t):
    return np.interp(spots - 4, spots, values) if abs(t - 0.5) < 1e-9 else values


def test_an_american_put_with_a_cash_dividend():
    expected = oracles.stopping_lattice(
        0.25,
        lambda t: 0.05,
        lambda t: 0.05,
        1,
        lambda s: (100 - s).clip(0),
        lambda v, s, t: np.maximum(paying(v, s, t), 100 - s),
    )
    market = fst.Market(100, 0.05, dividends=[fst.CashDividend(0.5, 4)])
    assert abs(fst.price(fst.American(fst.Put(100), 1), MODEL, market) - expected) < 1e-3


def test_a_shout_with_a_cash_dividend():
    def act(values, spots, t):
        if t > 0.5 - 1e-9:
            fresh = oracles.black_scholes(-1, spots, spots, 1 - t, 0.25, 0.05)
        else:
            fresh = np.interp(spots, spots[::10], after_dividend(-1, spots[::10], spots[::10], 1 - t, 4, 0.5 - t))
        return paying(np.maximum(values, fresh), spots, t)

    expected = oracles.stopping_lattice(
        0.25, lambda t: 0.05, lambda t: 0.05, 1, lambda s: (100 - s).clip(0), act, points=801
    )
    market = fst.Market(100, 0.05, dividends=[fst.CashDividend(0.5, 4)])
    assert abs(fst.price(fst.Shout(fst.Put(100), 1), MODEL, market) - expected) < 1e-3


def test_solve_gives_a_boundary_for_each_number_of_shouts():
    solution = fst.solve(fst.Shout(fst.Put(100), 1, 2), MODEL, MARKET)
    one, two = solution.boundary[:-1, 0].T
    assert ((two > 100) & (two < one)).all()  # with a shout to spare, the holder shouts sooner
    assert (solution.exercise_region[0] == (solution.spots >= two[0])).all()
    shouted = solution.spots > two[0]
    assert_allclose(np.diff(solution.values[0][shouted] / solution.spots[shouted]), 0, atol=1e-10)


def test_a_barrier_out_of_reach_leaves_a_bermudans_boundary():
    put = fst.Bermudan(fst.Put(100), [0.25, 0.5, 0.75, 1])
    plain, knocked = (fst.solve(option, MODEL, MARKET) for option in (put, fst.KnockOut(put, upper=300)))
    assert_allclose(knocked.times, plain.times)
    assert_allclose(knocked.boundary, plain.boundary, rtol=1e-4)


def test_a_cash_dividend_can_take_the_spot_past_a_barrier():
    def act(values, spots, t):
        dead = spots < 85 + 1e-9
        return np.where(dead, 1, paying(np.where(dead, 1, values), spots, t))

    expected = oracles.stopping_lattice(
        0.25, lambda t: 0.05, lambda t: 0.05, 1, lambda s: (s - 100).clip(0), act, width=width_with_a_node_on(85)
    )
    market = fst.Market(100, 0.05, dividends=[fst.CashDividend(0.5, 4)])
    assert abs(fst.price(fst.KnockOut(CALL, 85, rebate=1), MODEL, market) - expected) < 1e-3
