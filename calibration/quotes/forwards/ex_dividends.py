"""Large cash dividends that the user has not given, found from American quotes.

Calls in the money are exercised just before such a dividend, so they are worth far more than a yield allows, and parity
then reads a forward that is too high. Wherever the forwards fall sharply between two expiries, one dividend is fitted.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from ..black import Floats
from ..conventions.chain import QuoteChain, Schedule
from ..errors import DIVIDENDS, WARNING, flag
from ..settings import ReadSettings
from . import american, parity
from .known import known_market
from .parity import Pairs

# A fall is sharp if it is over this share of the forward, and over this yield for the time that it takes.
_LEAST_FALL, _LEAST_YIELD = 0.006, 0.03
_MOST_FITS = 6
_SOON = 0.05  # Years: a first expiry that is nearer is too short for the shape of its parity to tell.
_MISFIT = 0.25  # Half-spreads: sound pairs are nearer to parity than this.
# How much lower, in all and as a share, one loss must be than another to be believed.
_MARGIN, _SHARE = 2.0, 0.7
_HARMLESS = 0.003  # A forward that is in doubt by less than this share is not worth a warning.


class _Fall(NamedTuple):
    """From the forward or spot `level` at the time `start` to the expiry at `end`. The rest are NaN unless stated."""

    start: float
    level: float
    end: float
    forward: float
    amount: float
    rate: float


def implied_schedule(quotes: pd.DataFrame, chain: QuoteChain, settings: ReadSettings, notes: list[str]) -> Schedule:
    """The dividends that the American `quotes` or the file's banners show clearly. Smaller ones remain a yield."""
    pairs = {time: american.thinned(own) for time, own in parity.pair_up(quotes).items() if not own.is_thin}
    if not pairs or (chain.style is None and _is_european(pairs)):
        return ()
    known = known_market(chain, settings)
    rows = np.isin(known.times, list(pairs))
    times, stated = np.append(0.0, known.times[rows]), known.forwards[rows]
    rough = [parity.forward(own, 1.0, 4) for own in pairs.values()]
    levels = np.append(known.spot or np.nan, np.where(np.isnan(stated), rough, stated))
    if (levels <= 0).any():
        return ()
    spans = np.diff(times)
    carries = np.diff(np.log(levels)) / spans
    rates = np.full(len(spans), np.nan) if known.rates is None else known.rates[rows]
    usual = np.where(np.isnan(rates), carries[(carries < 0.1) & (spans > 0.05)].max(initial=0.02), rates)
    paid = quotes.groupby("maturity")["cash_dividends"].median()[times[1:]].to_numpy(dtype=float)
    amounts = np.diff(np.nan_to_num(paid), prepend=0.0) if np.isfinite(paid).any() else paid

    found: Schedule = ()
    spot, fits = known.spot or levels[1] * np.exp(-usual[0] * spans[0]), 0
    for i, span in enumerate(spans):
        share = (
            usual[i] * span - np.log(levels[i + 1] / levels[i]) if np.isnan(amounts[i]) else amounts[i] / levels[i + 1]
        )
        if np.isnan(share) and span > _SOON and _misfit(pairs[times[1]], span, spot, rates[0]) > _MISFIT:
            share = 0.02  # With no spot to fall from, only the shape of parity can show a dividend.
        if fits == _MOST_FITS or not max(_LEAST_FALL, _LEAST_YIELD * span) < share < 0.5:
            continue
        near = {time: pairs[time] for time in times[max(i - 1, 1) : i + 3]}
        fall = _Fall(times[i], levels[i], times[i + 1], stated[i], amounts[i], rates[i])
        new, fits = _dividend(near, fall, (share * levels[i + 1], usual[i]), spot, found, notes), fits + 1
        if new:  # The later forwards were too high as well.
            found += new
            net = _netted(pairs, usual[i], spot, found)[1]
            levels[1:] = np.where(np.isnan(stated), list(net.values()), stated)
    if found:
        each = " and ".join(f"{amount:.3g} in about {365 * time:.0f} days" for time, amount in found)
        rests_on_shape = np.isnan(levels[0]) and np.isnan(amounts[0]) and found[0][0] <= times[1]
        notes.append(
            f"{WARNING * bool(rests_on_shape)}The quotes show a cash dividend of {each}, before which calls are "
            f"exercised; pass {DIVIDENDS} to set it, or {flag('dividend_yield')} if there is none."
        )
    return found


def _is_european(pairs: dict[float, Pairs]) -> bool:
    rate = american.flat_rate(pairs, None).rate
    return bool(rate > -0.008 and np.median(np.abs(american.misses(pairs, rate))) < _MISFIT)


def _misfit(pairs: Pairs, maturity: float, spot: float, rate: float) -> float:
    """How far the typical pair of one expiry is from parity, in half-spreads, if the share pays only a yield."""
    rate = american.flat_rate({maturity: pairs}, spot).rate if np.isnan(rate) else rate
    return float(np.median(np.abs(_netted({maturity: pairs}, rate, spot, ())[0])))


