"""Contracts written from public names alone. The first three are the manual's own text."""

import ast
import re
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
from numpy.testing import assert_allclose

import fstjax as fst

PAGE = (Path(__file__).parents[2] / "docs" / "extending.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"\n\n```python\n(.*?)```", PAGE, re.DOTALL)
CLASSES = [node for block in BLOCKS for node in ast.parse(block).body if isinstance(node, ast.ClassDef)]
MANUAL = {"jax": jax, "jnp": jnp, "fst": fst, "__name__": __name__}
exec(compile(ast.Module(CLASSES, []), "extending.md", "exec"), MANUAL)
Chooser, Compound, CallableNote = (MANUAL[name] for name in ("Chooser", "Compound", "CallableNote"))

MODEL, MARKET = fst.BlackScholes(0.25), fst.Market(100, 0.05)
KOU, KOUS_MARKET = fst.Kou(0.15, 3, 0.2, 25, 10), fst.Market(100, 0.05, 0.02)
QUARTERS = np.arange(1, 9) / 4


def assert_greeks(greeks, price, allowed):
    expected = oracles.slopes(price, spot=100.0, sigma=0.25, rate=0.05, elapsed=0.0)
    assert abs(greeks.price - expected["price"]) < allowed
    first = {"delta": "spot", "gamma": ("spot", "spot"), "vega": "sigma", "rho": "rate", "theta": "elapsed"}
    for name, key in first.items():
        assert getattr(greeks, name) == pytest.approx(expected[key], rel=1e-3), name
    assert greeks.volga == pytest.approx(expected["sigma", "sigma"], rel=1e-2)
    assert greeks.vanna == pytest.approx(expected["spot", "sigma"], rel=1e-2)


def test_the_manuals_contracts_are_short_and_use_only_public_names():
    assert all(node.end_lineno - node.lineno < 39 for node in CLASSES)
    names = {node.attr for each in CLASSES for node in ast.walk(each) if isinstance(node, ast.Attribute)}
    assert not any(name.startswith("_") for name in names)
    assert set(re.findall(r"fst\.(\w+)", "".join(BLOCKS))) <= set(fst.__all__)


def test_a_chooser_is_a_call_and_a_shorter_put():
    def price(spot, sigma, rate, elapsed):
        call = oracles.black_scholes(1, spot, 105, 1 - elapsed, sigma, rate)
        return call + oracles.black_scholes(-1, spot, 105 * np.exp(-0.6 * rate), 0.4 - elapsed, sigma, rate)

    assert_greeks(fst.greeks(Chooser(105, 0.4, 1), MODEL, MARKET), price, 1e-5)


def test_a_chooser_under_regimes_with_curves_and_dividends():
    model = fst.RegimeSwitching([fst.BlackScholes(0.15), KOU], [[-1, 1], [3, -3]], [0.7, 0.3], [[0, -0.05], [0.02, 0]])
    rates, dividends = (
        fst.Curve([0.2, 0.7, 2], [0.01, 0.04, 0.03]),
        [fst.ProportionalDividend(t, 0.02) for t in (0.1, 0.8)],
    )
    market, strikes = fst.Market(100, rates, 0.01, dividends), np.array([80.0, 100, 125])
    share, bond = 0.98 * np.exp(-0.006), np.exp(rates.integral(0.4) - rates.integral(1.0))
    expected = fst.price(fst.European(fst.Call(strikes), 1), model, market)
    expected += share * fst.price(fst.European(fst.Put(strikes * bond / share), 0.4), model, market)
    assert_allclose(fst.price(Chooser(strikes, 0.4, 1), model, market), expected, rtol=0, atol=1e-4)


def test_a_cash_dividend_after_the_choice_moves_the_strike_of_the_put():
    market = fst.Market(100, 0.05, dividends=[fst.CashDividend(0.7, 3)])
    call = fst.price(fst.European(fst.Call(100), 1), MODEL, market)
    put = oracles.black_scholes(-1, 100, 100 * np.exp(-0.03) + 3 * np.exp(-0.015), 0.4, 0.25, 0.05)
    assert abs(fst.price(Chooser(100, 0.4, 1), MODEL, market) - call - put) < 1e-4


def test_a_choice_today_is_made_at_the_spot():
    spots = np.array([80, 95.1, 95.2, 130])
    expected = np.maximum(*(oracles.black_scholes(sign, spots, 100, 1, 0.25, 0.05) for sign in (1, -1)))
    assert_allclose(fst.price(Chooser(100, 0, 1), MODEL, fst.Market(spots, 0.05)), expected, rtol=0, atol=1e-5)


def test_a_compound_option_is_geskes():
    def price(spot, sigma, rate, elapsed):
        return oracles.compound_call_on_put(spot, 100, 1 - elapsed, 6, 0.3 - elapsed, sigma, rate)

    assert_greeks(fst.greeks(Compound(fst.Put(100), 1, 6, 0.3), MODEL, MARKET), price, 1e-5)


@pytest.mark.unflagged
def test_jit_vmap_and_grad_in_a_contracts_own_terms():
    premiums, price = np.array([4.0, 6.0]), np.vectorize(oracles.compound_call_on_put)
    priced = jax.value_and_grad(lambda premium: fst.price(Compound(fst.Put(100), 1, premium, 0.3), MODEL, MARKET))
    values, slopes = jax.jit(jax.vmap(priced))(premiums)
    below, at, above = price(100, 100, 1, premiums + np.array([[-1e-4], [0], [1e-4]]), 0.3, 0.25, 0.05)
    assert_allclose([values, slopes], [at, (above - below) / 2e-4], rtol=1e-5)


def test_solve_gives_a_contracts_values_across_spots():
    solution = fst.solve(Compound(fst.Put(100), 1, 6, 0.3), MODEL, MARKET)
    expected = np.vectorize(oracles.compound_call_on_put)(solution.spots[50:151:25], 100, 1, 6, 0.3, 0.25, 0.05)
    assert_allclose(solution.values[0, 50:151:25], expected, rtol=0, atol=1e-5)
    assert abs(solution.price - expected[2]) < solution.error < 1e-3


@pytest.mark.optimised
def test_a_callable_note_agrees_with_sums_over_densities():
    def price(spot, sigma, rate, elapsed):
        return oracles.callable_note(spot, QUARTERS - elapsed, 0.03, 80, 65, 100, sigma, rate)[0]

    assert_greeks(fst.greeks(CallableNote(QUARTERS, 0.03, 80, 65, 100), MODEL, MARKET), price, 1e-3)


def test_a_simulation_agrees_on_a_callable_note():
    rng, paths, (_, thresholds) = (
        np.random.default_rng(0),
        2_000_000,
        oracles.callable_note(100, QUARTERS, 0.03, 80, 65, 100, 0.25, 0.05),
    )
    spots, knocked, running, paid = np.full(paths, 100.0), np.zeros(paths, bool), np.ones(paths, bool), np.zeros(paths)
    for k, date in enumerate(QUARTERS):
        before, spots = spots, spots * np.exp((0.05 - 0.25**2 / 2) / 4 + 0.125 * rng.normal(size=paths))
        knocked |= rng.random(paths) < np.exp(-2 * np.log(before / 65).clip(0) * np.log(spots / 65).clip(0) / 0.125**2)
        ends = spots >= thresholds[k][knocked.astype(int)] if k < 7 else running
        repaid = np.where(knocked & (k == 7), spots.clip(0, 100), 100)
        paid += np.exp(-0.05 * date) * running * (3 * (spots >= 80) + ends * repaid)
        running = running & ~ends
    mean, error = oracles.mean_and_error(paid)
    assert error < 0.012
    assert abs(fst.price(CallableNote(QUARTERS, 0.03, 80, 65, 100), MODEL, MARKET) - mean) < 3 * error


def test_json():
    note = CallableNote(QUARTERS, 0.03, 80, 65, 100)
    assert fst.to_dict(fst.from_json(fst.to_json(note))) == fst.to_dict(note)


class Written(fst.Contract):
    """Any rules, given as functions."""

    final: object = eqx.field(static=True)
    happenings: object = eqx.field(static=True, default=lambda self: [])
    level: jax.Array = fst.parameter(default=100.0)
    maturity: jax.Array = fst.parameter(role="time", default=1.0)

    def at_maturity(self, at):
        return self.final(self, at)

    def events(self):
        return self.happenings(self)


@pytest.mark.parametrize("apart", [0, 1e-4, 0.3])
def test_jumps_may_be_nested_and_share_a_cell_or_a_level(apart):
    def final(self, at):
        above = at.step(at.spot - self.level)
        return {"value": at.where(at.spot - self.level - apart, 70 * above * above, at.maximum(30 * above, 10))}

    def digital(strike):
        calls = oracles.black_scholes(1, 100, strike + np.array([-1e-4, 1e-4]), 1, 0.25, 0.05)
        return (calls[0] - calls[1]) / 2e-4

    expected = 10 * np.exp(-0.05) + 20 * digital(103) + 40 * digital(103 + apart)
    assert abs(fst.price(Written(final, level=103), MODEL, MARKET) - expected) < 1e-6


@pytest.mark.parametrize("side", [-1, 0])
def test_a_right_at_any_time_is_an_american(side):
    put = Written(lambda self, at: {"value": 0}, lambda self: [fst.Exercise(lambda _, at: 110 - at.spot, side=side)])
    assert abs(fst.price(put, MODEL, MARKET) - fst.price(fst.American(fst.Put(110), 1), MODEL, MARKET)) < 1e-3


def test_an_issuers_right_takes_the_lower_value():
    short = Written(
        lambda self, at: {"value": 0}, lambda self: [fst.Exercise(lambda _, at: at.spot - 110, issuer=True)]
    )
    assert abs(fst.price(short, MODEL, MARKET) + fst.price(fst.American(fst.Put(110), 1), MODEL, MARKET)) < 1e-3


def test_a_ladder_of_rights_is_a_swing():
    """The value is that of an independent backward induction."""
    right = fst.Exercise(lambda values, at: values["value"] + 100 - at.spot, np.arange(1, 13) / 12, ladder=True)
    swing = Written(lambda self, at: {"value": jnp.zeros((4, 1))}, lambda self: [right])
    assert abs(fst.price(swing, KOU, KOUS_MARKET) - 25.231036301) < 1e-4


def test_a_rule_reads_a_layer_at_other_spots():
    """A put that is struck at 0.95 of the spot in half a year. The value is that of an independent integral."""
    start = fst.Event(lambda values, at: {"value": at.spot / 100 * at.read("value", 100)}, 0.5)
    forward_start = Written(lambda self, at: {"value": at.payoff(fst.Put(95))}, lambda self: [start], maturity=1.25)
    for spot in (100, 4000):
        assert abs(fst.price(forward_start, KOU, fst.Market(spot, 0.05, 0.02)) / spot - 0.054106819902) < 1e-6


def test_a_contract_on_two_assets():
    exchange = Written(lambda self, at: {"value": at.maximum(at.spots[0], at.spots[1])})
    price = fst.price(exchange, fst.MultiAsset([MODEL, MODEL], 0.5), fst.Market([100, 95], 0.05))
    assert abs(price - 95 - oracles.black(1, 100, 95, 0.25**2)) < 1e-4


@pytest.mark.newest
def test_a_plain_maximum_warns():
    with pytest.warns(fst.AccuracyWarning, match="JAX's own max"):
        fst.price(Written(lambda self, at: {"value": jnp.maximum(at.spot - 100, 0)}), MODEL, MARKET)


@pytest.mark.newest
def test_a_plain_comparison_warns():
    with pytest.warns(fst.AccuracyWarning, match="JAX's own comparison"):
        jax.eval_shape(lambda: fst.price(Written(lambda self, at: {"value": 1.0 * (at.spot > 100)}), MODEL, MARKET))


def with_events(*events):
    return Written(lambda self, at: {"value": at.spot}, lambda self: list(events))


def keep(values, at):
    return {}


REFUSED = {
    r"must return a dict, as in": lambda: Written(lambda self, at: at.spot),
    r'must give a layer named "value"': lambda: Written(lambda self, at: {"price": at.spot}),
    r"no layer 'other'": lambda: with_events(fst.Event(lambda *_: {"other": 1}, 0.5)),
    r"no layer 'wrong'": lambda: with_events(fst.Exercise(lambda *_: 1, layer="wrong")),
    r"dict of the layers that change": lambda: with_events(fst.Event(lambda values, at: values["value"], 0.5)),
    r"must keep the leading axes": lambda: with_events(fst.Event(lambda *_: {"value": jnp.ones((2, 1))}, 0.5)),
    r"a difference, not a comparison": lambda: Written(lambda self, at: {"value": at.step(at.spot > 100)}),
    r"list of Event, Exercise and Touch": lambda: with_events(keep),
    r"dates in strictly increasing order": lambda: with_events(fst.Event(keep, [0.5, 0.2])),
    r"dates no later than its maturity": lambda: Chooser(100, 2, 1),
    r"Chooser.strike must be a finite number > 0": lambda: Chooser(-1, 0.5, 1),
    r"CallableNote.dates must be sorted": lambda: CallableNote([1, 0.5], 0.03, 80, 65, 100),
    r"broadcasts=True": lambda: Chooser(100, 0.5, [1, 2]),
    r"Touch has no barrier": lambda: with_events(fst.Touch(keep)),
    r"role must be one of": lambda: fst.parameter(role="date"),
}


@pytest.mark.parametrize("message", REFUSED)
def test_mistakes_are_refused_with_their_remedy(message):
    with pytest.raises(ValueError, match=message):
        fst.price(REFUSED[message](), MODEL, MARKET)


def test_a_contract_of_one_asset_is_refused_on_two():
    with pytest.raises(ValueError, match=r"Use at\.spots"):
        fst.price(Chooser(100, 0.5, 1), fst.MultiAsset([MODEL, MODEL], 0.5), fst.Market([100, 95]))


def test_an_option_that_does_not_say_what_it_pays_is_refused():
    class Unknown(fst.Shout.__base__):
        payoff: fst.Put
        maturity: jax.Array = fst.parameter()

    with pytest.raises(ValueError, match="Unknown does not say what it pays"):
        fst.price(Unknown(fst.Put(120), 1), MODEL, MARKET)


def test_vega_is_in_the_field_that_declares_it():
    class Diffusion(fst.LevyModel):
        width: jax.Array = fst.parameter(lower=0, role="volatility")
        sigma: jax.Array = fst.parameter(default=3.0)
        smooth = True

        def exponent(self, omega):
            return -0.5 * (self.width * omega) ** 2 + 0 * self.sigma

        def strip(self):
            return -jnp.inf, jnp.inf

    call = fst.European(fst.Call(100), 1)
    ours, theirs = (fst.greeks(call, model, MARKET) for model in (Diffusion(0.25), MODEL))
    assert_allclose([ours.vega, ours.volga], [theirs.vega, theirs.volga], rtol=1e-9)
