"""`JumpMixture`, `Piecewise` and `Sum`; densities and forwards."""

import dataclasses
import math

import jax
import numpy as np
import oracles
import pytest
from scipy import stats

import fstjax as fst

MARKET, STRIKES = fst.Market(100, 0.05, 0.02), np.array([80.0, 100.0, 115.0])
KOU, BS = fst.Kou(0.15, 3, 0.2, 25, 10), fst.BlackScholes


def puts(model, time=1.0, market=MARKET):
    return np.asarray(fst.price(fst.European(fst.Put(STRIKES), time), model, market))


def test_two_like_jumps_are_mertons():
    mixture = fst.JumpMixture(0.2, [0.3, 0.7], [-0.1, -0.1], [0.15, 0.15])
    exact = oracles.merton(-1, 100, STRIKES, 1, 0.2, 1, -0.1, 0.15, 0.05)
    assert puts(mixture, market=fst.Market(100, 0.05)) == pytest.approx(exact, abs=1e-8)


@pytest.mark.parametrize(("time", "variance"), [(0.2, 0.002), (0.25, 0.0025), (0.6, 0.034), (2, 0.0975)])
def test_variances_add_up_over_pieces_and_factors(time, variance):
    pieces = fst.Piecewise([BS(0.1), fst.Merton(0.3, 0, 0, 0), BS(0.2)], [0.25, 0.75, 1])
    variance += 0.0025 * time
    exact = oracles.black_scholes(-1, 100, STRIKES, time, np.sqrt(variance / time), 0.05, 0.02)
    assert puts(fst.Sum([pieces, BS(0.05)]), time) == pytest.approx(exact, abs=1e-8)


def test_greeks_of_pieces_are_black_and_scholess():
    """On a knot, too. Time passing uses up the first piece."""
    model, root = fst.Piecewise([BS(0.1), BS(0.3), BS(0.5)], [0.5, 1, 2]), np.sqrt(0.05)
    greeks = fst.greeks(fst.European(fst.Call(100), 1), model, fst.Market(100))
    per_variance = 100 * stats.norm.pdf(root / 2) / (2 * root)
    assert [piece.sigma for piece in greeks.model.models] == pytest.approx(per_variance * np.array([0.1, 0.3, 0]))
    assert (greeks.vega, greeks.theta) == pytest.approx((0.4 * per_variance, -0.01 * per_variance))


def test_many_parameters_are_differentiated_in_reverse():
    model = fst.Piecewise([fst.Merton(0.1 + k / 100, 1, -0.1, 0.1) for k in range(15)], np.arange(1, 16) / 15)
    option = fst.Bermudan(fst.Put(STRIKES), [0.5, 0.9])
    greeks = fst.greeks(option, model, MARKET)
    assert sum(piece.sigma for piece in greeks.model.models) == pytest.approx(np.asarray(greeks.vega), rel=1e-6)


def test_regime_pieces_do_not_commute():
    """The chain can leave its first state only in the first piece, and the states differ only in the second."""
    early = fst.RegimeSwitching([BS(0.2), BS(0.2)], [[-2, 2], [0, 0]], [1, 0])
    late = fst.RegimeSwitching([BS(0.1), BS(0.4)], np.zeros((2, 2)), [0, 1])
    model, stays = fst.Piecewise([early, late], [0.5, 1]), np.exp(-1)
    calm, wild = (oracles.black_scholes(-1, 100, STRIKES, 1, np.sqrt(v), 0.05, 0.02) for v in (0.025, 0.1))
    assert puts(model) == pytest.approx(stays * calm + (1 - stays) * wild, abs=1e-8)
    on_lattice = fst.price(fst.European(fst.Put(STRIKES), 1), model, MARKET, accuracy=fst.Grid(2048))
    assert np.asarray(on_lattice) == pytest.approx(puts(model), abs=1e-7)


def test_like_pieces_are_the_model_itself():
    pieces, american = fst.Piecewise([KOU] * 3, [0.1, 0.35, 0.4]), fst.American(fst.Put(STRIKES), 1)
    assert np.abs(fst.price(american, pieces, MARKET) - fst.price(american, KOU, MARKET)).max() < 1e-3


