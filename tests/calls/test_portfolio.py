"""A portfolio against the sum of its trades, and a contract that has aged against one written for that day."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fstjax as fst
from fstjax.trades.rolling import rolled, with_knots

MODEL, MARKET = fst.Merton(0.2, 0.5, -0.1, 0.15), fst.Market(100.0, 0.04, 0.01)
CALLS = [fst.European(fst.Call(strike), time) for time in (0.5, 1.0) for strike in (90.0, 100.0, 110.0)]
OTHERS = [fst.American(fst.Put(95.0), 1.0), fst.American(fst.Put(105.0), 1.0), fst.VarianceSwap([0, 0.5, 1], 0.04, 100)]
AMOUNTS = np.array([3, -2, 1, 5, -4, 0.5, 2, -1, 7])


def apart(verb, options, market=MARKET):
    parts = [verb(option, MODEL, market) for option in options]
    return jax.tree.map(lambda *leaves: np.tensordot(AMOUNTS[: len(options)], np.array(leaves), 1), *parts)


def test_the_price_is_the_sum_at_every_spot():
    market, book = fst.Market(np.array([90.0, 100.0]), 0.04, 0.01), fst.Portfolio(CALLS + OTHERS, AMOUNTS)
    assert_allclose(fst.price(book, MODEL, market), apart(fst.price, CALLS + OTHERS, market), atol=3e-3)


def test_greeks_and_gradients_are_the_sums():
    book, expected = fst.Portfolio(CALLS, AMOUNTS[:6]), apart(fst.greeks, CALLS)
    found = fst.greeks(book, MODEL, MARKET)
    for name in ("price", "delta", "gamma", "theta", "rho", "vega", "vanna", "volga"):
        assert_allclose(getattr(found, name), getattr(expected, name), rtol=1e-7)
    assert found.terms is None
    gradient = jax.grad(lambda model: fst.price(book, model, MARKET))
    for own in (found.model, gradient(MODEL), jax.jit(gradient)(MODEL)):
        assert_allclose(jax.tree.leaves(own), jax.tree.leaves(expected.model), rtol=1e-7)


def test_its_own_numbers_can_be_traced():
    slopes = eqx.filter_jit(eqx.filter_grad(fst.price))(fst.Portfolio(CALLS, AMOUNTS[:6]), MODEL, MARKET)
    assert_allclose(slopes.quantities, [fst.price(call, MODEL, MARKET) for call in CALLS], rtol=1e-9)
    digital = fst.price(fst.European(fst.DigitalCall(90.0), 0.5), MODEL, MARKET)
    assert_allclose(slopes.options[0].payoff.strike, -AMOUNTS[0] * digital, rtol=1e-6)


def test_a_traced_program_does_not_grow_with_the_trades():
    def length(count):
        book = fst.Portfolio(fst.European(fst.Call(100.0), np.linspace(0.1, 2, count)))
        return len(jax.make_jaxpr(lambda model: fst.price(book, model, MARKET))(MODEL).eqns)

    assert length(3) == length(300)


def test_arrays_nests_books_and_json_give_the_same_trades():
    flat = fst.Portfolio(CALLS, AMOUNTS[:6])
    table = fst.European(fst.Call(jnp.array([90.0, 100, 110])), jnp.array([[0.5], [1.0]]))
    nested = fst.Portfolio([fst.Portfolio(CALLS[:5], AMOUNTS[:5] / 2), CALLS[5]], [2, AMOUNTS[5]])
    rows = {"payoff": "call", "strike": [90, 100, 110] * 2, "maturity": np.repeat([0.5, 1], 3), "quantity": AMOUNTS[:6]}
    read = fst.Portfolio.from_book(pd.DataFrame(rows))
    for other in (fst.Portfolio(table, AMOUNTS[:6].reshape(2, 3)), nested, read, fst.from_json(fst.to_json(flat))):
        assert fst.to_dict(other) == fst.to_dict(flat)


@pytest.mark.parametrize(
    ("work", "message"),
    [
        (lambda: fst.Portfolio([], []), "is empty"),
        (lambda: fst.Portfolio(CALLS, [1, 2]), r"one for each option, in the shape \(6,\)"),
        (lambda: fst.Portfolio(CALLS[:1], [np.nan]), "quantities must be a finite number"),
        (lambda: fst.Portfolio([fst.Call(100.0)], [1]), "must be contracts"),
        (lambda: fst.Portfolio("book.csv"), "from_book"),
        (lambda: fst.Portfolio([fst.European(fst.Call([1.0, 2.0]), 1.0)], [1]), "array of contracts"),
        (lambda: fst.solve(fst.Portfolio(CALLS), MODEL, MARKET), "only price and greeks"),
        (
            lambda: fst.Portfolio.from_book(pd.DataFrame({"payoff": "put", "strike": [1, -1], "maturity": 0.5})),
            "Line 3",
        ),
    ],
)
def test_bad_input_is_named(work, message):
    with pytest.raises(ValueError, match=message):
        work()


def test_forward_rates_dividends_and_pieces_keep_their_dates():
    curve, times = fst.Curve([0.1, 0.2, 0.5, 1.0], [0.01, 0.03, 0.02, 0.04]), np.array([0.1, 0.5, 3.0])
    market = fst.Market(100.0, curve, 0.01, [fst.CashDividend(0.2, 2.0), fst.ProportionalDividend(0.6, 0.03)])
    for later in (rolled(market, 0.25), with_knots(rolled(market, 0.25), 9)):
        assert_allclose(later.discount(times), market.discount(times + 0.25) / market.discount(0.25), rtol=1e-9)
        assert_allclose(later.forward(times), 100 * market.forward(times + 0.25) / market.forward(0.25), rtol=1e-9)
    pieces = fst.Piecewise([fst.BlackScholes(vol) for vol in (0.5, 0.4, 0.3, 0.2)], curve.times)
    level = fst.BlackScholes(np.sqrt(0.25 * 0.3**2 + 0.75 * 0.2**2))
    assert_allclose(fst.price(CALLS[4], rolled(pieces, 0.25), MARKET), fst.price(CALLS[4], level, MARKET), atol=1e-6)
