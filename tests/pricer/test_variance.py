"""Contracts under Heston and Bates, on a grid in the variance. Reference prices are in `test_reference`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracles
import pytest
import simulation
from draws import SPX_FITS
from numpy.testing import assert_allclose

import fstjax as fst

HESTON, MARKET = fst.Heston(0.03, 2, 0.05, 0.6, -0.7), fst.Market(100, 0.05, 0.02)
FLAT, BLACK = fst.Heston(0.04, 2, 0.04, 0, -0.7), fst.BlackScholes(0.2)
QUARTERS, PUT, BOUND = np.arange(1, 5) / 4, fst.Put(100), 2e-3
slow = pytest.mark.slow


def stepped(strike=100, maturity=1):
    """A European that steps from date to date, and has no control variate."""
    return fst.KnockOut(fst.European(fst.Put(strike), maturity), 1e-30, monitoring=maturity * QUARTERS)


@pytest.mark.parametrize(
    "model",
    [
        *(fst.Heston(*plain) for plain, _ in SPX_FITS.values()),
        fst.Heston(0, 2, 0.05, 0.6, -0.7),
        fst.Heston(0.3, 0.5, 0.01, 0, 0),
        fst.Heston(0.01, 1, 0.2, 0, 0),
        fst.Heston(0.04, 1, 0.04, 1, 0.6),
        fst.Heston(0.04, 1, 0.04, 2, -0.95),
    ],
)
def test_europeans_on_the_grid_agree_with_the_direct_sum(model):
    for strike, maturity in ((99, 7 / 365), (90, 1), (120, 5)):
        option = stepped(strike, maturity)
        assert abs(fst.price(option, model, MARKET) - fst.price(option.option, model, MARKET)) < BOUND


def test_the_error_falls_with_the_nodes_in_the_variance():
    option, model = fst.European(PUT, 1), fst.Heston(0.04, 1, 0.06, 1, -0.7)
    rough, fine = (
        abs(jax.jit(fst.price, static_argnames="accuracy")(option, model, MARKET, accuracy=grid) - exact)
        for exact in [fst.price(option, model, MARKET)]
        for grid in (fst.Grid(1024, variances=8), fst.Grid(1024, variances=32))
    )
    assert fine < 1e-5 < 1e-3 < rough


@pytest.mark.parametrize("xi", [0, 1e-4])
def test_a_barrier_at_the_spot_when_the_variance_cannot_reach_zero(xi):
    """With no vol of vol the variance is known, so each span between dates is one of Black-Scholes."""
    times = np.arange(13) / 12 * 10 / 365
    variances = 0.15 - 0.48 * np.diff(np.exp(-3.7 * times)) / (3.7 * np.diff(times))
    pieces = fst.Piecewise([fst.BlackScholes(vol) for vol in np.sqrt(variances)], times[1:])
    option = fst.KnockOut(fst.European(fst.Call(51), times[-1]), 99.8, monitoring=times[1:])
    found = fst.price(option, fst.Heston(0.63, 3.7, 0.15, xi, -0.5), MARKET)
    assert abs(found - fst.price(option, pieces, MARKET)) < BOUND / 10


@slow
def test_a_spot_just_outside_the_exercise_region_is_not_taken_for_one_inside():
    """The smallest lattice exercises here. `Grid(6144, 256, variances=44)` gives the time value."""
    model, market = fst.Heston(*SPX_FITS["2026-01"][0]), fst.Market(100, 0.0392533, 0.0332558)
    assert abs(fst.price(fst.American(fst.Put(135.24), 2.3335), model, market) - 35.24 - 0.0029) < BOUND


def test_too_few_variances_warn():
    with pytest.warns(fst.AccuracyWarning):
        fst.price(stepped(), fst.Heston(0.04, 1, 0.06, 1, -0.7), MARKET, accuracy=fst.Grid(4096, variances=6))


class Chooser(fst.Contract):
    strike: jax.Array = fst.parameter(lower=0)
    choice: jax.Array = fst.parameter(lower=0, role="time")
    maturity: jax.Array = fst.parameter(lower=0, role="time")

    def at_maturity(self, at):
        return {"value": at.maximum(at.spot - self.strike, 0), "put": at.maximum(self.strike - at.spot, 0)}

    def events(self):
        return [fst.Event(lambda values, at: {"value": at.maximum(values["value"], values["put"])}, self.choice)]


def test_a_users_own_contract():
    """By parity, a chooser is a call, and a put that expires at the choice."""
    call = fst.price(fst.European(fst.Call(100), 1), HESTON, MARKET)
    put = np.exp(-0.02 * 0.6) * fst.price(fst.European(fst.Put(100 * np.exp(-0.03 * 0.6)), 0.4), HESTON, MARKET)
    assert abs(fst.price(Chooser(100, 0.4, 1), HESTON, MARKET) - call - put) < BOUND


CASH = fst.Market(100, 0.05, 0, fst.CashDividend(0.4, 3))
SAME_AS_BLACK = {
    "american": (fst.American(PUT, 1), MARKET, BOUND),
    "negative rates": (fst.American(PUT, 1), fst.Market(100, -0.01, -0.04), BOUND),
    "american call, cash": (fst.American(fst.Call(95), 0.5), CASH, BOUND),
    "shout": (fst.Shout(PUT, 0.5, 2), MARKET, BOUND),
    "swing": (fst.Swing(PUT, QUARTERS, 2), MARKET, BOUND),
    "function": (fst.Bermudan(fst.Payoff(lambda spot: jnp.abs(spot - 100).clip(0, 25)), QUARTERS), MARKET, BOUND),
    "rebate": (fst.KnockOut(fst.European(fst.Call(100), 1), 85, 130, rebate=2), MARKET, 1e-2),
    "american knock-out": (fst.KnockOut(fst.American(PUT, 1), upper=115), MARKET, 1e-2),
    "american knock-in": (fst.KnockIn(fst.American(PUT, 1), 90), MARKET, 1e-2),
    "american digital": (fst.American(fst.DigitalPut(85, 100), 1), MARKET, 1e-2),
    "note": (fst.Autocallable(QUARTERS, 0.02, 100, 85, 70, 100, monitoring=None, notional=100), MARKET, 1e-2),
}


@slow
@pytest.mark.parametrize("name", SAME_AS_BLACK)
@pytest.mark.optimised
def test_no_vol_of_vol_is_black_scholes(name):
    option, market, bound = SAME_AS_BLACK[name]
    assert abs(fst.price(option, FLAT, market) - fst.price(option, BLACK, market)) < bound


@slow
def test_a_cash_dividend_agrees_with_a_simulation():
    times = np.array([0.4, 1])
    spots = simulation.spots_on(np.random.default_rng(3), HESTON, CASH, times, 1_000_000)
    paid = np.exp(-0.05) * np.maximum(100 - spots[-1], 0)
    assert simulation.agrees(fst.price(fst.European(PUT, 1), HESTON, CASH), paid)


@slow
def test_cash_dividends_leave_a_barrier_on_its_first_lattice():
    """The price is from QuantLib's FdHestonBarrierEngine, with 400 steps on 1,000 by 200 nodes."""
    market = fst.Market(100, 0.03, dividends=[fst.CashDividend(time, 2.5) for time in (0.25, 0.75)])
    inputs = fst.KnockOut(fst.European(fst.Call(100), 1), 90), fst.Heston(0.04, 0.5, 0.04, 1, 0.1), market
    assert abs(fst.price(*inputs) - 3.3115) < 1e-2
    assert fst.settled_grid(*inputs).points == 1024


