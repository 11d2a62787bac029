"""`age`: what a contract becomes, and that no value is made or lost on the way."""

import dataclasses

import jax
import manual
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm, qmc

import fstjax as fst

MODEL, MARKET = fst.BlackScholes(0.3), fst.Market(100.0, 0.04, 0.01)
TIMES, SPOTS = [0.0, 0.125, 0.25], [100.0, 80.0, 110.0]
DATES, LEFT, PUT, ENDED = [0.0, 0.125, 0.25, 0.5, 1.0], [0.25, 0.75], fst.Put(95.0), fst.Payment(0, 0)
EUROPEAN = fst.European(PUT, 1.0)


def note(dates=DATES[1:], **changes):
    terms = {
        "coupon": 0.03125,
        "autocall": 120,
        "coupon_barrier": 90,
        "knock_in": 85,
        "strike": 100,
        "monitoring": dates,
    }
    return fst.Autocallable(dates, **terms | {"memory": True, "notional": 100} | changes)


@pytest.mark.parametrize(
    ("option", "left", "paid"),
    [
        (fst.American(PUT, 1.0), fst.American(PUT, 0.75), 0),
        (fst.Bermudan(PUT, DATES), fst.Bermudan(PUT, LEFT), 0),
        (fst.European(PUT, 0.125), ENDED, 15),
        (fst.Forward(120, 0.25), ENDED, -10),
        (fst.KnockOut(EUROPEAN, 85, rebate=2), ENDED, 2),
        (fst.KnockOut(EUROPEAN, 100), ENDED, 0),
        (fst.KnockOut(EUROPEAN, 85, monitoring=[0, 0.25]), fst.European(PUT, 0.75), 0),
        (fst.KnockOut(EUROPEAN, 70, monitoring=DATES), fst.KnockOut(fst.European(PUT, 0.75), 70, monitoring=LEFT), 0),
        (fst.KnockIn(fst.American(PUT, 1.0), 85), fst.American(PUT, 0.75), 0),
        (fst.KnockIn(EUROPEAN, 70, rebate=2, monitoring=[0.125]), fst.Payment(2, 0.75), 0),
        (fst.Asian(PUT, DATES, [90.0]), fst.Asian(PUT, LEFT, [90.0, *SPOTS]), 0),
        (fst.AverageStrike("call", [0, 0.25]), ENDED, 5),
        (fst.Lookback(PUT, DATES, 104.0), fst.Lookback(PUT, LEFT, 80.0), 0),
        (fst.FloatingLookback("put", DATES), fst.FloatingLookback("put", LEFT, 110.0), 0),
        (fst.Cliquet(DATES, 0.0), fst.Cliquet(LEFT, 0.0, past=SPOTS), 0),
        (fst.VarianceSwap(DATES[1:]), fst.VarianceSwap(LEFT, past=SPOTS[1:], elapsed=0.125), 0),
        (fst.ForwardStart(fst.Call(1.25), 0.125, 1.0), fst.European(fst.Call(100.0), 0.75), 0),
        (note(monitoring=None), note(LEFT, monitoring=None, knocked_in=True), 6.25),
        (note(autocall=[120, 110, 120, 120]), ENDED, 106.25),
        (
            note(coupon_barrier=115, coupon_steps=[1, 2, 3, 4], monitoring=[0.25]),
            note(LEFT, coupon_barrier=115, coupon_steps=[3, 4], owed=3, monitoring=None, knock_in=None),
            0,
        ),
        (
            fst.Autocallable([0.5, 1], 0.02, 1, 0.8, 0.9, 1, monitoring=None, start=0.25),
            fst.Autocallable(LEFT, 0.02, 1, 0.8, 0.9, 1, monitoring=None, initial=110),
            0,
        ),
        (fst.Delayed(fst.European(PUT, 0.125), 0.25), fst.Delayed(ENDED, 0.25, due=[15], due_times=[0.125]), 0),
    ],
    ids=lambda part: type(part).__name__,
)
def test_a_contract_ages_into_the_one_that_would_be_written(option, left, paid):
    aged = fst.age(option, TIMES, SPOTS)
    assert (fst.to_dict(aged.contract), aged.paid) == (fst.to_dict(left), pytest.approx(paid))
    halfway = fst.age(option, TIMES[:2], SPOTS[:2])
    twice = fst.age(halfway.contract, [0.125], SPOTS[2:])
    assert (fst.to_dict(twice.contract), halfway.paid + twice.paid) == (fst.to_dict(left), pytest.approx(paid))