@pytest.mark.parametrize("given", [float, lambda rho: [[1, rho], [rho, 1]]], ids=["number", "matrix"])
def test_correlations_of_pieces_average(given):
    pieces = [fst.MultiAsset([fst.BlackScholes(0.2), fst.BlackScholes(0.3)], given(rho)) for rho in (0.1, 0.7)]
    exchange, market = fst.European(fst.Call(0.0, on=fst.Spread()), 1.0), fst.Market([100.0, 100.0], 0.03)
    vol = np.sqrt(0.2**2 + 0.3**2 - 2 * 0.4 * 0.2 * 0.3)
    margrabe = 100 * math.erf(vol / 2 / np.sqrt(2))
    assert fst.price(exchange, fst.Piecewise(pieces, [0.5, 1.0]), market) == pytest.approx(margrabe, abs=1e-4)


def test_heston_and_jumps_are_bates():
    jumps = fst.JumpMixture(0, [0.5], [-0.1], [0.2])
    total = fst.Sum([jumps, fst.Heston(0.04, 2, 0.05, 0.6, -0.7)])
    assert puts(total) == pytest.approx(puts(fst.Bates(0.04, 2, 0.05, 0.6, -0.7, 0.5, -0.1, 0.2)), abs=1e-8)


def test_the_program_does_not_grow_with_the_pieces():
    def length(count):
        piece = fst.JumpMixture(0.1, [1, 2], [-0.1, 0.05], [0.1, 0.02])
        inputs = fst.Bermudan(fst.Put(100), [0.5, 1]), fst.Piecewise([piece] * count, np.arange(count) + 1), MARKET
        return str(jax.make_jaxpr(fst.price)(*inputs)).count(" = ")

    assert length(60) <= 1.01 * length(4)


def test_pieces_are_a_list_in_json_and_to_the_user():
    model = fst.Sum([BS(0.1), fst.Piecewise([KOU, BS(0.3), dataclasses.replace(KOU, sigma=0.4)], [1, 2, 3])])
    again = fst.from_json(fst.to_json(model))
    assert fst.to_dict(again) == fst.to_dict(model)
    assert [float(piece.sigma) for piece in again.models[1].models] == [0.15, 0.3, 0.4]


@pytest.mark.parametrize(
    ("build", "words"),
    [
        (lambda: fst.JumpMixture(0.1, [1, 2], [0.1], [0.1, 0.1]), "jump_means must be as long"),
        (lambda: fst.Piecewise([KOU, KOU], [1]), "one end for each of the 2"),
        (lambda: fst.Piecewise([KOU, KOU], [2, 1]), "Piecewise.times must be sorted"),
        (lambda: fst.Piecewise([fst.Heston(0.04, 2, 0.05, 0.6, 0)], [1]), "Lévy or RegimeSwitching"),
        (lambda: fst.Piecewise([KOU, fst.RegimeSwitching([KOU] * 2, np.zeros((2, 2)), [1, 0])], [1, 2]), "same number"),
        (
            lambda: fst.Sum([fst.RegimeSwitching([fst.BlackScholes(0.2)] * 2, [[-1, 1], [1, -1]], [1, 0])] * 2),
            "At most one",
        ),
        (lambda: fst.Market(100, [0.01, 0.02]).discount(1), "depend on the model"),
    ],
)
def test_bad_models_are_refused(build, words):
    with pytest.raises(ValueError, match=words):
        build()


def test_the_density_is_lognormal_under_black_and_scholes():
    spots, times = np.linspace(40, 220, 31), np.array([[0.1], [2.0]])
    exact = stats.lognorm.pdf(spots, 0.3 * np.sqrt(times), scale=100 * np.exp((0.03 - 0.045) * times))
    assert np.asarray(fst.density(spots, times, BS(0.3), MARKET)) == pytest.approx(exact, abs=1e-10)


def test_forwards_and_discounts_give_parity():
    dividends = [fst.CashDividend(0.3, 2), fst.ProportionalDividend(0.6, 0.03), fst.CashDividend(0.6, 1)]
    market, times = fst.Market(100, fst.Curve([0.5, 2], [0.02, 0.05]), 0.01, dividends), np.array([0.2, 0.6, 1.0])
    call, put = (fst.price(fst.European(kind(95), times), BS(0.2), market) for kind in (fst.Call, fst.Put))
    assert np.abs(call - put - market.discount(times) * (market.forward(times) - 95)).max() < 1e-6
    pair = fst.Market([100, 50], 0.05, [fst.Curve([1], [0.01]), 0.03])
    assert np.asarray(pair.forward(times[:, None])) == pytest.approx([100, 50] * np.exp(np.outer(times, [0.04, 0.02])))
    assert np.asarray(pair.forward(2)) == pytest.approx([100, 50] * np.exp([0.08, 0.04]))
