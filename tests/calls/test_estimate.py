"""Refinement under every transformation: `estimate`, `settled_grid`, and the size of the programs."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import fstjax as fst

MODEL, MARKET = fst.BlackScholes(0.2), fst.Market(100, 0.05)
DIGITAL = fst.European(fst.DigitalPut(100), 1)
BERMUDAN = fst.Bermudan(fst.Put(100), [0.5, 1])
PUTS = fst.American(fst.Put(np.linspace(70, 130, 8)), 1)


def test_under_jit_an_estimate_tells_a_good_price_from_a_bad_one():
    def estimate(sigma):
        return fst.estimate(fst.European(fst.Call(100), 1), fst.BlackScholes(sigma), MARKET, accuracy=fst.Grid(32))

    coarse = jax.jit(jax.vmap(estimate))(np.array([0.2, -1]))
    error = abs(coarse.price[0] - oracles.black_scholes(1, 100, 100, 1, 0.2, 0.05))
    assert min(error, coarse.error[0]) > 1e-4
    assert np.isnan(coarse.price[1])
    assert not coarse.within_bound.any()
    good = fst.estimate(BERMUDAN, MODEL, MARKET)
    assert good.within_bound
    assert good.price == fst.price(BERMUDAN, MODEL, MARKET)


def test_a_settled_grid_repeats_the_price_and_has_no_jumps():
    grid = fst.settled_grid(PUTS, MODEL, MARKET)
    assert_allclose(fst.price(PUTS, MODEL, MARKET, accuracy=grid), fst.price(PUTS, MODEL, MARKET), rtol=0, atol=1e-4)
    spots = np.linspace(100, 125, 251)
    prices = [fst.price(PUTS, MODEL, fst.Market(spot, 0.05), accuracy=grid)[3] for spot in spots]
    assert np.abs(np.diff(prices, 4)).max() < 1e-7


def test_a_european_settles_on_no_lattice():
    grid = fst.settled_grid(DIGITAL, MODEL, MARKET)
    assert grid.points is None
    assert fst.price(DIGITAL, MODEL, MARKET, accuracy=grid) == fst.price(DIGITAL, MODEL, MARKET)
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(lambda model: fst.settled_grid(DIGITAL, model, MARKET).points)(MODEL)


def test_the_derivative_rule_serves_every_group_of_spots_and_a_users_closure():
    def price(strike, spots, scale):
        option = fst.Bermudan(fst.Payoff(lambda spot: scale * jnp.maximum(spot - strike, 0)), [0.5, 1])
        return fst.price(option, MODEL, fst.Market(spots, 0.05), accuracy=fst.Grid(1024)).sum()

    spots = np.array([100.0, 1e4])  # too far apart for one lattice
    calls = [2 * oracles.black_scholes(1, spots, strike, 1, 0.2, 0.05).sum() for strike in (99.99, 100.01)]
    assert jax.grad(jax.jit(price))(100.0, spots, 2) == pytest.approx((calls[1] - calls[0]) / 0.02, rel=1e-3)


@pytest.mark.slow
def test_one_plan_serves_eager_and_jitted_calls_and_each_member_of_a_batch():
    def price(parameters):
        return fst.price(PUTS, fst.Kou(*parameters), MARKET)

    batch = np.array([[0.2, 1, 0.3, 25, 10], [0.0685, 7.286, 0.5596, 27.34, 2.602]])
    assert_allclose(jax.jit(jax.vmap(price))(batch), [price(row) for row in batch], rtol=0, atol=1e-9)


def equations(jaxpr):
    return sum(1 + sum(map(equations, jax.extend.core.jaxprs_in_params(each.params))) for each in jaxpr.eqns)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("option", "most"),
    [
        (fst.European(fst.Put(100), 1), (950, 1150)),
        (BERMUDAN, (4800, 14600)),
        (PUTS, (6600, 19400)),
        (fst.KnockOut(fst.European(fst.Put(100), 1), lower=80), (4400, 11300)),
        (fst.Asian(fst.Put(100), [0.5, 1]), (3800, 8900)),
        (fst.Autocallable([0.5, 1], 0.02, 100, 80, 70, 100, monitoring=[1]), (4800, 12600)),
        (fst.Cliquet([0, 0.5, 1], -0.04, 0.04, 0), (6000, 14900)),
    ],
    ids=["european", "bermudan", "american", "barrier", "asian", "autocallable", "cliquet"],
)
def test_programs_stay_within_their_budgets(option, most):
    def price(model):
        return fst.price(option, model, MARKET).sum()

    model = fst.Kou(0.2, 1.5, 0.3, 25.0, 10.0)
    found = [equations(jax.make_jaxpr(function)(model).jaxpr) for function in (price, jax.grad(price))]
    assert np.less_equal(found, most).all(), found
