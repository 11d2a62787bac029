"""What an option is worth beyond the European that a fit sees, for every quote, from a few solves at each maturity."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Array
from numpy.typing import NDArray

import fstjax as fst
from fstjax._jax.compiling import compiled
from fstjax._jax.threads import side_by_side
from fstjax.engine.accuracy import Accuracy
from fstjax.market import DATE_TOLERANCE

from ...quotes import Surface
from ...quotes.black import Floats, intrinsic
from ..padding import padded_count
from ..prices import time_values_of
from ..stand_ins import stand_ins

_STRIP = 128
_PIECES = 6
_FARTHEST_NODE = 2.5  # as a ratio to the spot
_NODES = np.array([0.067, 0.5, 0.933])  # Chebyshev's

_Priced = tuple[Floats, NDArray[np.bool_]]
"""Prices, and whether each is sure."""


def _padded(curve: Any) -> fst.Curve:
    """The same curve with more knots past its last, so that another chain runs the same compiled program."""
    times, rates = np.asarray(curve.times), np.asarray(curve.zero_rates)
    later = np.append(times, times[-1] + np.arange(1, padded_count(len(times)) - len(times) + 1))
    return fst.Curve(later, np.pad(rates, (0, len(later) - len(times)), "edge"))


def _market_of(surface: Surface) -> fst.Market:
    market = surface.market
    return dataclasses.replace(market, rate=_padded(market.rate), dividend_yield=_padded(market.dividend_yield))


@compiled
def _forward_line(market: fst.Market, time: Array) -> tuple[Array, Array, Array]:
    """(a, b, discount), where the forward is a times the spot, less b."""
    at_one, at_two = dataclasses.replace(market, spot=np.array([1.0, 2.0])).forward(time)
    return at_two - at_one, at_two - 2 * at_one, market.discount(time)


class Strips:
    """A `Premium`: what early exercise and cash dividends add to a `surface`'s prices under a `model`.

    A price is in doubt if it may be off by more than both its bound and the `tolerance`, a share of the spot.
    """

    def __init__(
        self,
        model: fst.Model,
        surface: Surface,
        accuracy: Accuracy,
        tolerance: float,
        progress: Callable[[int, int], None],
    ) -> None:
        self._model, self._models, self._accuracy, self._tolerance = (
            model,
            stand_ins(model, _PIECES),
            accuracy,
            tolerance,
        )
        self._paying, self._plain = _market_of(surface), _market_of(dataclasses.replace(surface, dividends=()))
        self._is_american = surface.style == "american" and not surface.from_vols
        self._first_dividend = surface.dividends[0][0] - DATE_TOLERANCE if surface.dividends else np.inf
        self._spot, self._progress, self._doubtful = surface.spot, progress, set[tuple[float, float, bool]]()

    def is_sure_of(self, quotes: pd.DataFrame) -> bool:
        """Whether no price behind these quotes' premiums was in doubt."""
        return self._doubtful.isdisjoint(
            zip(quotes["maturity"], quotes["strike"], quotes["is_call"] & self._is_american, strict=True)
        )

    def __call__(self, maturity: Floats, strike: Floats, is_call: NDArray[np.bool_]) -> Floats:
        result, is_call = np.zeros(len(strike)), is_call & self._is_american  # a European call gains what its put does
        times = np.unique(maturity if self._is_american else maturity[maturity >= self._first_dividend])

        def fill(call: bool) -> None:
            for done, time in enumerate(times):
                rows = np.flatnonzero((maturity == time) & (is_call == call))
                for start in range(0, len(rows), _STRIP):
                    part = rows[start : start + _STRIP]
                    strikes = np.resize(strike[part], _STRIP)
                    excess, sure = self._excess(fst.Call if call else fst.Put, strikes, time)
                    result[part] = excess[: len(part)]
                    self._doubtful.update((time, own, call) for own in strikes[~sure])
                if not call:
                    self._progress(done + 1, len(times) + 1)

        with side_by_side(fill, (False, True), 2) as waits:  # calls and puts are two programs
            for wait in waits:
                wait()
        return result

    def _price(self, payoff: fst.Call | fst.Put, time: float, model: fst.Model, market: fst.Market) -> _Priced:
        option = (fst.American if self._is_american else fst.European)(payoff, time)
        found = fst.estimate(option, model, market, accuracy=self._accuracy)
        close = np.asarray(found.error) <= self._tolerance * np.asarray(market.spot)
        return np.asarray(found.price), np.asarray(found.within_bound) | close

    def _excess(self, kind: type[fst.Call | fst.Put], strikes: Floats, time: float) -> _Priced:
        model = self._models(time)
        growth, _, discount = np.array(_forward_line(self._plain, np.asarray(time)))
        values = time_values_of(self._model, np.full(len(strikes), time), strikes / (forward := growth * self._spot))
        european = discount * (forward * values + intrinsic(forward, strikes, kind is fst.Call))
        if self._paying.dividends:
            whole, sure = self._with_cash(kind, strikes, time, model)
            return whole - european, sure
        whole, sure = self._price(kind(strikes), time, model, self._plain)
        return np.maximum(whole - european, 0), sure

    def _with_cash(self, kind: type[fst.Call | fst.Put], strikes: Floats, time: float, model: fst.Model) -> _Priced:
        """A price over its strike depends on forward / strike and on dividend / strike. A solve serves all of the one.

        It changes little with the other, so three solves are interpolated in that.
        """
        ends = np.clip(self._spot / np.array([strikes.max(), strikes.min()]), 1 / _FARTHEST_NODE, _FARTHEST_NODE)
        single = time < self._first_dividend or ends[0] == ends[1]
        nodes = ends.mean(keepdims=True) if single else ends[0] + _NODES * np.ptp(ends)
        growth, paid, _ = np.array(_forward_line(self._paying, np.asarray(time)))
        rows, sure = [], np.ones(len(strikes), bool)
        for strike in self._spot / nodes:
            spots = ((growth * self._spot - paid) * strike / strikes + paid) / growth
            prices, own = self._price(kind(strike), time, model, dataclasses.replace(self._paying, spot=spots))
            rows.append(prices / strike)
            sure &= own
        weights = np.vander((self._spot / strikes).clip(*ends), len(nodes)) @ np.linalg.inv(np.vander(nodes))
        return strikes * (weights.T * rows).sum(0), sure
