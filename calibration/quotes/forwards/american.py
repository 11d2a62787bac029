"""Put-call parity for American quotes, before any model has been fitted.

The put's early-exercise premium grows with the strike, which tilts C - P by more than discounting does: plain parity
reads a rate of 4% as -3% on one-month options. So the rate is chosen to make parity hold best once a Black-Scholes
premium at that same rate is taken out.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ..black import Floats, black_vol
from . import parity
from .parity import Pairs
from .spot import reconcile

_STEPS = 32
_DIVIDEND_DOUBT = 1.0
_PAIRS_PER_EXPIRY = 24
_RATES = np.array([-0.01, 0.0, 0.01, 0.02, 0.035, 0.05, 0.07, 0.1, 0.15, 0.25])


def tree_premium(forward: Floats, strike: Floats, maturity: Floats, rate: Floats, carry: Floats, vol: Floats) -> Floats:
    """American less European value on one binomial tree, whose errors mostly cancel. Row 0 is calls, row 1 puts."""
    dt = maturity / _STEPS
    move = np.tanh(vol * np.sqrt(dt))
    down, half = np.exp(carry * dt) * (1 - move), np.exp(-rate * dt) / 2
    ups = np.arange(_STEPS + 1)[:, None]
    spots = forward * (1 + move) ** ups * (1 - move) ** (_STEPS - ups)
    sign = np.array([1.0, -1.0])[:, None, None]
    american = european = np.maximum(sign * (spots - strike), 0)
    for _ in range(_STEPS):
        spots = spots[:-1] / down
        european = half * (european[:, 1:] + european[:, :-1])
        american = np.maximum(half * (american[:, 1:] + american[:, :-1]), sign * (spots - strike))
    return (american - european)[:, 0]


def thinned(pairs: Pairs) -> Pairs:
    """The pairs nearest the money and an even sample of the rest: enough for parity, and quick."""
    sample = np.linspace(0, len(pairs.strike) - 1, _PAIRS_PER_EXPIRY - 6).round().astype(int)
    return pairs[np.union1d(sample, np.flatnonzero(np.isin(pairs.strike, pairs.nearest(6).strike)))]


def european(pairs: dict[float, Pairs], rates: dict[float, float], spot: float) -> dict[float, Pairs]:
    """The pairs less their premiums, at each strike's own vol and each expiry's own parity forward."""
    sizes = [len(expiry.strike) for expiry in pairs.values()]
    maturity, rate = np.repeat(list(pairs), sizes), np.repeat([rates[time] for time in pairs], sizes)
    strike = np.concatenate([expiry.strike for expiry in pairs.values()])
    net = pairs
    for _ in range(3):
        forwards = [parity.forward(expiry, np.exp(-rates[time] * time), 4) for time, expiry in net.items()]
        forward = np.repeat(np.maximum(forwards, 1e-6 * spot), sizes)
        is_call = strike >= forward
        price = np.where(is_call, *np.concatenate([(expiry.call, expiry.put) for expiry in net.values()], axis=1))
        vol = np.nan_to_num(black_vol(price, forward, strike, maturity, np.exp(-rate * maturity), is_call), nan=0.2)
        carry = np.clip(np.log(forward / spot) / maturity, rate - 0.5, rate + 0.02)
        premiums = np.split(tree_premium(forward, strike, maturity, rate, carry, vol), np.cumsum(sizes)[:-1], axis=1)
        net = {
            time: replace(raw, call=raw.call - call, put=raw.put - put, call_premium=call, put_premium=put)
            for (time, raw), (call, put) in zip(pairs.items(), premiums, strict=True)
        }
    return net


def rough_spot(pairs: dict[float, Pairs], stated: float | None, carry: float = 0.0) -> float:
    forwards = np.array([parity.forward(expiry, 1.0, 4) for expiry in pairs.values()])
    return reconcile(np.array(list(pairs)), np.abs(forwards), carry, stated, False, [])


class FlatRate(NamedTuple):
    """It is not clear if the quotes fit all rates alike, or none."""

    rate: float
    loss: float
    is_clear: bool


def flat_rate(pairs: dict[float, Pairs], spot: float | None, kept: float = 0.0) -> FlatRate:
    """The one rate at which parity holds best: net of premiums at this `spot`, or with none, as the prices are.

    If `spot` is really the first forward, `kept` is the share of the rate that dividends leave as its growth.
    """
    pairs = dict(list(pairs.items())[:: -(len(pairs) // 16 + 1)])

    def loss(rate: float) -> float:
        total = 0.0
        today = spot and spot * np.exp(-kept * rate * min(pairs))
        for time, net in (european(pairs, dict.fromkeys(pairs, rate), today) if today else pairs).items():
            discount = np.exp(-rate * time)
            misses = (net.gap - discount * (parity.forward(net, discount, 100) - net.strike)) / net.noise
            total += float(np.sum(np.log1p(4 * misses**2)))
        return total

    losses = np.array([loss(rate) for rate in _RATES])
    best = int(np.argmin(losses))
    if np.ptp(losses[_RATES <= 0.1]) < 2 or best == len(_RATES) - 1:
        return FlatRate(float(_RATES[best]), float(losses[best]), False)
    bounds = _RATES[max(best - 1, 0)], _RATES[best + 1]
    found = minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 1e-4})
    return FlatRate(float(found.x), float(found.fun), True)


def rate_and_carry(pairs: dict[float, Pairs]) -> tuple[FlatRate, float]:
    """For one expiry and no spot. Dividends move the premium from the puts to the calls, which shows their size.

    Where it does not show, there are taken to be none.
    """
    forward = rough_spot(pairs, None)
    fits = {kept: flat_rate(pairs, forward, kept) for kept in (1.0, 0.9, 0.75, 0.5, 0.25, 0.0)}
    kept = min(fits, key=lambda kept: fits[kept].loss + _DIVIDEND_DOUBT * (kept < 1))
    return fits[kept], kept * fits[kept].rate * fits[kept].is_clear
