import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import fstjax as fst

MODEL, MARKET = fst.BlackScholes(0.2), fst.Market(100, 0.05)
STRIKES = np.array([85, 100, 110, 118, 122.0])
PUTS = fst.American(fst.Put(STRIKES), 1)


def test_a_long_put_is_the_perpetual_one_right_up_to_its_boundary():
    power = 2 * 0.2 / 0.15**2
    strikes = 100 * (1 + 1 / power) * np.array([0.9, 0.97, 0.99, 0.999, 1.01])
    boundary = strikes * power / (1 + power)
    waiting = (strikes - boundary) * (100 / boundary) ** -power
    greeks = fst.greeks(fst.American(fst.Put(strikes), 8), fst.BlackScholes(0.15), fst.Market(100, 0.2))
    assert_allclose(greeks.price, np.where(boundary < 100, waiting, strikes - 100), rtol=0, atol=1e-3)
    assert_allclose(greeks.delta, np.where(boundary < 100, -power * waiting / 100, -1), rtol=1e-3)
    assert_allclose(greeks.gamma[:3], power * (power + 1) * waiting[:3] / 1e4, rtol=1e-3)
    assert greeks.gamma[-1] == pytest.approx(0, abs=1e-12)


@pytest.mark.optimised
def test_greeks_agree_with_differences_and_with_the_pricing_equation():
    def price(sigma=0.2, spot=100.0, rate=0.05):
        return fst.price(PUTS, fst.BlackScholes(sigma), fst.Market(spot, rate), accuracy="high")

    greeks, e, h = fst.greeks(PUTS, MODEL, MARKET), 1e-3, 0.1
    assert_allclose(greeks.delta, (price(spot=100 + h) - price(spot=100 - h)) / (2 * h), rtol=1e-3)
    assert_allclose(greeks.gamma, (price(spot=100 + h) + price(spot=100 - h) - 2 * price()) / h**2, rtol=1e-3)
    assert_allclose(greeks.vega, (price(0.2 + e) - price(0.2 - e)) / (2 * e), rtol=1e-3)
    assert_allclose(greeks.rho, (price(rate=0.0501) - price(rate=0.0499)) / 2e-4, rtol=1e-3)
    assert_allclose(greeks.volga, (price(0.2 + e) + price(0.2 - e) - 2 * price()) / e**2, rtol=1e-2)
    corners = price(0.2 + e, 100 + h) - price(0.2 + e, 100 - h) - price(0.2 - e, 100 + h) + price(0.2 - e, 100 - h)
    assert_allclose(greeks.vanna, corners / (4 * e * h), rtol=1e-2, atol=1e-3)
    assert_allclose(greeks.theta, 0.05 * greeks.price - 5 * greeks.delta - 200 * greeks.gamma, atol=2e-3)
    assert_allclose(greeks.model.sigma, greeks.vega)


@pytest.mark.slow
def test_reverse_mode_agrees_with_forward_mode_to_second_order():
    def price(point):
        return fst.price(put, fst.BlackScholes(point[0]), fst.Market(point[1], 0.05), accuracy=grid)

    put, grid = fst.American(fst.Put(110), 1), fst.Grid(2048, 96)
    greeks = fst.greeks(put, MODEL, MARKET, accuracy=grid)
    first, second = jax.jit(lambda p: jax.jvp(jax.grad(price), (p,), (jnp.array([1.0, 0.0]),)))(jnp.array([0.2, 100.0]))
    assert_allclose([*first, *second], [greeks.vega, greeks.delta, greeks.volga, greeks.vanna], rtol=1e-6)


def test_gamma_under_variance_gamma_is_smooth_across_strikes():
    strikes, model = np.linspace(103, 107, 5), fst.VarianceGamma(0.12, -0.14, 0.2)
    spots = 100 + np.array([-0.2, -0.01, 0, 0.01, 0.2])[:, None]
    prices = fst.price(fst.American(fst.Put(strikes), 1), model, fst.Market(spots, 0.05))
    narrow, wide = (prices[1] + prices[3] - 2 * prices[2]) / 0.01**2, (prices[0] + prices[4] - 2 * prices[2]) / 0.2**2
    assert_allclose(narrow, wide, rtol=1e-3)


