"""`simulate` and `sample_paths`. tests/pricer/test_battery.py runs every contract under every family."""

import dataclasses
import json

import jax
import jax.numpy as jnp
import manual
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import fstjax as fst
from fstjax.cli import _application

MODEL, MARKET, PATHS = fst.Kou(0.15, 3, 0.2, 25, 10), fst.Market(100.0, 0.05, 0.02), 2**14
QUARTERS, PUT = np.arange(1, 9) / 4, fst.European(fst.Put(100.0), 1.0)
PHOENIX = fst.Autocallable(QUARTERS, 0.02, np.linspace(105, 91, 8), 80, 70, 100, monitoring=QUARTERS, memory=True)


def agrees(found, value):
    return np.all(np.abs(found.price - value) < 4 * found.error)


def test_the_error_is_one_standard_error_and_far_below_that_of_plain_paths():
    asian, model = fst.Asian(fst.Call(100.0), QUARTERS), fst.BlackScholes(0.2)
    found = [fst.simulate(asian, model, MARKET, key=seed, paths=PATHS) for seed in range(60)]
    scores = np.array([(each.price - fst.price(asian, model, MARKET)) / each.error for each in found])
    assert abs(scores.mean()) < 0.5
    assert 0.7 < scores.std() < 1.4
    paths = fst.sample_paths(QUARTERS, model, MARKET, key=0, paths=PATHS)
    assert found[0].error < np.maximum(paths.mean(1) - 100, 0).std() / np.sqrt(PATHS) / 4


def test_paths_have_the_forwards_and_the_prices_of_the_market():
    paid = [fst.CashDividend(0.5, 3.0), fst.ProportionalDividend(0.6, 0.02)]
    market, times = fst.Market(100, fst.Curve([0.4, 1], [0.01, 0.05]), 0.01, paid), np.array([0, 0.5, 1])
    spots = np.asarray(fst.sample_paths(times, MODEL, market, key=jax.random.key(1), paths=200_000))
    assert np.all(np.abs(spots.mean(0) - market.forward(times)) <= 4 * spots.std(0) / np.sqrt(len(spots)) + 1e-9)
    puts = np.maximum(100 - spots[:, -1], 0) * market.discount(1.0)
    assert abs(puts.mean() - fst.price(PUT, MODEL, market)) < 4 * puts.std() / np.sqrt(len(puts))


def test_arrays_and_portfolios_share_their_paths():
    strikes, model = np.array([90.0, 110.0]), fst.BlackScholes(0.2)
    found = fst.simulate(fst.European(fst.Put(strikes), 1.0), model, fst.Market(100, 0.05), key=0, paths=PATHS)
    assert agrees(found, oracles.black_scholes(-1, 100, strikes, 1, 0.2, 0.05))
    nothing = fst.Portfolio([fst.European(fst.Call(100.0), 1.0), PUT, fst.Forward(100, 1)], [1, -1, -1])
    assert_allclose(jax.tree.leaves(fst.simulate(nothing, MODEL, MARKET, key=0, paths=PATHS)), 0, atol=1e-12)


def test_five_assets_with_their_own_and_common_jumps():
    """An exchange option sees only two of them, and a third with a correlation of 1 is the first again."""
    assets, jumps = [fst.BlackScholes(0.25), MODEL], fst.CommonJumps(0.8, -0.1, 0.1, 0.5)
    matrix = np.full((5, 5), 0.4) + 0.6 * np.eye(5)
    matrix[0, 2] = matrix[2, 0] = 1
    five = fst.MultiAsset([*assets, *assets[:1] * 3], matrix, jumps)
    exchange = fst.European(fst.Call(0.0, fst.Basket([0, -1, 1, 0, 0])), 1.0)
    found = fst.simulate(exchange, five, fst.Market(np.full(5, 100.0), 0.05), key=0, paths=2**16)
    pair = fst.MultiAsset(assets, 0.4, jumps), fst.Market([100.0, 100.0], 0.05)
    assert agrees(found, fst.price(fst.European(fst.Call(0.0, fst.Spread()), 1.0), *pair))


CALM, WILD = (
    fst.MultiAsset([fst.BlackScholes(vol), fst.BlackScholes(0.2)], rho) for vol, rho in ((0.1, 0), (0.5, 0.8))
)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("model", "rate"),
    [
        (fst.RegimeSwitching([CALM, WILD], [[-2, 2], [4, -4]], [0.8, 0.2], [[0, -0.1], [0.05, 0]]), [0.01, 0.08]),
        (fst.Sum([CALM, WILD]), 0.05),
    ],
    ids=["regimes", "sum"],
)
def test_two_assets_under_several_models(model, rate):
    option, market = fst.European(fst.Put(100.0, fst.WorstOf()), 1.0), fst.Market([100.0, 104.0], rate, [0.0, 0.03])
    assert agrees(fst.simulate(option, model, market, key=0, steps=64), fst.price(option, model, market))


@pytest.mark.slow
@pytest.mark.optimised
def test_a_barrier_too_near_for_its_steps_warns():
    with pytest.warns(fst.AccuracyWarning, match="more steps"):
        fst.simulate(fst.KnockOut(fst.European(fst.Call(100), 1), 99.5), MODEL, MARKET, key=0, steps=16)