def test_a_swap_that_has_expired_paid_its_own_variance():
    swap = fst.VarianceSwap([1 / 365], 0.04, 1e6, past=[90, 110, 95, 100], elapsed=4 / 365)
    realised = (np.diff(np.log([90, 110, 95, 100, 100])) ** 2).sum() * 365 / 5
    assert fst.age(swap, [1 / 365], [100], years=7 / 365).paid == pytest.approx(1e6 * (realised - 0.04))


def test_a_trade_that_has_ended_needs_no_more_fixings():
    assert fst.age(note(), [0.125], [125], years=2).paid == 103.125
    assert fst.age(fst.KnockIn(EUROPEAN, 70, rebate=2, monitoring=[0.125]), [0.125], [90], years=2).times == [1]


def test_a_date_just_now_waits_for_its_spot():
    assert fst.age(fst.Asian(PUT, DATES), TIMES[:2], SPOTS[:2], years=0.25).contract.fixings.tolist() == [0, *LEFT]


def test_portfolios_arrays_and_several_assets():
    calls = fst.European(fst.Call([70.0, 90.0]), 0.125)
    assert fst.age(calls, TIMES, SPOTS).payments.tolist() == [[10], [0]]
    aged = fst.age(fst.Portfolio([fst.Portfolio(calls, [2, 1]), note()], [1, -1]), TIMES, SPOTS)
    assert (aged.times.tolist(), aged.payments.tolist()) == ([0.125, 0.25], [20, -6.25])
    worst = fst.Autocallable([0.25, 1], 0.05, 1, 0.8, 0.65, 1, monitoring=None, initial=[50, 2000])
    assert fst.age(worst, [0.1, 0.25], [[55, 1200], [60, 1900]]).contract.knocked_in


class Reading(fst.Contract):
    """A forward start, whose layers cannot tell its strike."""

    maturity: jax.Array = fst.parameter(role="time")

    def at_maturity(self, at):
        return {"value": at.maximum(at.spot - 100, 0)}

    def events(self):
        return [fst.Event(lambda values, at: {"value": at.spot / 100 * at.read("value", 100.0)}, self.maturity / 8)]


class Stepping(fst.European):
    """Its rule reads the index and the time, and it has a barrier that its base knows nothing of."""

    def events(self):
        pay = fst.Event(lambda values, at: {"value": values["value"] + at.index + at.time}, np.array(DATES))
        return [pay, fst.Touch(lambda values, at: {"value": values["value"] / 2}, 0.125, lower=85)]


def test_a_users_rules_keep_their_times_and_indices():
    aged = fst.age(fst.age(Stepping(PUT, 1.0), TIMES[:2], SPOTS[:2]).contract, [0.125], SPOTS[2:])
    value = fst.price(fst.European(PUT, 0.75), MODEL, MARKET) + MARKET.discount(np.array(LEFT)) @ np.array([3.5, 5])
    assert aged.paid == pytest.approx(2.25 / 2)
    assert_allclose(fst.price(fst.from_json(fst.to_json(aged.contract)), MODEL, MARKET), value / 2, atol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((fst.Asian(PUT, DATES), [0, 0.25], [100, 100]), "fixing at 0.125 years"),
        ((Reading(1.0), TIMES, SPOTS), "at.read cannot be followed"),
        ((manual.Chooser(100, 0.125, 1.0), TIMES, SPOTS), "chooses between its layers"),
        ((fst.KnockOut(EUROPEAN, [70, 90]), TIMES, SPOTS), "Age a Portfolio"),
        ((EUROPEAN, [0.2, 0.1], [1, 1]), "increasing order"),
        ((EUROPEAN, [0.1, 0.2], [1]), "each of the 2 times"),
        ((EUROPEAN, [0.1], [np.nan]), "finite numbers > 0"),
        ((EUROPEAN, [0.1], [[1, 2]]), "among 2 assets"),
    ],
)
def test_what_cannot_be_aged_is_refused(arguments, message):
    with pytest.raises(ValueError, match=message):
        fst.age(*arguments)


