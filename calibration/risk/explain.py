"""The change in each trade's value between two fits, in parts. Each part is a full repricing."""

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
from fstjax.trades.rolling import rolled, with_knots

from ..fit import Fit
from ..quotes.black import Floats

PARTS = ("time", "spot", "rates", "vols", "remainder", "change")
PASSES = 4


def years_between(fit: Fit, later: Fit, elapsed: float | None) -> float:
    names = [each.source["underlying"] for each in (fit, later)]
    if all(names) and len({name.upper() for name in names}) > 1:
        raise ValueError(f"The fits are of different underlyings, {names[0]} and {names[1]}. Give two of the same.")
    if elapsed is not None:
        if not (isinstance(elapsed, numbers.Real) and math.isfinite(elapsed) and elapsed >= 0):
            raise ValueError(f"elapsed (--elapsed) must be a number of years >= 0, got {elapsed!r}.")
        return float(elapsed)
    if fit.clock is None or later.clock is None:
        raise ValueError("A fit has no date, so the time between them is unknown. Give elapsed (--elapsed) in years.")
    if (years := fit.clock.until(later.clock)) < 0:
        raise ValueError(
            f"The later fit, of {later.clock.today}, comes before the first, of {fit.clock.today}. Swap them."
        )
    return years


def alike(*fits: Fit) -> list[fst.Market]:
    """Their markets, in one shape."""
    count = max(len(getattr(each.market.rate, "times", ())) for each in fits)
    return [with_knots(each.market, count) for each in fits]


class Explained(NamedTuple):
    parts: dict[str, Floats]
    """The `PARTS`, for one of each contract. All are NaN where one cannot be had."""
    doubts: dict[int, str]
    guessed: list[int]
    """The contracts with a date between the fits, whose spot is not known."""


def _lived(option: fst.Contract, years: float, spots: Sequence[float]) -> tuple[list[fst.Aged], bool]:
    """If the spot stays, and if it moves; and whether a date falls between the fits.

    Such a date takes the spot of the nearer fit, except that an expiry takes the second.
    """
    dates = fixing_times(option)
    between = dates[(dates > DATE_TOLERANCE) & (dates < years - DATE_TOLERANCE)]
    times = np.array([0.0, *between, years] if years > DATE_TOLERANCE else [])
    second = (times >= years / 2) | ((times >= dates[-1]) & (times > 0))
    histories = np.full(len(times), spots[0]), np.where(second, spots[1], spots[0])
    return [fst.age(option, times, history, years=years) for history in histories], bool(between.size)


def explained(
    options: Sequence[fst.Contract],
    prices: Floats,
    fits: tuple[Fit, Fit],
    years: float,
    accuracy: Accuracy,
    advance: Callable[[int], None],
) -> Explained:
    """Time passes first. The spot, the curves and the model then each move alone, and the rest is their cross terms.

    What a contract pays between the fits counts in its value.
    """
    first, second = alike(*fits)
    spots = [float(first.spot), float(second.spot)]
    waited = Scenario(rolled(fits[0].model, years), rolled(first, years)).at(spots)
    after = Scenario(fits[1].model, dataclasses.replace(second, spot=first.spot)).at(spots)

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

    trades = Revaluation(left, waited, accuracy, lambda _: None)
    valued = []
    for scenario in (waited, waited._replace(market=after.market), waited._replace(model=after.model), after):
        valued.append(trades.solve(scenario))
        advance(count)
    time, rates, vols = (each.prices[:count, 0] + paid[0] for each in valued[:3])
    spot, end = (each.prices[moved, 1] + paid[1] for each in (valued[0], valued[3]))
    parts = {"time": time - prices, "spot": spot - time, "rates": rates - time, "vols": vols - time}
    parts |= {"remainder": end - prices - sum(parts.values()), "change": end - prices}

    sure = np.all([each.errors <= each.allowed for each in valued], (0, 2))
    unsure, known = np.flatnonzero(~(sure[:count] & sure[moved])).tolist(), np.isfinite(parts["remainder"])
    doubts = dict.fromkeys(unsure, "A price behind its change in value may miss its bound.")
    for k in np.flatnonzero(~known).tolist():
        reason = reasons.get(k) or trades.refusals.get(k) or trades.refusals.get(moved[k], "A price is not finite.")
        doubts[k] = f"Its change in value is not known. {reason}"
    return Explained({name: np.where(known, own, np.nan) for name, own in parts.items()}, doubts, guessed)