def _netted(
    pairs: dict[float, Pairs], rate: float, spot: float, schedule: Schedule
) -> tuple[Floats, dict[float, float]]:
    """Net of early exercise under this schedule: each pair's miss of parity, and each maturity's forward."""
    net = american.european(pairs, dict.fromkeys(pairs, rate), spot, schedule)
    forwards = {time: parity.forward(own, np.exp(-rate * time), 100) for time, own in net.items()}
    return american.misses(net, rate), forwards


def _dividend(
    pairs: dict[float, Pairs], fall: _Fall, guess: tuple[float, float], spot: float, earlier: Schedule, notes: list[str]
) -> Schedule:
    """The one dividend within the `fall`, or none if a yield fits the `pairs` of the expiries around it as well.

    `guess` has an amount and a rate from which to start.
    """
    span, size = fall.end - fall.start, guess[0]

    def terms(x: Floats) -> tuple[float, float, float]:
        """The rate, the time and the amount, from unknowns that are all of order one."""
        rate = 0.1 * (x[0] - 1) if np.isnan(fall.rate) else fall.rate
        return (
            float(rate),
            float(fall.start + x[1] * span),
            float(x[2] * size if np.isnan(fall.amount) else fall.amount),
        )

    def with_cash(x: Floats) -> Floats:
        rate, time, amount = terms(x)
        misses, forwards = _netted(pairs, rate, spot, (*earlier, (time, amount)))
        before, after = forwards.get(fall.start, fall.level), forwards[fall.end]
        # The dividend accounts for the fall, but for a borrowing fee, and the forward is the stated one.
        unpaid = before * np.exp(rate * span) - amount * np.exp(rate * (fall.end - time)) - after
        ties = np.array([unpaid / (0.001 + 0.01 * span), (fall.forward - after) / 0.001]) / after
        # No forward grows faster than the rate, which the pairs alone give only roughly.
        times, levels = np.array(list(forwards.items())).T
        excess = np.maximum(np.diff(np.log(np.abs(levels)) - rate * times), 0) / (0.0003 + 0.003 * np.diff(times))
        return np.concatenate([misses, np.nan_to_num(ties), excess, 0.01 * (x - first)])

    # The calls hide about a third of the fall. An early and a late ex-date can each fit better than those between.
    first = np.array([1 + 10 * np.clip(guess[1], 0.0, 0.2), 0.5, 1.5])
    bounds = [0.9, 0.01, 0.2], [3.5, 1.0, min(5.0, 0.6 * spot / size)]
    starts = (np.clip(first * [1, 2 * share, 1], *bounds) for share in (0.2, 0.8))
    descend = partial(least_squares, with_cash, bounds=bounds, loss="soft_l1", diff_step=[0.01, 0.06, 0.01], xtol=1e-3)
    best = descend(min((descend(start, max_nfev=4) for start in starts), key=lambda fit: fit.cost).x, max_nfev=10).x
    rate, time, amount = terms(best)
    if not np.isnan(fall.amount):
        return ((time, amount),)
    if amount < _LEAST_FALL * spot:
        return ()

    (cash, paying), (plain, yielding) = (
        _netted(pairs, rate, spot, (*earlier, (time, amount))),
        _rival(pairs, fall, spot, earlier),
    )
    gap = max(abs(yielding[each] / paying[each] - 1) for each in pairs)
    with_it, without = american.loss(cash), american.loss(plain)
    # With no fall to bear it out, a dividend must do much more: an early one is only another spot.
    is_blind = np.isnan(fall.level)
    if gap < (2 * _HARMLESS if is_blind else _HARMLESS / 2) or without < min(with_it - _MARGIN, _SHARE * with_it):
        return ()
    if with_it < min(without - _MARGIN, _SHARE ** (3 if is_blind else 1) * without):
        return ((time, amount),)
    if gap > _HARMLESS:
        notes.append(
            f"{WARNING}The quotes hint at a cash dividend before the expiry in {365 * fall.end:.0f} days. If there is "
            f"one, a forward is about {gap:.1%} off: pass {DIVIDENDS}."
        )
    return ()


def _rival(pairs: dict[float, Pairs], fall: _Fall, spot: float, earlier: Schedule) -> tuple[Floats, dict[float, float]]:
    """As `_netted`, if the fall is a yield."""
    if len(pairs) == 1 and np.isnan(fall.level) and np.isnan(fall.rate):
        flat, carry = american.rate_and_carry(pairs)
        return _netted(pairs, flat.rate, american.rough_spot(pairs, None, carry), earlier)
    rate = fall.rate if np.isfinite(fall.rate) else american.flat_rate(pairs, spot, dividends=earlier).rate
    return _netted(pairs, rate, spot, earlier)
