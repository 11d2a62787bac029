"""`DatedJump`, against closed forms that are integrated over the jump. test_reference.py has its reference prices."""

import jax
import numpy as np
import oracles
import pytest
from scipy.stats import norm

import fstjax as fst
from fstjax.trades.rolling import rolled

VOL, RATE = 0.25, 0.05
MARKET = fst.Market(100, RATE)
CHANCES, MEANS, STDS = np.array([[0.55, 0.45], [0.07, -0.09], [0.02, 0.03]])
STRIKES = np.linspace(80, 120, 8)


def with_jump(time, base=None, stds=STDS):
    return fst.Sum([base or fst.BlackScholes(VOL), fst.DatedJump(time, CHANCES, MEANS, stds)])


def growths(stds=STDS):
    """The spot's mean growth in each outcome."""
    return (raw := np.exp(MEANS + stds**2 / 2)) / (CHANCES @ raw)


def put(time, stds=STDS, vol=VOL):
    outcomes = zip(growths(stds), np.sqrt(vol**2 + stds**2 / time), strict=True)
    return CHANCES @ [oracles.black_scholes(-1, 100 * rise, STRIKES, time, own, RATE) for rise, own in outcomes]


@pytest.mark.parametrize(("time", "stds"), [(0.5, STDS), (1 / 365, STDS), (1 / 365, 0 * STDS), (0.5, 0 * STDS)])
def test_a_european_is_a_mixture_of_blacks_prices(time, stds):
    option = fst.European(fst.Put(STRIKES), time)
    assert np.asarray(fst.price(option, with_jump(time, stds=stds), MARKET)) == pytest.approx(put(time, stds), abs=1e-6)
    plain = oracles.black_scholes(-1, 100, STRIKES, time, VOL, RATE)
    assert np.asarray(fst.price(option, with_jump(time + 1e-6, stds=stds), MARKET)) == pytest.approx(plain, abs=1e-6)


def test_a_jump_keeps_its_date_as_time_passes_and_happens_once():
    option, plain = fst.European(fst.Put(STRIKES), 0.5), oracles.black_scholes(-1, 100, STRIKES, 0.5, VOL, RATE)
    for years, expected in (0.1, put(0.5)), (0.2, plain), (0.3, plain):
        assert np.asarray(fst.price(option, rolled(with_jump(0.2), years), MARKET)) == pytest.approx(expected, abs=1e-6)


def test_a_european_has_derivatives_in_the_jump():
    slopes = jax.grad(lambda model: fst.price(fst.European(fst.Put(STRIKES), 0.5), model, MARKET).sum())(with_jump(0.2))
    bumps = [(put(0.5, STDS + step) - put(0.5, STDS - step)).sum() / 2e-6 for step in 1e-6 * np.eye(2)]
    assert np.asarray(slopes.models[1].stds) == pytest.approx(bumps, rel=1e-6)


def test_the_implied_move_is_the_mean_size_of_the_move():
    nodes = np.linspace(-8, 8, 20001)
    moves = growths()[:, None] * np.exp(STDS[:, None] * nodes - STDS[:, None] ** 2 / 2) - 1
    mean = CHANCES @ np.abs(moves) @ norm.pdf(nodes) * (nodes[1] - nodes[0])
    assert with_jump(0.1).models[1].implied_move == pytest.approx(mean, rel=1e-6)


def down_and_out_call(spots, strike, barrier, time):
    """By reflection, for a barrier below the strike."""
    image = (barrier / spots) ** (2 * RATE / VOL**2 - 1)
    plain, mirrored = (oracles.black_scholes(1, at, strike, time, VOL, RATE) for at in (spots, barrier**2 / spots))
    return (plain - image * mirrored) * (spots > barrier)


@pytest.mark.parametrize("time", [0.02, 0.3])
def test_a_jump_past_a_continuous_barrier_is_a_hit(time):
    step, floor, drift, spread = 4e-4, np.log(0.9), (RATE - VOL**2 / 2) * time, VOL * time**0.5
    logs = floor + step * (np.arange(2500) + 0.5)
    image = np.exp(2 * drift * floor / spread**2) * norm.pdf(logs, 2 * floor + drift, spread)
    moves = logs[:, None] - logs
    jump = sum(
        chance * norm.pdf(moves, np.log(rise) - std**2 / 2, std)
        for chance, rise, std in zip(CHANCES, growths(), STDS, strict=True)
    )
    alive = jump @ (norm.pdf(logs, drift, spread) - image) * step
    expected = np.exp(-RATE * time) * alive @ down_and_out_call(100 * np.exp(logs), 100, 90, 0.5 - time) * step
    option = fst.KnockOut(fst.European(fst.Call(100), 0.5), lower=90)
    assert fst.price(option, with_jump(time), MARKET) == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "base",
    [
        fst.Heston(VOL**2, 1, VOL**2, 1e-3, 0),
        fst.RegimeSwitching([fst.BlackScholes(VOL)] * 2, [[-1, 1], [2, -2]], [1, 0]),
    ],
    ids=["variance", "regimes"],
)
def test_hidden_states_that_change_nothing_leave_the_prices(base):
    dates = np.arange(1, 5) / 8
    for option in fst.American(fst.Put(105), 0.5), fst.Cliquet(np.append(0, dates), -0.05, 0.05, 0):
        found, plain = (fst.price(option, with_jump(0.2, each), MARKET) for each in (base, None))
        assert found == pytest.approx(float(plain), abs=2e-5 * float(option.error_scale(100.0)))


def test_a_variance_swap_counts_the_jump():
    means = np.log(growths()) - STDS**2 / 2 + RATE - VOL**2 / 2
    expected = np.exp(-RATE) * (CHANCES @ (means**2 + STDS**2) + VOL**2 - 0.04)
    assert fst.price(fst.VarianceSwap([0, 1], 0.04), with_jump(1.0), MARKET) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: fst.DatedJump(0.1, [0.5, 0.4], MEANS, STDS), "sum to 1"),
        (lambda: fst.DatedJump(0.1, [1], MEANS, STDS), "as long as probabilities"),
        (lambda: fst.DatedJump(0, CHANCES, MEANS, STDS), "time must be"),
        (lambda: fst.price(fst.European(fst.Put(100), 1), with_jump(0.1).models[1], MARKET), "all other times"),
    ],
)
def test_what_is_no_model_is_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()
