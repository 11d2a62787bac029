"""Each trade's Greeks, from its price in nearby scenarios on one grid.

Autodiff would compile every kind of trade again, at several times the cost of its price. Differences need no new
program, but a grid that changes by a node inside a step would spoil them. So each trade's are checked against one more
scenario, and a trade that fails takes autodiff.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

import fstjax as fst
from fstjax._jax.threads import collected
from fstjax.sensitivities import shifted_rate
from fstjax.trades.revaluation import Revaluation, Scenario, Valued

from ..fit import CalibrationWarning, Fit
from ..quotes.black import Floats
from ..refits import POINT

_MOST_DIRECTIONS = 16  # with more, one reverse pass costs less
_SPOT_STEP = 2.5e-4
_SPOTS = 1 + _SPOT_STEP * np.array([0, -1, 1, -2, 2])
_STEP = 1e-5  # of a parameter's size, and in the rate
_SHORT_STEP = 1e-6  # in years, and in a vol
_LEAST_SIZE = 0.01
_AGREEMENT, _ROUNDING = 1e-3, 2e-11


class Found(NamedTuple):
    valued: Valued
    greeks: dict[str, Floats]
    """Of one contract, for each trade."""
    gradients: Floats | None
    """[trades, values]: in the fit's values, as far as the quotes move them. None if they are too many."""
    doubts: dict[int, str]


class Differences:
    def __init__(self, fit: Fit, market: fst.Market) -> None:
        self._fit, self._refits, self._spot = fit, fit._refits, float(market.spot)
        self.today = Scenario(fit.model, market).at(self._spot * _SPOTS)
        values = self._refits.solution.values
        self._duals: Floats | None = None
        self._moves = _SHORT_STEP * self._refits.slope[None]
        if len(values) <= _MOST_DIRECTIONS:
            sizes = np.maximum(np.abs(values), _LEAST_SIZE)
            _, strengths, directions = np.linalg.svd(fit._risk(np.diag(1 / sizes)), full_matrices=False)
            directions = directions[strengths > 1e-10 * strengths.max()]
            self._moves, self._duals = _STEP * directions * sizes, directions / sizes / _STEP

    @property
    def has_gradients(self) -> bool:
        return self._duals is not None

    @property
    def passes(self) -> int:
        return len(self._moves) + 6

    def _nudged(self, shares: Floats) -> Scenario:
        """By these shares of a step in time, in the rate, and along each of the moves."""
        solution, market = self._refits.solution, self.today.market
        rate = shifted_rate(market.rate, shares[1] * _STEP)
        model = solution.build(solution.values + shares[2:] @ self._moves)
        nudged = Scenario(model, dataclasses.replace(market, rate=rate), shares[0] * _SHORT_STEP)
        return nudged.at(market.spot)

    def of(self, trades: Revaluation) -> Found:
        valued = trades.solve(self.today)
        price, count = valued.prices[:, 0], len(self._moves) + 2
        *changes, halfway = (
            trades.again(valued, self._nudged(shares))[:, 0] - price for shares in (*np.eye(count), np.full(count, 0.5))
        )
        down, up = (
            trades.again(valued, self.today._replace(model=self._refits.parallel(shift).model))
            for shift in (-POINT, POINT)
        )
        delta, gamma, rough_gamma = self.in_spot(valued.prices)
        moved = np.transpose(changes[2:]).reshape(len(price), -1)
        gradients = None if self._duals is None else moved @ self._duals
        greeks = {
            "delta": delta,
            "gamma": gamma,
            "theta": changes[0] / _SHORT_STEP,
            "rho": changes[1] / _STEP,
            "vega": moved[:, 0] / _SHORT_STEP if gradients is None else gradients @ self._refits.slope,
            "vanna": (self.in_spot(up)[0] - self.in_spot(down)[0]) / (2 * POINT),
            "volga": (up[:, 0] + down[:, 0] - 2 * price) / POINT**2,
        }
        size = np.maximum(np.abs(price), self._spot)
        straight = np.abs(halfway - sum(changes) / 2) <= _AGREEMENT * np.abs(changes).sum(0) + _ROUNDING * size
        smooth = np.abs(gamma - rough_gamma) <= 0.05 * np.abs(gamma) + 0.05 * size / self._spot**2
        found = Found(valued, greeks, gradients, {})
        sound = straight & smooth & np.isfinite(list(greeks.values())).all(0)
        for trade in np.flatnonzero(np.isfinite(price) & ~sound):
            self._by_autodiff(trades, int(trade), found)
        return found

    def in_spot(self, prices: Floats) -> tuple[Floats, Floats, Floats]:
        """Delta and gamma to fourth order, and gamma to second."""
        (centre, down, up, far_down, far_up), step = prices[:, : len(_SPOTS)].T, _SPOT_STEP * self._spot
        near, far = (up + down - 2 * centre) / step**2, (far_up + far_down - 2 * centre) / (2 * step) ** 2
        return (8 * (up - down) - (far_up - far_down)) / (12 * step), (4 * near - far) / 3, far

    def _by_autodiff(self, trades: Revaluation, trade: int, found: Found) -> None:
        with collected(fst.AccuracyWarning) as doubts, collected(CalibrationWarning):
            exact = self._fit.greeks(trades.options[trade], accuracy=trades.accuracy, parameters=self.has_gradients)
        for name, column in found.greeks.items():
            column[trade] = getattr(exact, name)
        if found.gradients is not None:
            found.gradients[trade] = self._refits.in_values(exact.model)
        if doubts:
            found.doubts[trade] = doubts[0]
