"""Put-call parity for American quotes, before any model has been fitted.

The put's early-exercise premium grows with the strike, which tilts C - P by more than discounting does: plain parity
reads a rate of 4% as -3% on one-month options. So the rate is chosen to make parity hold best once a Black-Scholes
premium at that same rate is taken out.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ..black import Floats, black_vol
from ..conventions.chain import Schedule
from . import parity
from .dividends import paid_by
from .parity import Pairs
from .spot import reconcile

_STEPS, _STEPS_WITH_DIVIDENDS = 32, 64
_DIVIDEND_DOUBT = 1.0
_PAIRS_PER_EXPIRY = 24
_RATES = np.array([-0.01, 0.0, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.15, 0.25])


def tree_premium(
    forward: Floats,
    strike: Floats,
    maturity: Floats,
    rate: Floats,
    carry: Floats,
    vol: Floats,
    dividends: Schedule = (),
) -> Floats:
    """American less European value on one binomial tree, whose errors mostly cancel. Row 0 is calls, row 1 puts.

    The arrays have one entry for each option. The tree is of the price less the `dividends` still to come before the
    expiry, which grows at `carry`.
    """
    steps = _STEPS_WITH_DIVIDENDS if dividends else _STEPS
    dt = maturity / steps
    move = np.tanh(vol * np.sqrt(dt))
    down, half = np.exp(carry * dt) * (1 - move), np.exp(-rate * dt) / 2
    ups = np.arange(steps + 1)[:, None]
    spots = forward * (1 + move) ** ups * (1 - move) ** (steps - ups)
    sign = np.array([1.0, -1.0])[:, None, None]
    # A dividend moves with the price until it is paid, so more than its share of the variance comes before then. That
    # is what a call's exercise turns on, so for calls it is paid later. A put's turns on the interest after it.
    delayed = [
        (time * (1 + np.minimum(2 * amount / forward, 0.5) * np.maximum(1 - time / maturity, 0)), amount)
        for time, amount in dividends
    ]
    to_come, just_paid, nearness = _by_step(delayed, dt, rate, steps)
    unpaid = np.stack([to_come, _by_step(dividends, dt, rate, steps)[0]], axis=1)[:, :, None]
    american = european = np.maximum(sign * (spots - strike), 0)
    for step in range(steps, 0, -1):
        if just_paid[step].any():
            # A call is exercised on the eve of the ex-date. That lies between two steps, which share it by nearness.
            gain = np.maximum(spots + to_come[step] + just_paid[step] - strike - american[0], 0)
            american = american + (sign > 0) * nearness[step] * gain
        spots = spots[:-1] / down
        european = half * (european[:, 1:] + european[:, :-1])
        american = np.maximum(half * (american[:, 1:] + american[:, :-1]), sign * (spots + unpaid[step - 1] - strike))
    return (american - european)[:, 0]


def _by_step(dividends: Iterable[tuple[Floats | float, float]], dt: Floats, rate: Floats, steps: int) -> Floats:
    """The value of the dividends to come, those paid in the step just ended, and how far through it they were paid.

    The shape is (3, steps + 1, options).
    """
    found = np.zeros((3, steps + 1, len(dt)))
    for time, amount in dividends:
        ahead = time / dt - np.arange(steps + 1)[:, None] - 1e-6
        due = ahead[-1] <= 0
        within = due & (ahead > -1) & (ahead <= 0)
        found[0] += amount * np.exp(-rate * dt * ahead) * (due & (ahead > 0))
        found[1] += amount * within
        found[2] = np.where(within, 1 + ahead, found[2])
    return found


def thinned(pairs: Pairs) -> Pairs:
    """The pairs nearest the money and an even sample of the rest: enough for parity, and quick."""
    sample = np.linspace(0, len(pairs.strike) - 1, _PAIRS_PER_EXPIRY - 6).round().astype(int)
    return pairs[np.union1d(sample, np.flatnonzero(np.isin(pairs.strike, pairs.nearest(6).strike)))]


def european(
    pairs: dict[float, Pairs], rates: dict[float, float], spot: float, dividends: Schedule = ()
) -> dict[float, Pairs]:
    """The pairs less their premiums, at each strike's own vol and each expiry's own parity forward.

    `pairs` and the zero `rates` are by maturity.
    """
    sizes = [len(expiry.strike) for expiry in pairs.values()]
    maturity, rate = np.repeat(list(pairs), sizes), np.repeat([rates[time] for time in pairs], sizes)
    strike = np.concatenate([expiry.strike for expiry in pairs.values()])
    net = pairs
    for _ in range(5 if dividends else 3):
        forwards = [parity.forward(expiry, np.exp(-rates[time] * time), 4) for time, expiry in net.items()]
        forward = np.repeat(np.maximum(forwards, 1e-6 * spot), sizes)
        is_call = strike >= forward
        price = np.where(is_call, *np.concatenate([(expiry.call, expiry.put) for expiry in net.values()], axis=1))
        vol = np.nan_to_num(black_vol(price, forward, strike, maturity, np.exp(-rate * maturity), is_call), nan=0.2)
        if dividends:  # They move the premiums so far that the spot must be the one that the forwards imply.
            spot = _spot_behind(dict(zip(net, forwards, strict=True)), None, rates[min(pairs)], dividends)
        carry = np.clip(
            np.log((forward + paid_by(dividends, maturity, rate)) / spot) / maturity, rate - 0.5, rate + 0.02
        )
        premiums = np.split(
            tree_premium(forward, strike, maturity, rate, carry, vol, dividends), np.cumsum(sizes)[:-1], axis=1
        )
        net = {
            time: replace(raw, call=raw.call - call, put=raw.put - put, call_premium=call, put_premium=put)
            for (time, raw), (call, put) in zip(pairs.items(), premiums, strict=True)
        }
    return net


def rough_spot(pairs: dict[float, Pairs], stated: float | None, carry: float = 0.0, dividends: Schedule = ()) -> float:
    """The `stated` spot if it agrees with plain parity's forwards, or else the one that they imply."""
    return _spot_behind({time: parity.forward(own, 1.0, 4) for time, own in pairs.items()}, stated, carry, dividends)


