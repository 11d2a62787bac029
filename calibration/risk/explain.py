"""The change in each trade's value between two fits, in parts. Each part is a full repricing."""

import dataclasses
import math
import numbers
from collections.abc import Callable, Sequence

import numpy as np

import fstjax as fst
from fstjax.engine.accuracy import Accuracy
from fstjax.trades.ageing import aged, rolled, with_knots
from fstjax.trades.revaluation import Revaluation, Scenario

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


def explained(
    options: Sequence[fst.Contract],
    prices: Floats,
    fits: tuple[Fit, Fit],
    years: float,
    accuracy: Accuracy,
    advance: Callable[[int], None],
) -> tuple[dict[str, Floats], dict[int, str]]:
    """For one of each contract, the `PARTS`; and what is in doubt.

    Time passes first. The spot, the curves and the model then each move alone, and the remainder is their cross terms.
    """
    first, second = alike(*fits)
    spots = [float(first.spot), float(second.spot)]
    waited = Scenario(rolled(fits[0].model, years), rolled(first, years)).at(spots)
    after = Scenario(fits[1].model, dataclasses.replace(second, spot=first.spot)).at(spots)
    trades = Revaluation([aged(option, years, spots[0]) for option in options], waited, accuracy, advance)
    legs = waited, waited._replace(market=after.market), waited._replace(model=after.model), after
    valued = [trades.solve(scenario) for scenario in legs]
    time, rates, vols, end = (each.prices for each in valued)
    parts = {"time": time[:, 0] - prices, "spot": time[:, 1] - time[:, 0]}
    parts |= {"rates": rates[:, 0] - time[:, 0], "vols": vols[:, 0] - time[:, 0]}
    change = end[:, 1] - prices
    unsure = np.flatnonzero(~np.all([each.errors <= each.allowed for each in valued], (0, 2)))
    doubts = dict.fromkeys(unsure.tolist(), "A price behind its change in value may miss its bound.")
    return parts | {"remainder": change - sum(parts.values()), "change": change}, doubts | trades.refusals
