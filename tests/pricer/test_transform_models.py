"""Models that give only their transform, and sums of several variances."""

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose
from own_model import FragileHeston

import fstjax as fst

MARKET = fst.Market(100, 0.03, 0.01)
PUTS = fst.European(fst.Put(np.linspace(70, 130, 8)), 0.5)
NUMBERS = 0.04, 2.0, 0.05, 0.6, -0.7


def test_a_transform_that_overflows_far_out_has_the_prices_and_slopes_of_its_model():
    def prices(model):
        return (found := fst.price(PUTS, model, MARKET)).sum(), found

    (slopes, found), (wanted, exact) = (
        jax.grad(prices, has_aux=True)(model) for model in (FragileHeston(*NUMBERS, 400.0), fst.Heston(*NUMBERS))
    )
    assert_allclose(found, exact, atol=1e-6, rtol=0)
    assert np.array(jax.tree.leaves(slopes)[:5]) == pytest.approx(np.array(jax.tree.leaves(wanted)), rel=1e-5)


def test_one_that_fails_too_soon_warns():
    with pytest.warns(fst.AccuracyWarning, match="may be off"):
        found = fst.price(PUTS, FragileHeston(*NUMBERS, 40.0), MARKET)
    assert_allclose(found, fst.price(PUTS, fst.Heston(*NUMBERS), MARKET), atol=0.05)
    with pytest.warns(fst.AccuracyWarning, match="not finite"):
        assert jnp.isnan(fst.price(PUTS, FragileHeston(*NUMBERS, 1e-4), MARKET)).all()


def test_two_like_variances_add_up_to_one():
    """Square-root processes of one speed and volatility are additive."""
    both = fst.Sum([fst.Heston(0.01, 2, 0.04, 0.6, -0.7), fst.Heston(0.03, 2, 0.01, 0.6, -0.7)])
    assert_allclose(fst.price(PUTS, both, MARKET), fst.price(PUTS, fst.Heston(*NUMBERS), MARKET), atol=1e-6, rtol=0)


def test_two_variances_with_no_noise_are_black_and_scholes():
    both = fst.Sum([fst.Heston(0.01, 2, 0.01, 0, 0), fst.Heston(0.03, 0.5, 0.03, 0, -0.7)])
    exact = oracles.black_scholes(-1, 100 * np.exp(-0.005), PUTS.payoff.strike, 0.5, 0.2, 0.03)
    assert_allclose(fst.price(PUTS, both, MARKET), exact, atol=1e-6, rtol=0)


@pytest.mark.parametrize("model", [FragileHeston(*NUMBERS, 400.0), fst.Sum([fst.Heston(*NUMBERS)] * 2)])
@pytest.mark.parametrize("option", [fst.American(fst.Put(100), 1), fst.Asian(fst.Put(100), [0.5, 1])])
def test_other_contracts_are_refused(model, option):
    with pytest.raises(ValueError, match="only European options"):
        fst.price(option, model, MARKET)