@slow
def test_an_americans_gamma_is_quantlibs():
    """From FdHestonVanillaEngine, extrapolated from 200 and 400 steps, and from 400 by 60 and 600 by 100 nodes."""
    puts, model = fst.American(fst.Put(np.array([90, 100])), 1), fst.Heston(0.04, 2, 0.05, 0.5, -0.7)
    found = fst.greeks(puts, model, fst.Market(100, 0.05), parameters=False)
    assert_allclose(found.gamma, [0.010507, 0.020928], rtol=1e-3)


@slow
def test_greeks_in_both_modes_agree_with_the_direct_sum():
    """A call on a share that pays nothing is never exercised, and the barrier is never hit."""
    model, market = fst.Bates(0.03, 2, 0.05, 0.6, -0.7, 0.4, -0.1, 0.15), fst.Market(100, 0.05)
    exact, found = (fst.greeks(option, model, market) for option in (stepped().option, stepped()))
    assert_allclose(jax.tree.leaves(found.model), jax.tree.leaves(exact.model), rtol=1e-3)
    for name in ("delta", "gamma", "theta", "rho"):
        assert_allclose(getattr(found, name), getattr(exact, name), rtol=1e-3, err_msg=name)
    backward = jax.grad(lambda model: fst.price(stepped(), model, market))(model)
    assert_allclose(jax.tree.leaves(backward), jax.tree.leaves(exact.model), rtol=1e-3)


