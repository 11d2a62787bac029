"""Every contract under every family of model, on seeded draws with curves, uneven dates and a dividend."""

import numpy as np
import pytest
import simulation
from own_model import TwoSidedJumps

import fstjax as fst

pytestmark = pytest.mark.slow

SHARES = np.array([0.15, 0.4, 0.5, 0.85, 1.0])


def switching(u):
    parts = [fst.BlackScholes(u(0.1, 0.2)), fst.Merton(u(0.2, 0.4), u(0.5, 2), u(-0.2, 0), u(0.05, 0.2))]
    calm, wild = u(0.2, 3), u(1, 6)
    return fst.RegimeSwitching(parts, [[-calm, calm], [wild, -wild]], [0.7, 0.3], [[0, u(-0.1, 0)], [u(0, 0.05), 0]])


def mixture(u):
    return fst.JumpMixture(u(0.02, 0.1), u(0.5, 1.5, 3) * [20, 1, 8], [-0.02, -0.15, 0.02], [0.006, 0.05, 0.006])


def variance(u):
    """Feller's condition fails."""
    return u(0.01, 0.08), u(1.5, 3), u(0.03, 0.06), u(0.6, 0.9), u(-0.8, -0.5)


FAMILIES = {
    "black-scholes": lambda u: fst.BlackScholes(u(0.1, 0.5)),
    "merton": lambda u: fst.Merton(u(0.1, 0.3), u(0.2, 2), u(-0.3, 0), u(0.05, 0.2)),
    "kou": lambda u: fst.Kou(u(0.1, 0.3), u(0.5, 4), u(0.1, 0.5), u(10, 40), u(4, 15)),
    "vg": lambda u: fst.VarianceGamma(u(0.12, 0.3), u(-0.3, 0), u(0.05, 0.3)),
    "nig": lambda u: fst.NIG(u(10, 20), u(-5, 0), u(0.3, 0.8)),
    "cgmy": lambda u: fst.CGMY(u(0.2, 0.6), u(4, 9), u(10, 30), u(0.5, 1.1)),
    "own": lambda u: TwoSidedJumps(float(u(0.1, 0.4)), float(u(0.05, 0.2))),
    "regimes": switching,
    "mixture": mixture,
    "piecewise-sum": lambda u: fst.Sum(
        [fst.BlackScholes(u(0.05, 0.1)), fst.Piecewise([mixture(u), FAMILIES["kou"](u), mixture(u)], [0.2, 0.45, 0.7])]
    ),
    "heston-sum": lambda u: fst.Sum(
        [fst.Heston(*variance(u)), fst.Piecewise([mixture(u), mixture(u), mixture(u)], [0.2, 0.45, 0.7])]
    ),
    "dated-jump": lambda u: fst.Sum(
        [FAMILIES["kou"](u), fst.DatedJump(u(0.1, 0.45), [0.6, 0.4], [u(0, 0.1), u(-0.15, 0)], u(0.01, 0.04, 2))]
    ),
    "bates": lambda u: fst.Bates(*variance(u), u(0.2, 1), u(-0.2, 0), u(0.05, 0.2)),
}

# Each is made from the dates and a strike. These have no choice in them, so a simulation prices them.
PASSIVE = {
    "european": lambda dates, k: fst.European(fst.Put(k), dates[-1]),
    "knock-out": lambda dates, k: fst.KnockOut(fst.European(fst.Put(k), dates[-1]), 80, monitoring=dates),
    "knock-in": lambda dates, k: fst.KnockIn(fst.European(fst.Put(k), dates[-1]), 80, monitoring=dates),
    "asian": lambda dates, k: fst.Asian(fst.Call(k), dates, past=[97, 104]),
    "average-strike": lambda dates, k: fst.AverageStrike("put", dates, past=[97, k]),
    "lookback": lambda dates, k: fst.Lookback(fst.Put(k), dates, extreme=98),
    "floating-lookback": lambda dates, k: fst.FloatingLookback("put", dates),
    "forward-start": lambda dates, k: fst.ForwardStart(fst.Call(k / 100), dates[1], dates[-1]),
    "cliquet": lambda dates, k: fst.Cliquet(dates, -0.07, 0.06, -0.02, 0.2, past=[95, k]),
    "variance-swap": lambda dates, k: fst.VarianceSwap(dates, 0.04, past=[95, k], elapsed=0.2),
    "autocallable": lambda dates, k: fst.Autocallable(
        dates, 0.03, [110, 108, 105, 100, 95], 85, 75, k, monitoring=dates[1:], memory=True, owed=2
    ),
    "forward": lambda dates, k: fst.Forward(k, dates[-1]),
    "payment": lambda dates, k: fst.Payment(k, dates[-1]),
}


