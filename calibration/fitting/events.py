"""Dated jumps in a fit: where they start, and what the quotes say of them."""

import dataclasses
import datetime
import numbers
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import fstjax as fst
from fstjax.io.clock import YEAR, Clock
from fstjax.io.errors import shown
from fstjax.io.times import Times
from fstjax.market import DATE_TOLERANCE

from ..quotes import Surface
from ..quotes.black import Floats

EXTRA_MOVE = "The quotes hold an extra move"
"""How the sentence of `likely_event` begins."""

_LEAST_START = 0.01  # of an event's deviation
_TIMES_USUAL = 1.4  # a span stands out if its variance rate is so many times its neighbours',
_LEAST_MOVE = 0.02  # its excess has this deviation,
_LEAST_SHARE = 0.08  # and that is this share of all the variance to its end, which noise in a vol seldom is
_LONGEST_SPAN = 0.1  # years. Over longer ones, that is the usual noise of a term structure
_SAME_DAY = 0.5 / 365


def as_fitted(model: Any) -> Any:
    """The model that was fitted. Its local volatility has the same law at every expiry."""
    return model.model if isinstance(model, fst.LocalVolatility) else model


def without_events(model: Any) -> tuple[Any, tuple[fst.DatedJump, ...]]:
    """A fitted model's other factors, and its dated jumps."""
    model = as_fitted(model)
    factors = model.models if isinstance(model, fst.Sum) else []
    jumps = tuple(factor for factor in factors if isinstance(factor, fst.DatedJump))
    others = [factor for factor in factors if not isinstance(factor, fst.DatedJump)]
    return (model, ()) if not (jumps and others) else (others[0] if len(others) == 1 else fst.Sum(others), jumps)


def with_events(model: fst.Model, jumps: Sequence[fst.DatedJump]) -> fst.Model:
    return fst.Sum([*(model.models if isinstance(model, fst.Sum) else [model]), *jumps]) if jumps else model


def excess_variances(quotes: pd.DataFrame) -> tuple[Floats, Floats, Floats]:
    """For the span up to each expiry: its end, its variance at the money, and that at its neighbours' higher rate."""
    maturity, strike, forward, vol = (quotes[name].to_numpy() for name in ("maturity", "strike", "forward", "vol"))
    times, first = np.unique(maturity, return_index=True)
    vols = np.array([np.interp(1, *smile) for smile in np.split(np.stack([strike / forward, vol]), first[1:], axis=1)])
    spans, variances = np.diff(times, prepend=0), np.diff(vols**2 * times, prepend=0)
    rates = np.pad(variances / spans, 1)
    return times, variances, spans * np.maximum(rates[:-2], rates[2:])


def starting_jumps(
    events: Any, earlier: Sequence[fst.DatedJump], elapsed: float, surface: Surface
) -> tuple[fst.DatedJump, ...]:
    """One for each of `events` or, if that is None, those of an `earlier` model that are still ahead.

    That model is `elapsed` years old. A new jump starts with the variance that stands out in its span.
    """
    if events is None and not earlier:
        return ()
    ends, variances, usual = excess_variances(surface.quotes)
    ahead = {time: jump for jump in earlier if (time := float(jump.time) - elapsed) > DATE_TOLERANCE}
    times = [time for time in ahead if time <= ends[-1] + _SAME_DAY]
    # Rounding must not move an event past the expiry that it fell on.
    times = [min(time, next((end for end in ends if abs(end - time) < _SAME_DAY / 6), time)) for time in times]
    times = sorted(times if events is None else _times_of(events, surface.clock))
    spans = np.searchsorted(ends + DATE_TOLERANCE, times)
    if len(ends) in spans:
        raise ValueError(
            f"An event (--event) at {times[-1]:.4g} years is after the last expiry, at {ends[-1]:.4g}, so no quote "
            "sees it. Leave it out."
        )
    if (shared := np.flatnonzero(np.diff(spans) == 0)).size:
        raise ValueError(
            f"No expiry lies between the events (--event) at {times[shared[0]]:.4g} and {times[shared[0] + 1]:.4g} "
            "years, so the quotes cannot tell them apart. Keep one."
        )

    def start(time: float, span: int) -> fst.DatedJump:
        if same := [jump for own, jump in ahead.items() if abs(own - time) <= _SAME_DAY]:
            return dataclasses.replace(same[0], time=time)
        size = np.sqrt(np.clip(variances[span] - usual[span], _LEAST_START**2, max(0.8 * variances[span], 1e-6)) / 2)
        return fst.DatedJump(time, [0.5, 0.5], [size, -size], [size, size])

    return tuple(map(start, times, spans))