def test_a_model_known_only_by_its_transform_is_refused():
    class Lognormal(fst.TransformModel):
        def log_transform(self, omega, time):
            return -0.02 * time * omega * (omega + 1j)

        def has_moment(self, p, time):
            return jnp.ones_like(p, bool)

    with pytest.raises(ValueError, match=r"cannot be simulated\. Lognormal is a TransformModel"):
        fst.simulate(PUT, Lognormal(), MARKET, key=0)


@pytest.mark.slow
@pytest.mark.optimised
def test_a_phoenixs_delta_and_vega_agree_with_greeks():
    def value(inputs, key):
        model, market = dataclasses.replace(MODEL, sigma=inputs[1]), dataclasses.replace(MARKET, spot=inputs[0])
        return fst.simulate(PHOENIX, model, market, key=key, paths=2**16).price

    slope, exact = jax.jit(jax.grad(value)), fst.greeks(PHOENIX, MODEL, MARKET, parameters=False)
    slopes = np.array([slope(jnp.array([100.0, 0.15]), key) for key in jax.random.split(jax.random.key(0), 16)])
    errors, wanted = slopes.std(0, ddof=1) / 4, np.array([exact.delta, exact.vega])
    assert np.all(np.abs(slopes.mean(0) - wanted) < 4 * errors)
    assert np.all(errors < 0.02 * np.abs(wanted))


@pytest.mark.slow
def test_derivatives_see_the_chances_of_switching():
    model = fst.RegimeSwitching([fst.BlackScholes(0.1), fst.BlackScholes(0.4)], [[-1, 1], [2, -2]], [0.7, 0.3])
    market = fst.Market(100.0, [0.01, 0.08])
    found = jax.grad(lambda model: fst.simulate(PUT, model, market, key=0).price)(model)
    exact = jax.grad(lambda model: fst.price(PUT, model, market))(model)
    assert_allclose(*(np.hstack([np.ravel(x) for x in jax.tree.leaves(each)]) for each in (found, exact)), rtol=0.01)


def test_a_users_contract_is_simulated_from_its_own_rules():
    months = manual.CalmMonths(np.arange(5) / 12)
    assert agrees(fst.simulate(months, MODEL, MARKET, key=0, paths=PATHS), fst.price(months, MODEL, MARKET))


@pytest.mark.parametrize(
    ("option", "keywords", "message"),
    [
        (fst.American(fst.Put(100), 1), {}, "exercise early"),
        (fst.KnockOut(fst.Bermudan(fst.Put(100), QUARTERS), 80), {}, "exercise early"),
        (manual.Chooser(100, 0.5, 1), {}, "chooses between its layers"),
        (fst.European(fst.CatastrophePut(100, 1), 1), {}, "insured losses"),
        (PUT, {"paths": 0}, "paths must be a whole number"),
        (PUT, {"key": None}, "key must be"),
    ],
)
def test_what_cannot_be_simulated_is_refused(option, keywords, message):
    with pytest.raises(ValueError, match=message):
        fst.simulate(option, MODEL, MARKET, **{"key": 0} | keywords)


def test_the_command():
    words = "price --model black-scholes -p sigma=0.2 --spot 100 --rate 0.05 --maturity 1 --strike 90,110 --json"
    run = CliRunner().invoke(_application(), [*words.split(), "--simulate", "--paths", str(PATHS)])
    for row in json.loads(run.stdout)["results"]:
        assert abs(row["price"] - oracles.black_scholes(-1, 100, row["strike"], 1, 0.2, 0.05)) < 4 * row["error"]


class Wrapped(fst.JointLevyModel):
    inner: fst.MultiAsset

    def exponent(self, omega):
        return self.inner.exponent(omega)

    def strips(self):
        return self.inner.strips()


@pytest.mark.optimised
def test_a_users_joint_model_needs_no_sampler():
    """With a ratio of the spots that is lognormal, an exchange option has Margrabe's price and vega."""
    option, market = fst.European(fst.Call(0, fst.Spread()), 1), fst.Market([100.0, 96.0], 0.05)

    def value(sigma):
        jumps = fst.CommonJumps(1, -0.1, 0.1, correlation=1)
        found = fst.simulate(option, Wrapped(fst.MultiAsset([fst.BlackScholes(sigma)] * 2, 0.5, jumps)), market, key=0)
        return found.price, found.error

    (price, error), (vega, _) = jax.jvp(value, (0.3,), (1.0,))
    down, expected, up = (oracles.black_scholes(1, 100, 96, 1, vol, 0) for vol in (0.29, 0.3, 0.31))
    assert abs(price - expected) < 4 * error < 0.25
    assert vega == pytest.approx((up - down) / 0.02, rel=0.05)
    with pytest.raises(ValueError, match="needs a diffusion"):
        fst.simulate(
            option, Wrapped(fst.MultiAsset([fst.VarianceGamma(0.2, -0.1, 1)] * 2, 0)), market, key=0, paths=512
        )
