"""Noise-free quotes give back the parameters that made them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import fstjax as fst
from fstjax.calibration import CalibrationWarning, calibrate, read_quotes
from fstjax.calibration.fitting.padding import padded_count
from fstjax.calibration.fitting.premiums import strips

KOU = fst.Kou(0.15, 1.5, 0.3, 18.0, 8.0)


def numbers(model):
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(model)])


@pytest.mark.parametrize(
    ("model", "reach"),
    [
        (fst.BlackScholes(0.23), 400),
        (fst.Merton(0.15, 0.6, -0.15, 0.2), 400),
        (KOU, 400),
        (fst.VarianceGamma(0.2, -0.3, 0.04), 6000),
        (fst.NIG(9.0, -4.0, 0.4), 1000),
        (fst.CGMY(0.1, 3.0, 12.0, 1.2), 1000),
        (fst.Heston(0.03, 2.0, 0.05, 0.6, -0.7), 1000),
        (fst.Bates(0.03, 2.0, 0.04, 0.4, -0.6, 0.3, -0.2, 0.15), 1000),
    ],
    ids=lambda item: type(item).__name__,
)
def test_each_family(surface_of, model, reach):
    fit = calibrate(type(model), surface_of(model, reach=reach))
    assert fit.converged
    assert fit.rmse_vol < 1e-7
    np.testing.assert_allclose(numbers(fit.model), numbers(model), rtol=1e-4)


def test_regimes_with_switch_jumps(surface_of):
    calm, wild = fst.BlackScholes(0.12), fst.BlackScholes(0.35)
    model = fst.RegimeSwitching([calm, wild], [[-1, 1], [3, -3]], [0.8, 0.2], [[0, -0.1], [0.04, 0]])
    fit = calibrate(fst.BlackScholes, surface_of(model), regimes=2, switch_jumps=True)
    assert fit.converged
    np.testing.assert_allclose(numbers(fit.model), numbers(model), rtol=1e-4)


def test_loss_in_price_on_a_surface_that_is_thinned(surface_of):
    fit = calibrate(fst.Kou, surface_of(KOU, times=np.geomspace(0.1, 2, 10), count=40), loss="price")
    assert fit.quotes_used == 400
    assert fit.rmse_price < 1e-7
    np.testing.assert_allclose(numbers(fit.model), numbers(KOU), rtol=1e-5)


def test_the_market_of_a_fit_reprices_its_quotes(surface_of):
    surface = surface_of(KOU)
    fit = calibrate(fst.Kou, surface)
    quotes = surface.quotes
    calls = fst.European(fst.Call(quotes["strike"].to_numpy()), quotes["maturity"].to_numpy())
    np.testing.assert_allclose(fst.price(calls, fit.model, fit.market), quotes["price"], atol=1e-6)
    np.testing.assert_allclose(fit.quotes["model_price"], quotes["price"], atol=1e-6)


def test_heston_with_no_vol_of_vol(surface_of):
    with pytest.warns(CalibrationWarning):
        fit = calibrate(fst.Heston, surface_of(fst.Heston(0.02, 1.5, 0.06, 0.0, 0.0)), fixed={"xi": 0})
    assert fit.converged
    assert fit.parameters.loc["rho", "status"] == "unidentified"
    np.testing.assert_allclose(numbers(fit.model)[:3], [0.02, 1.5, 0.06], rtol=1e-5)


class Crash(fst.LevyModel):
    """A diffusion with drops of one size."""

    sigma: jax.Array = fst.parameter(lower=0)
    rate: jax.Array = fst.parameter(lower=0)
    size: jax.Array = fst.parameter(0, 1)
    smooth = True

    def exponent(self, omega):
        return -0.5 * (self.sigma * omega) ** 2 + self.rate * (jnp.exp(-1j * omega * self.size) - 1)

    def strip(self):
        return -np.inf, np.inf


class PlainCrash(fst.LevyModel):
    sigma: float
    rate: float
    size: float
    smooth = True
    exponent, strip = Crash.exponent, Crash.strip


@pytest.mark.parametrize("start", [Crash, PlainCrash(0.3, 1, 0.1)], ids=["declared", "plain"])
def test_a_users_own_model(surface_of, start):
    fit = calibrate(start, surface_of(Crash(0.17, 0.4, 0.25)))
    np.testing.assert_allclose(numbers(fit.model), [0.17, 0.4, 0.25], rtol=1e-5)


def test_a_class_with_plain_fields_needs_an_instance(surface_of):
    with pytest.raises(ValueError, match=r"PlainCrash\.sigma has no declared range"):
        calibrate(PlainCrash, surface_of(KOU))


@pytest.mark.slow
def test_american_chain_with_no_rate_given():
    model, market = fst.Merton(0.2, 0.5, -0.15, 0.15), fst.Market(100.0, 0.06, 0.02)
    strikes, rows = np.arange(80.0, 121.0, 4), []
    for time in (0.25, 0.5, 1.0):
        for side, payoff in (("call", fst.Call), ("put", fst.Put)):
            price = np.asarray(fst.price(fst.American(payoff(strikes), time), model, market))
            quotes = {"years": time, "strike": strikes, "type": side, "bid": price - 0.01, "ask": price + 0.01}
            rows.append(pd.DataFrame(quotes))
    fit = calibrate(fst.Merton, read_quotes(pd.concat(rows), spot=100, style="american"))
    assert fit.converged
    np.testing.assert_allclose(numbers(fit.model), numbers(model), rtol=2e-3)
    np.testing.assert_allclose(fit.market.rate.zero_rates, 0.06, atol=1e-4)

    ignored = calibrate(fst.Merton, read_quotes(pd.concat(rows), spot=100, style="european"))
    assert ignored.rmse_vol > 100 * fit.rmse_vol


@pytest.mark.slow
@pytest.mark.optimised
def test_heston_takes_its_own_premium_out_of_american_quotes():
    # Flat curves and repeated strikes, in the shapes of the fit's own Americans, so that both run the same programs.
    model, knots = fst.Heston(0.03, 2, 0.05, 0.6, -0.7), np.arange(1.0, 1 + padded_count(3))
    market = fst.Market(100.0, *(fst.Curve(knots, np.full_like(knots, level)) for level in (0.06, 0.02)))
    strikes, rows = np.arange(80.0, 121.0, 4), []
    for time in (0.25, 0.5, 1.0):
        for side, payoff in (("call", fst.Call), ("put", fst.Put)):
            strip = fst.American(payoff(np.resize(strikes, strips._STRIP)), time)
            price = np.asarray(fst.price(strip, model, market, accuracy=1e-4))[: len(strikes)]
            rows.append(pd.DataFrame({"years": time, "strike": strikes, "type": side, "price": price}))
    fit = calibrate(fst.Heston, read_quotes(pd.concat(rows), spot=100, rate=0.06, style="american"))
    assert fit.converged
    assert fit.rmse_vol < 1e-4
    np.testing.assert_allclose(numbers(fit.model), numbers(model), rtol=0.01)


def test_american_vols_are_net_of_the_premium_already(surface_of):
    table = surface_of(KOU).quotes[["maturity", "strike", "vol"]].set_axis(["years", "strike", "iv"], axis=1)
    fit = calibrate(fst.Kou, read_quotes(table, spot=100, rate=0.03, dividend_yield=0.01, style="american"))
    assert "net of the early-exercise premium" in fit.assumptions[-1]
    np.testing.assert_allclose(numbers(fit.model), numbers(KOU), rtol=1e-4)