MARKS = dict.fromkeys(["heston-sum", "bates"], pytest.mark.optimised)


@pytest.fixture(scope="module", params=[pytest.param(name, marks=MARKS.get(name, ())) for name in FAMILIES])
def draws(request):
    rng, found = np.random.default_rng(14), []
    for _ in range(2):
        u, dates = rng.uniform, rng.uniform(0.5, 2) * SHARES
        rate, payout = (fst.Curve([0.3, 0.8, 1.5], u(0, 0.06, 3)) for _ in range(2))
        model, market = (
            FAMILIES[request.param](u),
            fst.Market(100, rate, payout, fst.ProportionalDividend(dates[2], 0.02)),
        )
        found.append((model, market, dates, u(92, 108), simulation.spots_on(rng, model, market, dates, 1_000_000)))
    return found


@pytest.mark.parametrize("name", PASSIVE)
def test_a_simulation_agrees(draws, name):
    """One in NumPy on every draw, and `simulate` on the last."""
    for model, market, dates, strike, spots in draws:
        contract, discounts = PASSIVE[name](dates, strike), np.exp(-simulation.accrued(market.rate, dates))
        value = fst.price(contract, model, market)
        assert simulation.agrees(value, simulation.paid(contract, dates, spots, discounts))
    assert simulated(value, contract, model, market, paths=2**15, steps=32)


def simulated(value, *inputs, **sizes):
    found = fst.simulate(*inputs, key=0, **sizes)
    return abs(found.price - value) <= 4 * found.error + 1e-9


def test_rights_lie_between_their_bounds(draws):
    for model, market, dates, strike, _ in draws:
        put = fst.Put(strike)
        europeans = np.array([fst.price(fst.European(put, date), model, market) for date in dates])
        bermudan, swing, american, shout = (
            fst.price(contract, model, market)
            for contract in (
                fst.Bermudan(put, dates),
                fst.Swing(put, dates, 3),
                fst.American(put, dates[-1]),
                fst.Shout(put, dates[-1]),
            )
        )
        assert europeans.max() - 1e-4 <= bermudan <= american + 1e-3
        assert np.sort(europeans)[-3:].sum() < swing < min(3 * bermudan, europeans.sum())
        assert europeans[-1] < shout


def test_a_barrier_that_is_always_watched_is_worth_less(draws):
    check_watched_barrier(draws, steps=64)


def check_watched_barrier(draws, steps):
    for model, market, dates, strike, _ in draws:
        barrier = fst.KnockOut(fst.European(fst.Put(strike), dates[-1]), 80)
        continuous = fst.price(barrier, model, market)
        assert 0 < continuous < fst.price(PASSIVE["knock-out"](dates, strike), model, market)
    assert simulated(continuous, barrier, model, market, paths=2**15, steps=steps)


# No simulation in NumPy follows these, whose laws the reference prices and test_mapped_processes.py check.
MAPPED = {
    "local-volatility": lambda u: fst.LocalVolatility(FAMILIES["kou"](u), [0.25, 0.5, 1, 2]),
    "mean-reverting": lambda u: fst.MeanReverting(FAMILIES["kou"](u), u(1, 5)),
}


@pytest.fixture(scope="module", params=[pytest.param(name, marks=pytest.mark.optimised) for name in MAPPED])
def mapped(request):
    u = np.random.default_rng(27).uniform
    dates, (rate, payout) = u(0.5, 2) * SHARES, (fst.Curve([0.3, 0.8, 1.5], u(0, 0.06, 3)) for _ in range(2))
    market = fst.Market(100, rate, payout, fst.ProportionalDividend(dates[2], 0.02))
    return MAPPED[request.param](u), market, dates, u(92, 108)


@pytest.mark.parametrize("name", [name for name in PASSIVE if name != "cliquet"])
def test_a_simulation_agrees_where_values_do_not_scale(mapped, name):
    model, market, dates, strike = mapped
    contract = PASSIVE[name](dates, strike)
    assert simulated(fst.price(contract, model, market), contract, model, market, paths=2**15)


def test_rights_and_a_watched_barrier_where_values_do_not_scale(mapped):
    test_rights_lie_between_their_bounds([(*mapped, None)])
    check_watched_barrier([(*mapped, None)], steps=None)
