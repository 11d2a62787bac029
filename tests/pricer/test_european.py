import math

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from scipy.special import ndtr

import fstjax as fst

STRIKES = np.array([30, 80, 97, 100, 103, 125, 300.0])
TIMES = np.array([1 / 365, 0.1, 1, 30])[:, None]
MARKET = fst.Market(100, 0.03)
PUTS = fst.European(fst.Put(STRIKES), TIMES)


@pytest.mark.parametrize(
    "law", [(0.15, 0.1, -0.9, 0.45), (0.05, 5, -0.1, 0.02), (0.05, 1, -0.5, 0), (0.6, 3, 0.2, 0.3)]
)
def test_merton_equals_its_series(law):
    expected = [oracles.merton(-1, 100, STRIKES, time, *law, 0.03) for time in TIMES[:, 0]]
    assert_allclose(fst.price(PUTS, fst.Merton(*law), MARKET), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize("law", [(0.12, -0.14, 0.2), (0.4, 0.1, 1.0)])
def test_variance_gamma_equals_its_mixture(law):
    expected = [[oracles.variance_gamma_put(100, k, time, *law, 0.03) for k in STRIKES] for time in TIMES[:, 0]]
    assert_allclose(fst.price(PUTS, fst.VarianceGamma(*law), MARKET), expected, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        fst.NIG(15, -5, 0.5),
        fst.CGMY(0.0244, 0.0765, 7.5515, 1.2945),
        fst.Heston(0.04, 0.5, 0.06, 1.0, -0.9),
        fst.RegimeSwitching(
            [fst.BlackScholes(0.1), fst.VarianceGamma(0.2, -0.2, 0.1), fst.Kou(0.3, 2, 0.3, 10, 4)],
            [[-1, 0.7, 0.3], [2, -3, 1], [40, 10, -50]],
            [0.5, 0.3, 0.2],
            [[0, -0.05, -0.1], [0.02, 0, -0.1], [0.04, 0.01, 0]],
        ),
    ],
    ids=lambda model: type(model).__name__,
)
def test_the_sum_and_the_lattice_agree(model):
    option = fst.European(fst.Call(105), 0.7)
    assert abs(fst.price(option, model, MARKET) - fst.price(option, model, MARKET, accuracy=fst.Grid(16384))) < 1e-6


def test_nig_from_the_papers_parameters_has_the_papers_exponent():
    sigma, mu, kappa, omega = 0.2, -0.15, 0.3, np.array([0.5, 3 - 0.5j])
    expected = (1 - np.sqrt(1 - 2j * mu * kappa * omega + sigma**2 * kappa * omega**2)) / kappa
    assert_allclose(fst.NIG.from_subordinator(sigma, mu, kappa).exponent(omega), expected, rtol=1e-12)


def test_cgmy_is_smooth_through_its_poles():
    price = jax.jit(
        jax.value_and_grad(lambda y: fst.price(fst.European(fst.Call(100), 1), fst.CGMY(1, 5, 5, y), MARKET))
    )
    for y in (0.0, 0.5, 1.0):
        assert price(y)[1] == pytest.approx(float(price(y + 1e-4)[0] - price(y - 1e-4)[0]) / 2e-4, rel=1e-6)


def test_heston_with_no_vol_of_vol_is_black_scholes():
    variance = 0.09 * TIMES + (0.04 - 0.09) * -np.expm1(-2 * TIMES) / 2
    expected = oracles.black(-1, 100 * np.exp(0.03 * TIMES), STRIKES, variance, np.exp(-0.03 * TIMES))
    assert_allclose(fst.price(PUTS, fst.Heston(0.04, 2, 0.09, 0, -0.5), MARKET), expected, rtol=0, atol=1e-6)


def test_curves_have_flat_forward_rates():
    market = fst.Market(100, fst.Curve([0.5, 2], [-0.01, 0.02]), fst.Curve([1], [0.015]))
    interest = np.array([-0.01 / 365, -0.001, -0.005 + 0.5 * 0.03, 0.04 + 28 * 0.03])[:, None]
    expected = oracles.black(-1, 100 * np.exp(interest - 0.015 * TIMES), STRIKES, 0.04 * TIMES, np.exp(-interest))
    assert_allclose(fst.price(PUTS, fst.BlackScholes(0.2), market), expected, rtol=0, atol=1e-6)


