"""The change in each trade's value as time passes, or between two fits, in parts. Each part is a full repricing."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import numpy as np

import fstjax as fst
from fstjax.engine.accuracy import Accuracy
from fstjax.market import DATE_TOLERANCE
from fstjax.trades.ageing import fixing_times
from fstjax.trades.revaluation import Revaluation, Scenario
from fstjax.trades.rolling import rolled

from ..fit import Fit
from ..quotes.black import Floats


def years_between(fit: Fit, later: Fit | None, elapsed: float | None) -> float | None:
    """None if the book is not to be aged."""
    if elapsed is not None:
        if not (isinstance(elapsed, numbers.Real) and math.isfinite(elapsed) and elapsed >= 0):
            raise ValueError(f"elapsed (--elapsed) must be a number of years >= 0, got {elapsed!r}.")
        return float(elapsed)
    if later is None:
        return None
    if fit.clock is None or later.clock is None:
        raise ValueError("A fit has no date, so the time between them is unknown. Give elapsed (--elapsed) in years.")
    if (years := fit.clock.until(later.clock)) < 0:
        raise ValueError(
            f"The later fit, of {later.clock.today}, comes before the first, of {fit.clock.today}. Swap them."
        )
    return years


class Explained(NamedTuple):
    parts: dict[str, Floats]
    """By name, for one of each contract. All are NaN where one cannot be had."""
    doubts: dict[int, str]
    guessed: list[int]
    """The contracts with a date between the fits, whose spot is not known."""


def _lived(option: fst.Contract, years: float, spots: Floats) -> tuple[list[fst.Aged], bool]:
    """If the spot stays, and if it moves; and whether a date falls between the fits.

    Such a date takes the spot of the nearer fit, except that an expiry takes the second.
    """
    dates = fixing_times(option, spots[0].size)
    between = dates[(dates > DATE_TOLERANCE) & (dates < years - DATE_TOLERANCE)]
    times = np.array([0.0, *between, years] if years > DATE_TOLERANCE else [])
    second = (times >= years / 2) | ((times >= dates[-1]) & (times > 0))
    return [fst.age(option, times, spots[moves * second], years=years) for moves in (0, 1)], bool(between.size)


def explained(
    options: Sequence[fst.Contract],
    prices: Floats,
    first: Scenario,
    second: Scenario | None,
    years: float,
    accuracy: Accuracy,
    advance: Callable[[int], None],
) -> Explained:
    """Time passes first. The spot, the curves and the model then each move alone, and the rest is their cross terms.

    What a contract pays on the way counts in its value. With no `second` fit, only time passes.
    """
    spots = np.array([each.market.spot for each in (first, second or first)])
    waited = Scenario(rolled(first.model, years), rolled(first.market, years))

    # A contract that the spot's move leaves in another state is priced a second time, after the others.
    count, reasons, guessed = len(options), dict[int, str](), list[int]()
    left, paid, moved = list(options), np.full((2, count), np.nan), np.arange(count)
    for k, option in enumerate(options):
        try:
            (still, other), guesses = _lived(option, years, spots)
        except ValueError as error:
            reasons[k] = str(error)
            continue
        left[k], paid[:, k] = still.contract, (still.paid, other.paid)
        guessed += [k] * guesses
        if not eqx.tree_equal(still.contract, other.contract):
            moved[k] = len(left)
            left.append(other.contract)

    trades = Revaluation(left, waited, accuracy, advance)
    both = spots / spots[0]
    valued = [trades.solve(waited, both if second else both[:1])]
    time = valued[0].prices[:count, 0] + paid[0]
    parts = {"time": time - prices, "change": time - prices}
    if second is not None:
        after = Scenario(second.model, dataclasses.replace(second.market, spot=first.market.spot))
        valued += [trades.solve(waited._replace(**{name: getattr(after, name)})) for name in ("market", "model")]
        valued += [trades.solve(after, both[1:])]
        rates, vols = (each.prices[:count, 0] + paid[0] for each in valued[1:3])
        spot, end = (each.prices[moved, -1] + paid[1] for each in (valued[0], valued[3]))
        parts = {"time": time - prices, "spot": spot - time, "rates": rates - time, "vols": vols - time}
        parts |= {"remainder": end - prices - sum(parts.values()), "change": end - prices}

    sure = np.all([(each.errors <= each.allowed)[..., 0].all(1) for each in valued], 0)
    unsure, known = np.flatnonzero(~(sure[:count] & sure[moved])).tolist(), np.isfinite([*parts.values()]).all(0)
    doubts = dict.fromkeys(unsure, "A price behind its change in value may miss its bound.")
    for k in np.flatnonzero(~known).tolist():
        reason = reasons.get(k) or trades.refusals.get(k) or trades.refusals.get(moved[k], "A price is not finite.")
        doubts[k] = f"Its change in value is not known. {reason}"
    return Explained({name: np.where(known, own, np.nan) for name, own in parts.items()}, doubts, guessed)
