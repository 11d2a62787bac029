"""Relations that hold under any model, on seeded draws. Every family of model meets every kind of contract."""

import numpy as np
import pytest
from own_model import TwoSidedJumps

import fstjax as fst

pytestmark = pytest.mark.slow

DATES = np.array([0.2, 0.45, 0.5, 0.9, 1.0])


def switching(u):
    parts = [fst.BlackScholes(u(0.1, 0.2)), fst.Kou(u(0.2, 0.4), u(0.5, 3), u(0, 1), u(5, 30), u(3, 20))]
    calm, wild = u(0.2, 3), u(1, 10)
    return fst.RegimeSwitching(parts, [[-calm, calm], [wild, -wild]], [0.7, 0.3], [[0, u(-0.1, 0)], [u(0, 0.05), 0]])


FAMILIES = {
    "own": lambda u: TwoSidedJumps(float(u(0.1, 0.4)), float(u(0.05, 0.2))),
    "nig": lambda u: fst.NIG(u(8, 20), u(-5, 0), u(0.3, 0.8)),
    "regimes": switching,
}


@pytest.fixture(params=FAMILIES)
def draws(request):
    u = np.random.default_rng(7).uniform
    return [
        (FAMILIES[request.param](u), fst.Market(100, u(0, 0.08), u(0, 0.04)), u(90, 110), u(0.3, 2), u)
        for _ in range(3)
    ]


def test_more_rights_are_worth_more(draws):
    for model, market, strike, time, _ in draws:
        put = fst.Put(strike)
        european = fst.price(fst.European(put, time), model, market)
        bermudan = fst.price(fst.Bermudan(put, time * DATES), model, market)
        assert european <= bermudan + 1e-9
        assert bermudan <= fst.price(fst.American(put, time), model, market) + 1e-3
        assert european < fst.price(fst.Shout(put, time, 2), model, market)


@pytest.mark.parametrize("dates", [None, DATES], ids=["continuous", "discrete"])
def test_in_plus_out_is_the_vanilla(draws, dates):
    for model, market, strike, time, u in draws:
        call = fst.European(fst.Call(strike), time)
        terms = {"lower": u(70, 95), "upper": u(120, 160), "monitoring": None if dates is None else time * dates}
        both = sum(fst.price(kind(call, **terms), model, market) for kind in (fst.KnockIn, fst.KnockOut))
        assert abs(both - fst.price(call, model, market)) < (1e-3 if dates is None else 1e-4)


@pytest.mark.parametrize("kind", ["reset", "lock_in"])
def test_more_shouts_are_worth_more(kind):
    model, market = fst.Merton(0.2, 0.5, -0.15, 0.15), fst.Market(100, 0.03, 0.01)
    prices = [float(fst.price(fst.Shout(fst.Call(100), 1, count, kind), model, market)) for count in (0, 1, 3)]
    assert abs(prices[0] - fst.price(fst.European(fst.Call(100), 1), model, market)) < 1e-10
    assert (np.diff(prices) > 0.1).all()


def test_identical_regimes_equal_one():
    one, market = fst.Kou(0.2, 1.5, 0.4, 14, 9), fst.Market(100, 0.04, 0.01)
    same = fst.RegimeSwitching(
        [fst.BlackScholes(0.2), fst.Kou(0.2, 0, 0.4, 14, 9)], [[-3, 3], [8, -8]], [0.3, 0.7], np.zeros((2, 2))
    )
    put = fst.Put(103)
    for option in (
        fst.American(put, 1),
        fst.Shout(put, 1, 2),
        fst.KnockOut(fst.European(fst.Call(103), 1), 80, 140),
    ):
        assert abs(fst.price(option, same, market) - fst.price(option, fst.BlackScholes(0.2), market)) < 1e-3
    three = fst.RegimeSwitching([one] * 3, [[-1, 0.5, 0.5], [200, -300, 100], [0, 1, -1]], [0.2, 0.3, 0.5])
    assert abs(fst.price(fst.European(put, 1), three, market) - fst.price(fst.European(put, 1), one, market)) < 1e-6


@pytest.mark.parametrize(
    "inner", [fst.Bermudan(fst.Put(100), DATES), fst.American(fst.Put(100), 1)], ids=["bermudan", "american"]
)
@pytest.mark.parametrize("dates", [None, DATES], ids=["continuous", "discrete"])
def test_a_barrier_out_of_reach_leaves_the_inner_option(inner, dates):
    model, market = fst.BlackScholes(0.2), fst.Market(100, 0.05, dividends=[fst.ProportionalDividend(0.5, 0.02)])
    plain = fst.price(inner, model, market)
    assert abs(fst.price(fst.KnockOut(inner, upper=400, monitoring=dates), model, market) - plain) < 1e-3
    # Every path starts below this barrier, or is below it on the first date.
    assert abs(fst.price(fst.KnockIn(inner, lower=400, monitoring=dates), model, market) - plain) < 1e-3


@pytest.mark.parametrize(
    "contract",
    [
        lambda upper: fst.KnockOut(fst.European(fst.Call(100), 1), 85, upper, 1.0),
        lambda upper: fst.KnockIn(fst.European(fst.Put(100), 1), None, upper, 1.0, DATES),
        lambda upper: fst.Shout(fst.Put(100), 1, 1, "lock_in"),
    ],
    ids=["continuous", "discrete", "shout"],
)
@pytest.mark.optimised
def test_greeks_agree_with_differences_of_high_accuracy_prices(contract):
    def inputs(spot=100.0, sigma=0.2, intensity=0.8, upper=130.0):
        return contract(upper), fst.Merton(sigma, intensity, -0.1, 0.1), fst.Market(spot, 0.04)

    middle = float(fst.price(*inputs(), accuracy="high"))

    def differences(name, at, step):
        low, high = (float(fst.price(*inputs(**{name: at + k * step}), accuracy="high")) for k in (-1, 1))
        return (high - low) / (2 * step), (high + low - 2 * middle) / step**2

    greeks = fst.greeks(*inputs())
    assert (float(greeks.delta), float(greeks.gamma)) == pytest.approx(differences("spot", 100, 0.1), rel=1e-3)
    vega, volga = differences("sigma", 0.2, 1e-3)
    assert greeks.vega == pytest.approx(vega, rel=1e-3)
    assert greeks.volga == pytest.approx(volga, rel=1e-2)
    assert greeks.model.intensity == pytest.approx(differences("intensity", 0.8, 0.01)[0], rel=1e-3)
    if greeks.upper is not None:
        assert greeks.upper == pytest.approx(differences("upper", 130, 0.1)[0], rel=1e-3)
