"""Local volatility, mean reversion, and a process of one's own."""

import dataclasses

import jax
import jax.numpy as jnp
import manual
import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import fstjax as fst
from fstjax.trades.rolling import rolled

TIMES, MARKET, KOU = np.array([0.25, 0.5, 1, 2]), fst.Market(100, 0.05, 0.02), fst.Kou(0.15, 3, 0.2, 25, 10)
LOCAL, MONTHS = fst.LocalVolatility(KOU, TIMES), np.arange(1, 13) / 12
FLAT = fst.LocalVolatility(dataclasses.replace(KOU, sigma=0.25, intensity=0), TIMES)


def put(strike, maturity):
    return fst.European(fst.Put(strike), maturity)


@pytest.mark.parametrize("maturity", TIMES)
def test_local_volatility_has_the_models_europeans_at_its_expiries(maturity):
    for option in (put(strike, maturity) for strike in (50, 80, 100, 130)):
        assert abs(fst.price(option, LOCAL, MARKET) - fst.price(option, KOU, MARKET)) < 1e-4


def test_a_flat_smile_gives_a_flat_volatility():
    assert fst.price(put(95, 0.7), FLAT, MARKET) == pytest.approx(
        oracles.black_scholes(-1, 100, 95, 0.7, 0.25, 0.05, 0.02)
    )
    assert_allclose(FLAT.volatility(0.7, [0.6, 1, 1.5]), 0.25, rtol=1e-4)
    assert np.isnan([*FLAT.volatility(0.1, [0.1, 0.2, 9]), *FLAT.volatility(2.5, [0.6, 1, 1.5])]).all()


def test_the_volatility_is_dupires():
    """With no rates, sigma^2 = 2 (dP / dT) / (K^2 d^2P / dK^2)."""
    plain, time, strike = fst.Market(100, 0.0, 0.0), 0.7, 88.0
    by_time = [fst.price(put(strike, time + step), LOCAL, plain) for step in (-1e-3, 1e-3)]
    by_strike = [fst.price(put(strike + step, time), LOCAL, plain) for step in (-0.25, 0, 0.25)]
    variance = 2 * np.diff(by_time)[0] / 2e-3 / (strike**2 * np.diff(by_strike, 2)[0] / 0.25**2)
    assert LOCAL.volatility(time, [0.88, 1, 1.1])[0] == pytest.approx(np.sqrt(variance), rel=1e-3)


def test_a_variance_swap_is_worth_the_log_contract():
    """For Kou's model, -2 E[log(S / F)] = sigma^2 + 2 intensity E[exp(J) - 1 - J]. Weekly fixings add a little."""
    jump = 0.2 / 24 - 0.8 / 11 - (0.2 / 25 - 0.8 / 10)
    value = fst.price(fst.VarianceSwap(np.arange(53) / 52), LOCAL, fst.Market(100, 0.0, 0.0))
    assert value == pytest.approx(0.15**2 + 6 * jump, rel=3e-3)


def test_cash_dividends_drop_the_spot_as_they_do_under_any_diffusion():
    market = dataclasses.replace(MARKET, dividends=[fst.CashDividend(0.4, 3), fst.CashDividend(0.5, 1)])
    call = fst.American(fst.Call(95), 1)
    assert abs(fst.price(call, FLAT, market) - fst.price(call, fst.BlackScholes(0.25), market)) < 2e-3
    spots = fst.sample_paths([0.4 - 1e-8, 0.4, 1], LOCAL, market, key=0, paths=4000)
    assert_allclose(spots[:, 0] - spots[:, 1], 3, atol=0.05)
    assert abs(spots[:, 2].mean() - market.forward(1.0)) < 4 * spots[:, 2].std() / np.sqrt(4000)


@pytest.mark.slow
@pytest.mark.optimised
def test_at_an_expiry_every_greek_is_the_models_own():
    own, theirs = (fst.greeks(put(100, 1.0), model, MARKET) for model in (LOCAL, KOU))
    for name in ("price", "delta", "gamma", "theta", "rho", "vega", "vanna", "volga"):
        assert getattr(own, name) == pytest.approx(float(getattr(theirs, name)), rel=2e-4), name
    assert_allclose(jax.tree.leaves(own.model.model), jax.tree.leaves(theirs.model), rtol=2e-4)


@pytest.mark.slow
def test_solve_gives_a_flat_smiles_boundary():
    own, theirs = (fst.solve(fst.Bermudan(fst.Put(100), MONTHS), m, MARKET) for m in (FLAT, fst.BlackScholes(0.25)))
    assert_allclose(own.boundary, theirs.boundary, rtol=1e-4)
    assert_allclose(np.interp(90, own.spots, own.values[0]), np.interp(90, theirs.spots, theirs.values[0]), rtol=1e-3)


def test_it_is_built_once_for_many_prices():
    assert LOCAL.prepared(0.0) is fst.from_json(fst.to_json(LOCAL)).prepared(0.0) is not FLAT.prepared(0.0)


def test_an_aged_model_starts_from_todays_spot():
    option = put(100, 0.4)
    assert abs(fst.price(option, rolled(LOCAL, 0.6), MARKET) - fst.price(option, KOU, MARKET)) < 1e-4


