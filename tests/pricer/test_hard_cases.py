"""Cases that outrun the first grid (docs/accuracy.md lists them). A price is within its bound, or it warns."""

import warnings

import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import sweep

import fstjax as fst

pytestmark = [pytest.mark.slow, pytest.mark.optimised]

GAMMA = fst.VarianceGamma(0.5725, -0.359, 0.1083)
RARE_JUMPS = fst.CGMY(0.0095, 0.5414, 74.83, 0.0481)
SWITCHING = fst.RegimeSwitching(
    [fst.BlackScholes(0.12), fst.Merton(0.6, 1, -0.5, 0.1)],
    [[-1.6, 1.6], [2.1, -2.1]],
    [0.5, 0.5],
    [[0, -0.07], [0.07, 0]],
)


def quietly(option, model, market, accuracy="standard"):
    with warnings.catch_warnings(action="ignore", category=fst.AccuracyWarning):
        return fst.price(option, model, market, accuracy=accuracy)


def assert_never_silently_wrong(results, expected, allowed):
    values, warned = map(np.array, zip(*results, strict=True))
    missed = np.abs(values - np.ravel(expected)) > allowed
    assert missed.any(), "the case is no longer hard: take it out of docs/accuracy.md"
    assert warned[missed].all()


def test_a_european_under_a_law_that_is_nearly_a_lattice():
    numbers, strikes, market = (0.005, 3, -0.35, 0.0002), np.linspace(70, 130, 25), fst.Market(100, 0.03)
    results = [sweep.watched(fst.European(fst.Put(k), 3), fst.Merton(*numbers), market) for k in strikes]
    assert_never_silently_wrong(results, oracles.merton(-1, 100, strikes, 3, *numbers, 0.03), 1e-6)


# name: (the contract, the model, spots, the bound, a much finer solve)
ON_THE_LATTICE = {
    "continuous barrier": (fst.KnockOut(fst.European(fst.Call(100), 5), 99.9), GAMMA, [99.92, 100], 1e-5, "high"),
    "barrier on dates": (
        fst.KnockOut(fst.European(fst.Call(90), 0.02), 99.99, monitoring=np.linspace(0, 0.02, 13)[1:]),
        fst.VarianceGamma(0.3, -0.3, 0.8),
        [99.94, 99.96, 99.98, 100],
        1e-6,
        "high",
    ),
    "payoff that jumps": (
        fst.American(fst.Payoff(lambda spot: jnp.where(spot > 100, 10.0, 0.0)), 1),
        fst.BlackScholes(0.2),
        [99, 99.8],
        1e-5,
        "high",
    ),
    "switching for many years": (fst.American(fst.Put(100), 18), SWITCHING, [54], 1e-5, fst.Grid(2**13, 6144)),
}


@pytest.mark.parametrize("case", ON_THE_LATTICE)
def test_a_price_on_the_lattice(case):
    option, model, spots, bound, finer = ON_THE_LATTICE[case]
    markets = [fst.Market(spot, 0.08, 0.03) for spot in spots]
    results = [sweep.watched(option, model, market) for market in markets]
    expected = [quietly(option, model, market, finer) for market in markets]
    assert_never_silently_wrong(results, expected, bound * np.array(spots))


def test_an_american_at_its_boundary_under_pure_jumps_is_refined():
    inputs = fst.American(fst.Put(137.94), 6.931), fst.NIG(2.1947, 0.1825, 0.15182), fst.Market(100, 0.06373, 0.00716)
    assert abs(fst.price(*inputs) - quietly(*inputs, fst.Grid(2**16, 1152))) < 1e-3


def test_a_continuous_barrier_call_has_no_error_of_first_order_under_pure_jumps():
    option, market = fst.KnockOut(fst.European(fst.Call(96.2), 1.6), 99), fst.Market(100, 0.0711, 0.0255)
    assert abs(quietly(option, GAMMA, market) - quietly(option, GAMMA, market, "high")) < 1e-4


def test_a_barrier_takes_more_steps_when_the_drift_dwarfs_the_diffusion():
    """The strike is where the drift alone ends up, and no path that ends above it gets near the barrier."""
    numbers = 0.05, 1, -0.5, 0.02
    option = fst.KnockOut(fst.European(fst.Call(155), 1), 20)
    price = quietly(option, fst.Merton(*numbers), fst.Market(100, 0.05))
    assert abs(price - oracles.merton(1, 100, 155, 1, *numbers, 0.05)[0]) < 1e-3


def test_an_american_next_to_its_boundary_is_worth_at_least_the_european():
    put, market = fst.Put(100), fst.Market(np.array([100.002, 100.01, 100.04]), 0.0774)
    european = fst.price(fst.European(put, 0.0034), RARE_JUMPS, market)
    assert (quietly(fst.American(put, 0.0034), RARE_JUMPS, market) >= european - 1e-12).all()


def test_the_vega_of_an_american_with_almost_no_volatility():
    """The boundary layer is far thinner than the first lattice's cells, and the put is as good as perpetual."""

    def perpetual(sigma):
        power = 0.1 / sigma**2
        return 100 / (1 + power) * (power / (1 + power)) ** power

    with warnings.catch_warnings(action="ignore", category=fst.AccuracyWarning):
        put = fst.American(fst.Put(100), 1)
        vega = fst.greeks(put, fst.BlackScholes(0.001), fst.Market(100, 0.05), parameters=False).vega
    assert vega == pytest.approx((perpetual(0.001001) - perpetual(0.000999)) / 2e-6, rel=0.02)


def test_a_note_whose_steps_stay_sharper_than_any_cell():
    """It is called at the spot, on twelve dates in nine days. The value is of 79 million exact paths in NumPy."""
    option, model, market = sweep.cases("vg", "autocallable", sweep.payoff_of("vg", "autocallable", 1), 5, 1)[3]
    assert abs(fst.price(option, model, market) - 103.5224) < 1e-3 + 2 * 5e-4