@slow
@pytest.mark.parametrize(
    "option", [fst.American(PUT, 0.5), fst.KnockOut(fst.European(fst.Call(100), 0.5), 90)], ids=["american", "barrier"]
)
@pytest.mark.optimised
def test_gradients_agree_with_differences(option):
    slopes = jax.grad(lambda model: fst.price(option, model, MARKET))(HESTON)
    for name, step in (("v0", 2e-3), ("xi", 0.04), ("rho", 0.04)):
        up, down = (
            fst.price(
                option, dataclasses.replace(HESTON, **{name: getattr(HESTON, name) + move}), MARKET, accuracy=grid
            )
            for grid in [fst.Grid(1024, 64, variances=24)]
            for move in (step, -step)
        )
        assert_allclose(getattr(slopes, name), (up - down) / (2 * step), rtol=0.01, atol=2e-3, err_msg=name)


@slow
def test_slopes_in_time_when_a_date_leaves_spans_that_match_known_steps():
    """The dividend is nothing, and halves the last graded span. Only one half then grows with the maturity."""
    market = fst.Market(100, 0.05, 0.02, fst.ProportionalDividend(0.5 * 37 / 53, 0))

    def price(maturity, market):
        return fst.price(fst.American(PUT, maturity), HESTON, market, accuracy=fst.Grid(512, 32))

    cut, whole = (jax.jvp(lambda time, own=own: price(time, own), (0.5,), (1.0,))[1] for own in (market, MARKET))
    assert cut == pytest.approx(float(whole), rel=1e-3)
    assert whole == pytest.approx(float(price(0.51, MARKET) - price(0.49, MARKET)) / 0.02, rel=2e-3)


def test_a_strip_of_americans_is_one_solve():
    strip = fst.American(fst.Put(np.linspace(80, 120, 101)), 1)
    text = jax.jit(fst.price, static_argnames="accuracy").lower(strip, HESTON, MARKET, accuracy=fst.Grid(256)).as_text()
    assert not any("101x" in line for line in text.splitlines() if "stablehlo.fft" in line)


@slow
def test_solve_gives_the_boundary_by_variance():
    option = fst.American(PUT, 0.5)
    found = fst.solve(option, HESTON, MARKET)
    assert found.boundary.shape == (len(found.times), len(found.variances))
    assert HESTON.v0 in found.variances
    assert (np.diff(found.boundary[:-1], axis=1) < 0).all()
    # From another variance today, the holder exercises just below the boundary and waits just above it.
    spots = found.boundary[0, -3] * np.array([0.99, 1.02])
    model = dataclasses.replace(HESTON, v0=found.variances[-3])
    below, above = fst.price(option, model, fst.Market(spots, 0.05, 0.02), accuracy=1e-4) - (100 - spots)
    assert below < 1e-9 < 5e-3 < above


@slow
def test_the_boundary_with_no_vol_of_vol_is_that_of_black_scholes():
    found, black = (fst.solve(fst.American(PUT, 0.5), model, MARKET) for model in (FLAT, BLACK))
    assert found.boundary[0, np.argmin(abs(found.variances - 0.04))] == pytest.approx(
        float(black.boundary[0, 0]), rel=2e-3
    )
    assert black.variances is None


def test_an_expired_contract_pays_its_payoff():
    assert fst.price(fst.Bermudan(fst.Put(110), [0]), HESTON, MARKET) == 10


def test_a_transform_of_ones_own_prices_only_europeans():
    class Own(fst.Heston):
        def log_transform(self, omega, time):
            return -0.02 * omega * (omega + 1j) * time

    model = Own(0.04, 1, 0.04, 0, 0)
    exact = oracles.black_scholes(-1, 100, 100, 1, 0.2, 0.03)
    assert fst.price(fst.European(PUT, 1), model, fst.Market(100, 0.03)) == pytest.approx(exact, abs=1e-6)
    with pytest.raises(ValueError, match="log_transform of its own"):
        fst.price(fst.Bermudan(PUT, QUARTERS), model, MARKET)


@slow
@pytest.mark.parametrize(
    "option",
    [fst.European(PUT, 1), fst.Bermudan(PUT, QUARTERS), fst.American(PUT, 1), fst.KnockOut(fst.European(PUT, 1), 80)],
    ids=lambda option: type(option).__name__,
)
def test_twenty_regimes_that_lump_into_two(option):
    two, vols = np.array([[-0.5, 0.5], [2, -2]]), (0.15, 0.35)
    within = np.kron(np.eye(2), np.ones((10, 10)) - 10 * np.eye(10))
    generator = within + np.kron(np.diag(np.diag(two)), np.eye(10)) + np.kron(two * (two > 0), np.full((10, 10), 0.1))
    many = fst.RegimeSwitching([fst.BlackScholes(vol) for vol in np.repeat(vols, 10)], generator, np.full(20, 0.05))
    few = fst.RegimeSwitching([fst.BlackScholes(vol) for vol in vols], two, [0.5, 0.5])
    assert abs(fst.price(option, many, MARKET) - fst.price(option, few, MARKET)) < 1e-3