@pytest.mark.parametrize("verb", [fst.price, fst.solve])
def test_one_solve_serves_a_strip(verb):
    def scanned(jaxpr):
        for equation in jaxpr.eqns:
            if equation.primitive.name == "fft":
                yield equation.invars[0].aval.shape
            for inner in jax.extend.core.jaxprs_in_params(equation.params):
                yield from scanned(inner)

    strip = jax.vmap(lambda strike: verb(fst.American(fst.Put(strike), 1), MODEL, MARKET))
    shapes = list(scanned(jax.make_jaxpr(strip)(jnp.linspace(80, 120, 101)).jaxpr))
    assert shapes
    assert all(101 not in shape for shape in shapes)


def test_new_numbers_do_not_recompile(caplog):
    fst.price(PUTS, MODEL, MARKET)
    with jax.log_compiles():
        fst.price(fst.American(fst.Put(STRIKES + 1), 7), fst.BlackScholes(0.9), fst.Market(3, -0.01, 0.2))
        assert "attempt" not in caplog.text
        fst.price(fst.European(fst.DigitalPut(np.ones((3, 1, 1))), 1), MODEL, MARKET)  # a new shape does show
    assert "attempt" in caplog.text


def test_far_strikes_give_their_limits():
    strikes = np.array([1e-6, 1, 1e3, 1e5, 1e9])
    assert_allclose(
        fst.price(fst.American(fst.Put(strikes), 1), MODEL, MARKET), (strikes - 100).clip(0), rtol=1e-12, atol=1e-9
    )


def test_no_premium_without_interest():
    assert_allclose(fst.price(PUTS, MODEL, fst.Market(100)), oracles.black_scholes(-1, 100, STRIKES, 1, 0.2), atol=1e-6)


def test_both_edges_of_a_negative_rate_region():
    strikes = np.array([130, 150, 222, 230, 250.0])
    prices = fst.price(fst.American(fst.Put(strikes), 5), fst.BlackScholes(0.1), fst.Market(100, -0.02, -0.05))
    for strike, price in zip(strikes[2:], prices[2:], strict=True):
        expected = oracles.stopping_lattice(
            0.1,
            lambda t: 0.03,
            lambda t: -0.02,
            5,
            lambda s, k=strike: (k - s).clip(0),
            lambda v, s, t, k=strike: np.maximum(v, k - s),
        )
        assert abs(price - expected) < 1e-3


def test_a_term_structure():
    def rate(t):
        return 0.01 if t < 0.5 else 0.13

    expected = oracles.stopping_lattice(
        0.2, rate, rate, 1, lambda s: (100 - s).clip(0), lambda v, s, t: np.maximum(v, 100 - s)
    )
    market = fst.Market(100, fst.Curve([0.5, 1, 3], [0.01, 0.07, 0.02]))
    assert abs(fst.price(fst.American(fst.Put(100), 1), MODEL, market) - expected) < 1e-3


def test_a_flat_curve_of_many_knots_is_the_flat_rate():
    times = np.linspace(0.05, 2, 30)
    curved = fst.price(PUTS, MODEL, fst.Market(100, fst.Curve(times, np.full(30, 0.05))))
    assert_allclose(curved, fst.price(PUTS, MODEL, MARKET, accuracy="high"), rtol=0, atol=1e-3)


def test_a_payoff_function_equals_the_put():
    price = fst.price(fst.American(fst.Payoff(lambda s: jnp.maximum(110 - s, 0)), 1), MODEL, MARKET)
    assert abs(price - fst.price(PUTS, MODEL, MARKET)[2]) < 1e-3


def test_an_american_digital_is_a_one_touch():
    strikes = np.array([99, 100.5, 120])
    expected = np.where(strikes < 100, 100, 100 * oracles.one_touch_up(100, strikes, 1, 0.2, 0.05, 0))
    assert_allclose(
        fst.price(fst.American(fst.DigitalCall(strikes, 100), 1), MODEL, MARKET), expected, rtol=0, atol=1e-3
    )


def test_a_bermudan_may_be_exercised_today():
    price = fst.price(fst.Bermudan(fst.Put(np.array([100, 140.0])), [0, 1]), MODEL, MARKET)
    assert_allclose(price, [oracles.black_scholes(-1, 100, 100, 1, 0.2, 0.05), 40], atol=1e-6)


def test_maturity_zero_gives_the_payoff():
    assert_allclose(fst.price(fst.American(fst.Put(STRIKES), 0), MODEL, MARKET), (STRIKES - 100).clip(0), rtol=0)