def test_digitals():
    below = ndtr(-(np.log(100 / STRIKES) + 0.01 * TIMES) / (0.2 * np.sqrt(TIMES)))
    price = fst.price(fst.European(fst.DigitalPut(STRIKES, 50), TIMES), fst.BlackScholes(0.2), MARKET)
    assert_allclose(price, 50 * np.exp(-0.03 * TIMES) * below, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda s: s**2, 1e4 * math.exp(0.03 + 0.04)),
        (jnp.log, math.exp(-0.03) * (math.log(100) + 0.01)),
        (
            lambda s: jnp.maximum(103 - s, 0) + 5 * (s > 111),
            oracles.black_scholes(-1, 100, 103, 1, 0.2, 0.03)
            + 5 * math.exp(-0.03) * ndtr((math.log(100 / 111) + 0.01) / 0.2),
        ),
    ],
    ids=["power", "log", "kink and jump"],
)
def test_any_payoff_function(function, expected):
    assert abs(fst.price(fst.European(fst.Payoff(function), 1), fst.BlackScholes(0.2), MARKET) - expected) < 1e-6


def test_many_spots_share_one_solve_of_a_payoff_function():
    spots, model = np.linspace(60, 140, 201), fst.BlackScholes(0.2)
    capped = fst.European(fst.Payoff(lambda spot: spot.clip(90, 120)), 1)
    spread = np.subtract(*(oracles.black_scholes(1, spots, strike, 1, 0.2, 0.03) for strike in (90, 120)))
    assert_allclose(fst.price(capped, model, fst.Market(spots, 0.03)), 90 * np.exp(-0.03) + spread, rtol=0, atol=6e-7)
    text = jax.jit(fst.price).lower(capped, model, fst.Market(spots, 0.03)).as_text()
    assert not any("201x" in line for line in text.splitlines() if "stablehlo.fft" in line)


def test_proportional_dividends_do_not_restart_the_variance():
    model, put = fst.Heston(0.09, 1, 0.02, 0.5, -0.7), fst.Payoff(lambda spot: jnp.maximum(100 - spot, 0))
    price = fst.price(fst.European(put, 1), model, fst.Market(100, 0.03, 0, fst.ProportionalDividend(0.5, 0.05)))
    assert abs(price - fst.price(fst.European(fst.Put(100), 1), model, fst.Market(95, 0.03))) < 1e-6


def test_far_strikes_give_their_limits():
    strikes, model = np.array([1e-8, 1e-3, 1, 1e4, 1e6, 1e9, 1e12]), fst.Merton(0.2, 0.5, -0.1, 0.1)
    puts = fst.price(fst.European(fst.Put(strikes), TIMES.clip(0, 1)), model, MARKET)
    assert (puts >= 0).all()
    assert_allclose(puts, np.maximum(strikes * np.exp(-0.03 * TIMES.clip(0, 1)) - 100, 0), rtol=1e-10, atol=1e-9)


def test_implied_vol_inverts_black_scholes_and_is_nan_where_there_is_none():
    option = fst.European(fst.Call(STRIKES), np.array([[1], [30]]))
    prices = oracles.black_scholes(1, 100, STRIKES, np.array([[1], [30]]), 0.4, 0.03)
    prices[0, :4] = [70, 101, -1, np.nan]
    expected = np.where((np.arange(14) < 4).reshape(2, 7), np.nan, 0.4)
    assert_allclose(fst.implied_vol(prices, option, MARKET), expected, rtol=1e-10)


def test_a_time_value_that_is_rounding_noise_has_no_implied_vol():
    strikes, model = np.array([100, 110, 120, 122, 124, 127, 130]), fst.Heston(0.04, 2, 0.05, 0.5, -0.7)
    for payoff in (fst.Call, fst.Put):
        option = fst.European(payoff(strikes), np.full_like(TIMES, 1 / 52))
        vols = fst.implied_vol(fst.price(option, model, MARKET), option, MARKET)
        assert (np.isnan(vols) == (strikes >= 120)).all()


@pytest.mark.unflagged
def test_implied_vol_has_the_derivatives_of_an_inverse():
    option = fst.European(fst.Put(90), 0.5)

    def round_trip(sigma):
        return fst.implied_vol(fst.price(option, fst.BlackScholes(sigma), MARKET), option, MARKET)

    assert_allclose(jax.jit(lambda s: jax.jvp(jax.grad(round_trip), (s,), (1.0,)))(0.3), [1, 0], atol=1e-9)


def test_a_cash_dividend_after_the_maturity_changes_nothing():
    put, model = fst.European(fst.Put(100), 0.1), fst.Merton(0.15, 1, -0.3, 0.4)  # its high moments overflow
    paying = fst.Market(100, 0.03, dividends=[fst.CashDividend(0.5, 2)])
    assert fst.price(put, model, paying) == pytest.approx(float(fst.price(put, model, fst.Market(100, 0.03))), abs=1e-3)