def _spot_behind(forwards: dict[float, float], stated: float | None, carry: float, dividends: Schedule) -> float:
    times, levels = np.array(sorted(forwards.items())).T
    return reconcile(times, np.abs(levels) + paid_by(dividends, times, carry), carry, stated, False, [])


def misses(pairs: dict[float, Pairs], rate: float) -> Floats:
    """How far each pair is from parity at this rate and its expiry's best forward, in half-spreads."""
    found = []
    for time, own in pairs.items():
        discount = np.exp(-rate * time)
        found.append((own.gap - discount * (parity.forward(own, discount, 100) - own.strike)) / own.noise)
    return np.concatenate(found)


def loss(misses: Floats) -> float:
    """Cauchy's loss, on which a few stale pairs have little pull."""
    return float(np.sum(np.log1p(4 * misses**2)))


class FlatRate(NamedTuple):
    """The rate at which parity holds best, and its loss. It is not clear if all rates fit alike, or none does."""

    rate: float
    loss: float
    is_clear: bool


def flat_rate(pairs: dict[float, Pairs], spot: float | None, kept: float = 0.0, dividends: Schedule = ()) -> FlatRate:
    """The one rate at which parity holds best: net of premiums at this `spot`, or with none, as the prices are.

    If `spot` is really the first forward, `kept` is the share of the rate that dividends leave as its growth.
    """
    pairs = dict(list(pairs.items())[:: -(len(pairs) // 16 + 1)])

    def loss_at(rate: float) -> float:
        today = spot and spot * np.exp(-kept * rate * min(pairs))
        return loss(misses(european(pairs, dict.fromkeys(pairs, rate), today, dividends) if today else pairs, rate))

    losses = np.array([loss_at(rate) for rate in _RATES])
    best = int(np.argmin(losses))
    if np.ptp(losses[_RATES <= 0.1]) < 2 or best == len(_RATES) - 1:
        return FlatRate(float(_RATES[best]), float(losses[best]), False)
    bounds = _RATES[max(best - 1, 0)], _RATES[best + 1]
    found = minimize_scalar(loss_at, bounds=bounds, method="bounded", options={"xatol": 1e-4})
    return FlatRate(float(found.x), float(found.fun), True)


def rate_and_carry(pairs: dict[float, Pairs]) -> tuple[FlatRate, float]:
    """The rate, and the growth of the forward, for one expiry and no spot.

    Dividends move the premium from the puts to the calls, which shows their size. Where it does not show, there are
    taken to be none.
    """
    forward = rough_spot(pairs, None)
    fits = {kept: flat_rate(pairs, forward, kept) for kept in (1.0, 0.9, 0.75, 0.5, 0.25, 0.0)}
    kept = min(fits, key=lambda kept: fits[kept].loss + _DIVIDEND_DOUBT * (kept < 1))
    return fits[kept], kept * fits[kept].rate * fits[kept].is_clear