def test_american_implied_vol():
    prices = np.append(fst.price(PUTS, fst.BlackScholes(0.25), MARKET)[:4], 22.0)
    assert_allclose(fst.implied_vol(prices, PUTS, MARKET), [0.25] * 4 + [np.nan], rtol=1e-6)


def test_american_implied_vols_of_mixed_quotes_are_quantlibs():
    """The prices are from QuantLib's QdFp engine at high precision. The last three have no volatility."""
    quotes = [
        (80, 0.2, 0.45, 1.09640119),
        (100, 0.2, 0.3, 4.91729006),
        (110, 0.2, 0.22, 10.38559257),
        (60, 1, 0.6, 4.22305859),
        (100, 1, 0.05, 0.82269071),
        (123.4, 1, 0.2, 23.40062016),
        (250, 1, 2.5, 210.76044608),
        (110, 0.2, np.nan, 10),
        (100, 1, np.nan, 100),
        (100, 0, np.nan, 1),
    ]
    for strikes, maturities, vols, prices in np.reshape(quotes, (2, 5, 4)).transpose(0, 2, 1):
        assert_allclose(fst.implied_vol(prices, fst.American(fst.Put(strikes), maturities), MARKET), vols, rtol=1e-4)


@pytest.mark.slow
def test_implied_vol_of_a_bermudan_has_the_derivatives_of_an_inverse():
    """A call on a share that pays nothing is never exercised. The last quote has no volatility, and spoils no slope."""
    calls = fst.Call(np.array([95, 110, 20]))

    def slopes(option):
        def total(shift):
            return jnp.nansum(fst.implied_vol(np.array([14, 6, 70]) + shift, option, fst.Market(100 + shift, 0.05)))

        return jax.jit(lambda shift: jax.jvp(jax.value_and_grad(total), (shift,), (1.0,)))(0.0)

    assert_allclose(slopes(fst.Bermudan(calls, [0.5, 1])), slopes(fst.European(calls, 1)), rtol=1e-4)


def test_solve_gives_values_and_a_boundary_in_each_regime():
    model = fst.RegimeSwitching([fst.BlackScholes(0.2), fst.BlackScholes(0.4)], [[0, 0], [1, -1]], [1, 0])
    solution = fst.solve(fst.American(fst.Put(118), 1), model, MARKET)
    truth = 18.3287048779  # the reference case near_boundary_0.2_K118: the first regime is never left
    assert abs(solution.price - truth) < solution.error < 1e-3
    assert solution.values[0, 100] == pytest.approx(truth, abs=1e-3)
    assert (solution.values[1] >= solution.values[0] - 1e-6).all()
    assert (solution.times[0], solution.times[-1]) == (0, 1)
    assert (np.diff(solution.times) > 0).all()
    assert (np.diff(solution.boundary, axis=0) > 0).all()
    assert (solution.boundary[:-1, 1] < solution.boundary[:-1, 0]).all()
    assert solution.boundary[0, 0] / 118 == pytest.approx(0.80875, abs=1e-4)  # Kim's integral equation
    assert (solution.exercise_region == (solution.spots <= solution.boundary[0][:, None])).all()


def test_a_batch_that_needs_different_numbers_of_steps_agrees_with_its_members():
    """A batch is refined as a whole, so a member may get a finer grid than it would alone."""
    sigmas, maturities = np.array([0.03, 0.6]), np.array([20.0, 0.05])

    def price(sigma, maturity):
        return fst.price(fst.American(fst.Put(STRIKES), maturity), fst.BlackScholes(sigma), MARKET)

    assert_allclose(jax.vmap(price)(sigmas, maturities), list(map(price, sigmas, maturities)), rtol=0, atol=1e-4)


def test_the_plain_scheme_has_a_boundary_too():
    solution = fst.solve(fst.American(fst.Put(100), 1), MODEL, MARKET, accuracy=fst.Grid(1024, 256, plain=True))
    assert solution.boundary[0, 0] == pytest.approx(80.9, abs=0.6)  # acting only between steps moves it by sqrt(dt)


@pytest.mark.parametrize("bound", [1e-3, 1e-4, 1e-7])
def test_a_number_is_the_bound_itself(bound):
    truth = 18.3287048779  # the reference case near_boundary_0.2_K118
    assert abs(fst.price(fst.American(fst.Put(118), 1), MODEL, MARKET, accuracy=bound) - truth) < 100 * bound
