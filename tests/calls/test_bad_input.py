import datetime

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import fstjax as fst

BS, MARKET, PUT = fst.BlackScholes(0.2), fst.Market(100, 0.05), fst.European(fst.Put(100), 1)
PAIR, TWO_SPOTS = fst.MultiAsset([BS, BS], 0.5), fst.Market([100, 90])
SPREAD = fst.European(fst.Call(0, fst.Spread()), 1)
HESTON = fst.Heston(0.04, 1, 0.04, 0.5, -0.5)

REFUSED = {
    r"BlackScholes.sigma must be a finite number > 0, got -0.2": lambda: fst.BlackScholes(-0.2),
    r"BlackScholes.sigma .* got nan": lambda: fst.BlackScholes(np.nan),
    r"BlackScholes.sigma .* got 'high'": lambda: fst.BlackScholes("high"),
    r"Kou.eta_up must be a finite number > 1": lambda: fst.Kou(0.2, 1, 0.5, 1.0, 5),
    r"Kou.p_up .* >= 0 and <= 1": lambda: fst.Kou(0.2, 1, 1.5, 3, 5),
    r"VarianceGamma.theta must be < 1 / nu": lambda: fst.VarianceGamma(0.2, 1, 1),
    r"NIG.beta must be > -alpha": lambda: fst.NIG(3, 2.5, 1),
    r"CGMY.Y .* < 2": lambda: fst.CGMY(1, 5, 5, 2),
    r"generator .* sum to 0": lambda: fst.RegimeSwitching([BS, BS], [[-1, 2], [1, -1]], [1, 0]),
    r"generator .* >= 0 off": lambda: fst.RegimeSwitching([BS, BS], [[1, -1], [1, -1]], [1, 0]),
    r"initial .* sum to 1": lambda: fst.RegimeSwitching([BS, BS], [[-1, 1], [1, -1]], [0.5, 0.6]),
    r"generator must have shape \(2, 2\)": lambda: fst.RegimeSwitching([BS, BS], [[0]], [1, 0]),
    r"regimes must be one or more Lévy": lambda: fst.RegimeSwitching([HESTON], [[0]], [1]),
    r"Market.spot": lambda: fst.Market(0),
    r"Market.rate .* got inf": lambda: fst.Market(100, np.inf),
    r"Curve.times must be sorted": lambda: fst.Curve([2, 1], [0, 0]),
    r"fraction .* < 1": lambda: fst.ProportionalDividend(1, 1),
    r"Put.strike": lambda: fst.Put([100, -1]),
    r"European.maturity": lambda: fst.European(fst.Put(100), -1),
    r"Bermudan.dates must be sorted": lambda: fst.Bermudan(fst.Put(100), [1, 0.5]),
    r"lower must be below upper": lambda: fst.KnockOut(PUT, 120, 80),
    r"no barrier": lambda: fst.KnockIn(PUT),
    r"monitoring .* no later than": lambda: fst.KnockOut(PUT, 80, monitoring=[0.5, 1.5]),
    r"KnockOut.option .* supported": lambda: fst.KnockOut(fst.Shout(fst.Put(100), 1), 80),
    r"Shout.shouts": lambda: fst.Shout(fst.Put(100), 1, -1),
    r"Shout.kind": lambda: fst.Shout(fst.Put(100), 1, kind="loud"),
    r"Shout.payoff .* supported": lambda: fst.Shout(fst.DigitalPut(100), 1),
    r"correlation must be positive semi-definite": lambda: fst.MultiAsset([BS] * 3, -0.9),
    r"correlation must be 0 for asset 1": lambda: fst.MultiAsset([BS, fst.VarianceGamma(0.2, 0, 0.1)], 0.3),
    r"common_jumps must be given a correlation": lambda: fst.MultiAsset([BS] * 3, 0, fst.CommonJumps(1, 0, 0.1, -0.9)),
    r"Market.spot must have one entry for each of 2": lambda: fst.price(SPREAD, PAIR, MARKET),
    r"Basket.weights .* 2 assets": lambda: fst.price(
        fst.European(fst.Put(1, fst.Basket([1, 1, 1])), 1), PAIR, TWO_SPOTS
    ),
    r"Put.on must say": lambda: fst.price(PUT, PAIR, TWO_SPOTS),
    r"Call.on needs a model of several": lambda: fst.price(SPREAD, BS, MARKET),
    r"memory limit is 4 GB": lambda: fst.price(SPREAD, PAIR, TWO_SPOTS, accuracy=fst.Grid(100_000)),
    r"Grid.variances must be a whole number from 6 to 96": lambda: fst.Grid(variances=500),
    r"needs a Catastrophe model": lambda: fst.price(fst.European(fst.CatastrophePut(90, 10), 1), BS, MARKET),
    r"Market.rate must be one number": lambda: fst.price(PUT, BS, fst.Market(100, [0.01, 0.02])),
    r"sigma must be one number": lambda: fst.price(PUT, fst.BlackScholes([0.1, 0.2]), MARKET),
    r"do not broadcast": lambda: fst.price(fst.European(fst.Put([90, 100]), [1, 2, 3]), BS, MARKET),
    r"accuracy must be": lambda: fst.price(PUT, BS, MARKET, accuracy="best"),
    r"float from 1e-09 to 0.01, got 0.5": lambda: fst.price(PUT, BS, MARKET, accuracy=0.5),
    r"sigma .* got -1": lambda: fst.price(PUT, eqx.tree_at(lambda m: m.sigma, BS, -1.0), MARKET),
    r"Unknown type 'Popen'": lambda: fst.from_json('{"type": "Popen"}'),
    r"Put has no field 'strik'": lambda: fst.from_json('{"type": "Put", "strik": 1}'),
    r"Put needs the field 'strike'": lambda: fst.from_json('{"type": "Put"}'),
    r"Upgrade fstjax": lambda: fst.from_json('{"format_version": 99, "type": "Put", "strike": 1}'),
    r"not valid JSON": lambda: fst.from_json("{"),
    r"function cannot be written": lambda: fst.to_json(fst.Payoff(jnp.log)),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refused_by_name(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


class Plain(fst.LevyModel):
    sigma: float
    exponent, strip = fst.BlackScholes.exponent, fst.BlackScholes.strip


DAYS, DAY = np.timedelta64(30, "D"), np.datetime64("2027-06-18")
CALENDAR = [
    DAYS,
    DAY,
    [DAYS, 2 * DAYS],
    [0.5, DAYS],
    [jnp.ones(()), DAYS],
    np.array([DAY, DAY + np.timedelta64(1, "D")], "datetime64[ns]"),
    np.array([0.5, DAYS], object),
    datetime.date(2027, 6, 18),
    datetime.timedelta(30),
    pd.Timedelta(days=30),
    pd.Series([DAYS]),
    pd.date_range("2027-06-18", periods=2, tz="UTC"),
]
TIMED = {
    "European.maturity": lambda time: fst.European(fst.Put(100), time),
    "Bermudan.dates": lambda time: fst.Bermudan(fst.Put(100), time),
    "KnockOut.monitoring": lambda time: fst.KnockOut(PUT, 80, monitoring=time),
    "Curve.times": lambda time: fst.Curve(time, 0.01),
    "CashDividend.time": lambda time: fst.CashDividend(time, 1),
    "Market.rate": lambda time: fst.Market(100, time),
    "Put.strike": fst.Put,
    "Plain.sigma": Plain,
    "price": lambda time: fst.implied_vol(time, PUT, MARKET),
}


@pytest.mark.parametrize("field", TIMED)
def test_dates_and_durations_are_not_numbers(field):
    for value in CALENDAR:
        with pytest.raises(ValueError, match=f"{field} must be a number, not a date or a duration"):
            TIMED[field](value)


def test_under_jit_an_invalid_parameter_spoils_its_price_and_gradient_and_no_other():
    priced = jax.jit(jax.vmap(jax.value_and_grad(lambda sigma: fst.price(PUT, fst.BlackScholes(sigma), MARKET))))
    for result in priced(jnp.array([-0.2, 0.2, 0.0])):
        assert np.isnan(result).tolist() == [True, False, True]


def test_arguments_in_the_wrong_order():
    with pytest.raises(TypeError, match="order is option, model, market"):
        fst.price(BS, PUT, MARKET)


def test_float64_turned_off():
    with jax.enable_x64(False), pytest.raises(RuntimeError, match="jax_enable_x64"):
        fst.price(PUT, BS, MARKET)


def test_too_coarse_a_grid_warns():
    with pytest.warns(fst.AccuracyWarning, match="may be off by"):
        fst.price(PUT, BS, MARKET, accuracy=fst.Grid(32))