class Reading(fst.Contract):
    """A forward start that rests on scaling."""

    maturity: jax.Array = fst.parameter(role="time")

    def at_maturity(self, at):
        return {"value": at.maximum(at.spot - 100, 0)}

    def events(self):
        return [fst.Event(lambda values, at: {"value": at.spot / 100 * at.read("value", 100.0)}, self.maturity / 2)]


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: fst.price(put(100, 2.5), LOCAL, MARKET), "ends at 2 years"),
        (lambda: fst.sample_paths([0.5, 1, 2.5], LOCAL, MARKET, key=0, paths=8), "ends at 2 years"),
        (lambda: fst.price(put(100, 2), fst.LocalVolatility(KOU, [0.25, 1, 1 + 1e-8, 2]), MARKET), "no variance"),
        (lambda: fst.price(fst.Cliquet(MONTHS, -0.1, 0.1, 0), LOCAL, MARKET), "Use simulate"),
        (lambda: fst.price(manual.CalmMonths(MONTHS), LOCAL, MARKET), "Use simulate"),
        (lambda: fst.price(Reading(1), LOCAL, MARKET), "without_scaling"),
        (lambda: fst.price(put(100, 1), fst.Sum([LOCAL, KOU]), MARKET), "cannot be a factor"),
        (lambda: fst.MultiAsset([LOCAL, KOU], 0.5), "a LocalVolatility for each"),
        (lambda: fst.LocalVolatility(fst.MultiAsset([KOU, KOU], 0.5), TIMES), "one asset"),
        (lambda: fst.MeanReverting(LOCAL, 1), "a Lévy model"),
        (
            lambda: fst.price(put(100, 1), fst.MeanReverting(KOU, 1), fst.Market(100, 0, 0, fst.CashDividend(0.5, 1))),
            "Curve",
        ),
        (lambda: fst.Swing(fst.Call(100), MONTHS, 3, least=4), "over its 3 rights"),
    ],
)
def test_what_cannot_be_priced_is_refused(work, message):
    with pytest.raises(ValueError, match=message):
        work()


def test_a_book_says_which_row_is_past_the_last_expiry():
    with pytest.warns(UserWarning, match="Line 3: This LocalVolatility ends at 2 years"):
        table = fst.price_book(
            pd.DataFrame({"payoff": "put", "strike": 90, "maturity": [1, 3]}), LOCAL, MARKET, greeks=False
        )
    assert table["price"][0] == pytest.approx(float(fst.price(put(90, 1), KOU, MARKET)))


def test_jumps_lower_the_correlation_of_returns():
    jumps = 3 * (0.2 * 2 / 25**2 + 0.8 * 2 / 10**2)
    assert fst.MultiAsset([KOU, KOU], 0.9).return_correlation()[0, 1] == pytest.approx(0.9 / (1 + jumps / 0.15**2))
    assert fst.MultiAsset([LOCAL, FLAT], 0.9).return_correlation().tolist() == [[1, 0.9], [0.9, 1]]


@pytest.mark.parametrize(("speed", "maturity"), [(0, 1), (0.5, 0.02), (4, 0.8), (200, 5)])
def test_a_reverting_diffusion_is_lognormal(speed, maturity):
    variance = 0.6**2 * (-np.expm1(-2 * speed * maturity) / (2 * speed) if speed else maturity)
    expected = oracles.black_scholes(-1, 100, 105, maturity, np.sqrt(variance / maturity), 0.05, 0.02)
    assert fst.price(put(105, maturity), fst.MeanReverting(fst.BlackScholes(0.6), speed), MARKET) == pytest.approx(
        expected
    )


def test_a_swing_that_must_be_used_on_every_date_is_a_strip_of_forwards():
    swing, model = fst.Swing(fst.Put(105), MONTHS[2::3], 4, least=4), fst.MeanReverting(fst.BlackScholes(0.6), 4)
    expected = MARKET.discount(swing.dates) @ (105 - MARKET.forward(swing.dates))
    assert fst.price(swing, model, MARKET) == pytest.approx(float(expected), abs=1e-5)


def test_a_users_process_prices_and_simulates_as_its_closed_form():
    """The spot over its forward, plus the shift, is lognormal."""
    model, strike = manual.Shifted(0.15, 0.5), 105 / MARKET.forward(1.0) + 0.5
    upper = np.log(1.5 / strike) / 0.15 + 0.075
    expected = 100 * np.exp(-0.02) * (strike * norm.cdf(0.15 - upper) - 1.5 * norm.cdf(-upper))
    assert fst.price(put(105, 1), model, MARKET) == pytest.approx(expected)
    found = fst.simulate(put(105, 1), model, MARKET, key=0, paths=2**12)
    assert abs(found.price - expected) < 4 * found.error < 0.05


class Seasonal(fst.Process):
    @property
    def knots(self):
        return jnp.array([0.5])

    def log_transform(self, omega, start, end):
        late = jnp.maximum(end, 0.5) - jnp.maximum(start, 0.5)
        return -(omega[0] ** 2) / 2 * self.model.sigma**2 * (end - start + 3 * late) + 5j * omega[0] * (end - start)


class Doubling(fst.Model):
    sigma: jax.Array = fst.parameter(lower=0)

    def to_process(self, market, today):
        return Seasonal(self, market, today)


def test_a_users_process_for_the_log_spot_has_its_drift_cancelled():
    expected = oracles.black_scholes(-1, 100, 105, 1, 0.2 * np.sqrt(2.5), 0.05, 0.02)
    assert fst.price(put(105, 1), Doubling(0.2), MARKET) == pytest.approx(expected)