LATER = np.array([0.125, 0.25, 0.5, 1.0])
LIVING = {
    "european": EUROPEAN,
    "expiring": fst.European(fst.Put(110.0), 0.25),
    "bermudan": fst.Bermudan(PUT, [0.5, 1]),
    "american": fst.American(fst.Call(130.0), 1.0),
    "swing": fst.Swing(PUT, [0.5, 1], 2),
    "shout": fst.Shout(fst.Call(130.0), 1.0, kind="lock_in"),
    "forward": fst.Forward(90, 1),
    "knock-out": fst.KnockOut(EUROPEAN, 88, rebate=3, monitoring=LATER),
    "knock-in": fst.KnockIn(EUROPEAN, 88, rebate=3, monitoring=LATER[:2]),
    "asian": fst.Asian(fst.Call(100), LATER, [97]),
    "average-strike": fst.AverageStrike("put", LATER),
    "lookback": fst.Lookback(fst.Call(105), LATER),
    "floating-lookback": fst.FloatingLookback("call", LATER, 97),
    "forward-start": fst.ForwardStart(fst.Call(1.0), 0.125, 1.0),
    "cliquet": fst.Cliquet(LATER, -0.1, 0.1, 0, notional=100, past=[98]),
    "variance-swap": fst.VarianceSwap(LATER, 0.05, 100),
    "autocallable": note(autocall=108, coupon_barrier=98, coupon_steps=[1, 2, 3, 4], knock_in=92),
    "struck-later": fst.Autocallable(LATER[1:], 0.04, 1.05, 1, 0.9, 1, monitoring=LATER[1:], notional=100, start=0.125),
    "delayed": fst.Delayed(note(autocall=108), 0.5),
    "chooser": manual.Chooser(100, 0.5, 1.0),
    "compound": manual.Compound(fst.Put(100), 1.0, 8.0, 0.5),
    "callable-note": manual.CallableNote([0.5, 1], 0.03, 90, 50, 100),
    "calm-months": manual.CalmMonths(LATER),
}


@pytest.mark.slow
@pytest.mark.optimised
@pytest.mark.parametrize("name", LIVING)
def test_the_price_is_the_mean_of_what_is_paid_and_what_is_left(name):
    """Eight scrambled sets of histories give the error. The barrier that is always watched is far from them."""
    option, means = LIVING[name], []
    for seed in range(8):
        moves = 0.3 * 0.125**0.5 * norm.ppf(qmc.Sobol(2, seed=seed).random(16)) + (0.03 - 0.3**2 / 2) * 0.125
        values = []
        for spots in 100 * np.exp(moves.cumsum(1)):
            aged = fst.age(option, LATER[:2], spots)
            left = fst.price(aged.contract, MODEL, dataclasses.replace(MARKET, spot=spots[-1]))
            values.append(aged.payments @ np.exp(-0.04 * aged.times) + np.exp(-0.04 * 0.25) * float(left))
        means.append(np.mean(values))
    value, error = float(fst.price(option, MODEL, MARKET)), np.std(means, ddof=1) / np.sqrt(8)
    assert abs(np.mean(means) - value) < 4 * error < 0.15 * abs(value)
