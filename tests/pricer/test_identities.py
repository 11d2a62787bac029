"""Term sheets against identities and exact moments, where a finer grid of our own could share a fault."""

import identities
import numpy as np
import pytest

import fstjax as fst

MODEL, MARKET = fst.BlackScholes(0.2), fst.Market(100, 0.03)


@pytest.mark.parametrize("strike", [51.0, 54.0, 55.0, 60.0])
def test_a_fixing_today_is_as_good_as_past(strike):
    value = float(fst.price(fst.European(fst.Call(2 * strike - 100), 1), MODEL, MARKET)) / 2
    assert fst.price(fst.Asian(fst.Call(strike), [0, 1]), MODEL, MARKET) == pytest.approx(value, abs=1e-4)


@pytest.mark.parametrize(
    ("option", "model", "value", "allowed"),
    [
        (fst.FloatingLookback("put", np.arange(22) / 365), fst.VarianceGamma(0.3, -0.3, 0.05), 3.62972, 1e-3),
        (fst.ForwardStart(fst.Call(1), 10, 10 + 1 / 365), fst.BlackScholes(0.4), 0.83525, 1e-3),
        (fst.VarianceSwap(np.arange(5) * 1.25), fst.Heston(0.04, 1, 0.04, 1, -0.7), 0.0562552, 2e-5),
    ],
    ids=["Spitzer", "Black-Scholes", "moments"],
)
def test_a_coarser_solve_does_not_hide_the_error(option, model, value, allowed):
    assert fst.price(option, model, fst.Market(100)) == pytest.approx(value, abs=allowed)


def test_an_asian_that_is_sure_to_be_exercised_has_no_vega():
    def value(sigma):
        return fst.price(fst.Asian(fst.Call(55.0), [0, 1]), fst.BlackScholes(sigma), MARKET)

    assert abs(value(0.21) - value(0.19)) < 1e-5


@pytest.mark.slow
def test_a_cliquet_with_a_fixing_today_has_a_gamma():
    cliquet = fst.Cliquet(np.arange(6) / 6, -0.04, 0.04, 0, past=[98, 101])
    found = fst.greeks(cliquet, fst.Kou(0.15, 3, 0.2, 25, 10), fst.Market(100, 0.05, 0.02), parameters=False)
    assert found.gamma == pytest.approx(3.45e-4, rel=3e-3)


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize(
    ("identity", "model", "accuracy"),
    [
        ("fixing-today", "kou", "standard"),
        ("nearly-filled", "kou", 1e-7),
        ("spitzer", "vg", "standard"),
        ("forward-start", "black-scholes", "standard"),
        ("average-strike", "kou", "standard"),
        ("call-spreads", "kou", 1e-3),
        ("asian-axis", "kou", "standard"),
        ("heston-moments", "heston", "standard"),
    ],
)
def test_draws_meet_their_bounds(identity, model, accuracy):
    for outcome in identities.run(identity, model, accuracy, draws=4, seed=0):
        assert outcome.error <= 1, outcome
