"""A fit's local volatility, contracts on several fits, and a fit of mean reversion."""

import json

import numpy as np
import oracles
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import fstjax as fst
from fstjax.calibration import Fit, calibrate, read_quotes
from fstjax.cli import _application
from fstjax.cli.basket import warn_of_correlation

TIMES, MARKET = np.array([0.25, 0.5, 1, 2]), fst.Market(100, 0.05)
NOTE = {"type": "Autocallable", "dates": [0.5, 1], "coupon": 0.04, "autocall": 1, "coupon_barrier": 0.8}
NOTE |= {"knock_in": 0.7, "strike": 1, "monitoring": [1], "notional": 100}


def surface_of(model):
    strikes, times = (each.ravel() for each in np.meshgrid(np.linspace(85, 115, 13), TIMES))
    payoffs = {"call_price": fst.Call(strikes), "put_price": fst.Put(strikes)}
    prices = {name: fst.price(fst.European(payoff, times), model, MARKET) for name, payoff in payoffs.items()}
    return read_quotes(pd.DataFrame({"spot": 100, "years": times, "strike": strikes} | prices))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("fits")
    for name, vol in (("calm", 0.2), ("wild", 0.3)):
        calibrate(fst.BlackScholes, surface_of(fst.BlackScholes(vol))).save(path / f"{name}.json")
    return path


def run(folder, monkeypatch, words, *others):
    monkeypatch.chdir(folder)
    return CliRunner().invoke(_application(), ["price", *words.split(), *others, "--json"], catch_exceptions=False)


def test_it_is_a_fit_that_can_be_saved(folder):
    fit = Fit.load(folder / "calm.json")
    fit.local_volatility().local_volatility().save(folder / "local.json")
    local = Fit.load(folder / "local.json")
    assert fst.to_dict(local.model) == fst.to_dict(fst.LocalVolatility(fit.model, fit.expiries["maturity"]))
    assert local.sensitivities().equals(fit.sensitivities())
    assert local.vol(0.7) == fit.vol(0.7)
    assert "local volatility" in repr(local)


def test_the_command_prices_under_it(folder, monkeypatch):
    result = run(folder, monkeypatch, "--fit calm.json --local-vol --no-greeks --maturity 0.7 --strike 95")
    found = json.loads(result.stdout)
    assert found["model"]["type"] == "LocalVolatility"
    assert found["results"][0]["price"] == pytest.approx(oracles.black_scholes(-1, 100, 95, 0.7, 0.2, 0.05), rel=1e-5)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_worst_of_has_the_risk_of_the_lognormal_one(folder, monkeypatch):
    words = "--fit A=calm.json --fit B=wild.json --local-vol --correlation 0.6 --option"
    found = json.loads(run(folder, monkeypatch, words, json.dumps(NOTE)).stdout)

    def value(moves):
        model = fst.MultiAsset([fst.BlackScholes(0.2 + moves[2]), fst.BlackScholes(0.3 + moves[3])], 0.6 + moves[4])
        note, market = fst.from_dict(NOTE | {"initial": [100, 100]}), fst.Market(100 + moves[:2], 0.05)
        return fst.price(note, model, market, accuracy="high")  # standard prices are too rough for differences

    slopes = [(value(step) - value(-step)) / (2 * step.sum()) for step in np.diag([0.25, 0.25, 2e-3, 2e-3, 0.01])]
    own = [row[name] for name in ("delta", "vega") for row in found["names"]] + [found["correlations"][0]["risk"]]
    assert found["price"] == pytest.approx(float(value(np.zeros(5))), abs=4e-3)
    assert_allclose(own, slopes, rtol=5e-3)


def test_the_command_says_when_jumps_take_the_correlation_away():
    warn_of_correlation(fst.MultiAsset([fst.BlackScholes(0.2)] * 2, 0.9))
    with pytest.warns(UserWarning, match=r"correlated by 0\.03.*--local-vol"):
        warn_of_correlation(fst.MultiAsset([fst.Merton(0.04, 1, -0.1, 0.2)] * 2, 0.9))


@pytest.mark.slow
def test_mean_reversion_is_recovered():
    true = fst.MeanReverting(fst.Merton(0.4, 2, 0.15, 0.1), 3)
    fit = calibrate(fst.MeanReverting(fst.Merton(0.3, 1, 0.1, 0.2), 1), surface_of(true), starts=1)
    assert_allclose(fit.parameters["value"], [0.4, 2, 0.15, 0.1, 3], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.optimised
def test_on_a_real_close_fit(shared_quotes):
    fit = calibrate(fst.JumpMixture, read_quotes(shared_quotes / "yahoo" / "spx_2026-01-30.csv.gz"), piecewise=True)
    local, market, spot = fit.local_volatility(), fit.market, float(fit.market.spot)
    for time in fit.expiries["maturity"]:
        puts = fst.European(
            fst.Put(market.forward(time) * np.exp(np.sqrt(time) * np.array([-0.5, -0.1, 0, 0.2]))), time
        )
        assert_allclose(*(fst.price(puts, each.model, market) for each in (local, fit)), rtol=0, atol=2e-6 * spot)
    quarters = np.arange(1, 9) / 4
    phoenix = fst.Autocallable(quarters, 0.02, spot, 0.8 * spot, 0.7 * spot, spot, monitoring=[2], notional=100)
    found = fst.simulate(phoenix, local.model, market, key=0)
    assert abs(fst.price(phoenix, local.model, market) - found.price) < 4 * found.error
    assert fst.price(phoenix, fit.model, market) > found.price + 1