def _times_of(events: Any, clock: Clock | None) -> list[float]:
    """A bare date is seen by every expiry on it."""
    times = []
    for event in events if isinstance(events, Iterable) and not isinstance(events, str) else [events]:
        try:
            is_years = isinstance(event, numbers.Real) and not isinstance(event, numbers.Integral)
            times.append(float(event) if is_years else Times(clock).years(str(event).strip(), earliest=True))
        except ValueError as error:
            raise ValueError(f"The event (--event) {shown(event)} {error}.") from None
        if not times[-1] > DATE_TOLERANCE:
            raise ValueError(f"The event (--event) {shown(event)} is not after the time of the quotes. Leave it out.")
    return times


def day_of(time: float, clock: Clock | None) -> datetime.date | None:
    """The date on which so many years end."""
    if clock is None:
        return None
    late = YEAR * time - (clock.close if clock.zone is None else datetime.timedelta())
    return (clock.now + late + datetime.timedelta(minutes=1)).date()


def when(time: float, clock: Clock | None) -> str:
    return str(day_of(time, clock) or f"{time:.4g} years")


def table_of_events(model: fst.Model, clock: Clock | None) -> pd.DataFrame | None:
    """What `Fit.events` gives."""
    rows = [
        {"time": (time := float(jump.time)), "date": day_of(time, clock), "implied_move": float(jump.implied_move)}
        for jump in without_events(model)[1]
    ]
    return pd.DataFrame(rows) if rows else None


def likely_event(quotes: pd.DataFrame, model: fst.Model, clock: Clock | None) -> str | None:
    """A sentence, if any spans between expiries hold far more variance than their neighbours, and no fitted event."""
    ends, variances, usual = excess_variances(quotes)
    least = np.maximum(_LEAST_MOVE**2, _LEAST_SHARE * np.cumsum(variances))
    stands_out = (variances > _TIMES_USUAL * usual) & (usual > 0) & (variances - usual > least)
    fitted = np.searchsorted(ends + DATE_TOLERANCE, [float(jump.time) for jump in without_events(model)[1]])
    spans = np.setdiff1d(np.flatnonzero(stands_out & (np.diff(ends, prepend=0) <= _LONGEST_SPAN)), fitted)[:3]
    moves = [
        f"of about {np.sqrt(variances[span] - usual[span]):.1%} "
        + (f"between the expiries of {when(ends[span - 1], clock)} and" if span else "before the expiry of")
        + f" {when(ends[span], clock)}"
        for span in spans
    ]
    if not moves:
        return None
    return (
        f"{EXTRA_MOVE} {', and one '.join(moves)}, as earnings or another event would give. This fit spreads that over "
        "time. Give the date (--event) to place it."
    )


def unsettled(jumps: Sequence[fst.DatedJump], surface: Surface) -> list[str]:
    """What to tell the user of where these events fall."""
    ends, sentences = surface.expiries["maturity"].to_numpy(), []
    for time in (float(jump.time) for jump in jumps):
        first = ends[np.searchsorted(ends[:-1] + DATE_TOLERANCE, time)]
        if day_of(first, surface.clock) == (day := day_of(time, surface.clock)) and day is not None:
            sentences.append(
                f"The options that expire on {day} were taken to see that day's event. If it comes after the close, "
                "as earnings often do, give the next day."
            )
    if jumps and len(ends) == 1:
        sentences.append("With one expiry, only the smile's shape tells the event's move from that of other days.")
    return sentences
