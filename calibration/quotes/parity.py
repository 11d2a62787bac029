"""Forwards and discount factors from put-call parity: C - P = D (F - K) at each expiry."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.stats import siegelslopes

from .black import Floats

_KNOTS = np.array([0.0, 0.25, 0.5, 1, 1.5, 2, 3, 5, 7, 10, 20, 50])


@dataclass(frozen=True)
class Pairs:
    """The strikes of one expiry that have both a call and a put, with C - P and its uncertainty."""

    strike: Floats
    gap: Floats
    noise: Floats
    straddle: Floats

    def __getitem__(self, rows: np.ndarray) -> "Pairs":
        return Pairs(self.strike[rows], self.gap[rows], self.noise[rows], self.straddle[rows])

    def nearest(self, count: int) -> "Pairs":
        """Those nearest the money, which is placed by a median so that one stale pair cannot move it."""
        centre = np.median((self.strike + self.gap)[np.argsort(np.abs(self.gap))[:5]])
        return self[np.sort(np.argsort(np.abs(self.strike - centre))[:count])]


def pair_up(quotes: pd.DataFrame) -> dict[float, Pairs]:
    """The pairs of each maturity that has any."""
    quotes = quotes.assign(half=((quotes["ask"] - quotes["bid"]) / 2).fillna(0.0))
    calls, puts = (quotes.loc[quotes["is_call"] == side, ["maturity", "strike", "price", "half"]] for side in (1, 0))
    both = calls.merge(puts, on=["maturity", "strike"], suffixes=("_c", "_p")).sort_values("strike")
    pairs = {}
    for _, group in both.groupby("maturity"):
        maturity, strike, call, call_half, put, put_half = group.to_numpy(dtype=float).T
        noise = np.hypot(call_half, put_half)
        # A locked or freakishly tight market must not outvote the rest.
        floor = max(0.3 * np.quantile(noise, 0.25), (1e-7 if noise.any() else 1e-4) * np.median(strike))
        pairs[float(maturity[0])] = Pairs(strike, call - put, np.maximum(noise, floor), call + put)
    return pairs


def _biweight(misses: Floats) -> Floats:
    """Tukey's weights for residuals in half-spreads: none for a pair that is far outside its spread."""
    reach = max(2.0, 6 * float(np.median(np.abs(misses))))
    return np.maximum(1 - (misses / reach) ** 2, 0) ** 2


def forward(pairs: Pairs, discount: float, count: int = 20) -> float:
    """The robust mean of K + (C - P) / D over the pairs nearest the money."""
    near = pairs.nearest(count)
    each = near.strike + near.gap / discount
    order = np.argsort(each)
    mass = np.cumsum(1 / near.noise[order])
    estimate = each[order][np.searchsorted(mass, mass[-1] / 2)]
    for _ in range(5):
        estimate = np.average(each, weights=_biweight((each - estimate) / near.noise) / near.noise**2)
    return float(estimate)


def own_rate(pairs: Pairs, maturity: float) -> tuple[float, float]:
    """The zero rate in one expiry's slope and its standard error, which is infinite if it cannot be told."""
    if len(pairs.strike) < 2:
        return 0.0, np.inf
    near = pairs.nearest(60)
    slope, level = siegelslopes(near.gap, near.strike)
    misses = (pairs.gap - level - slope * pairs.strike) / pairs.noise
    for _ in range(8):
        trust = _biweight(misses)
        weights = trust / pairs.noise**2
        offset = pairs.strike - np.average(pairs.strike, weights=weights)
        leverage = np.sum(weights * offset**2)
        if np.count_nonzero(trust) < 2:
            return 0.0, np.inf
        slope = np.sum(weights * offset * pairs.gap) / leverage
        misses = (pairs.gap - np.average(pairs.gap, weights=weights) - slope * offset) / pairs.noise
    if not 0 < -slope < 2 or abs(np.log(-slope)) > 0.02 + maturity:
        return 0.0, np.inf
    # Few pairs can line up by luck, so they are given a typical scatter; many speak for themselves.
    freedom = max(trust.sum() - 2, 0.0)
    scatter = np.sqrt((np.sum(trust * misses**2) + 0.25 * np.exp(-freedom)) / (freedom + np.exp(-freedom)))
    # Neighbouring mids err together: beyond ten pairs, more of them add little.
    error = scatter * np.sqrt(max(1.0, freedom / 10) / leverage) / (-slope * maturity)
    return float(-np.log(-slope) / maturity), float(max(error, 1e-9))


def pooled_rates(
    maturities: Floats, rates: Floats, errors: Floats, prior: tuple[float, float] = (0.02, 1.0)
) -> tuple[Floats, float]:
    """A smooth zero curve through each expiry's own estimate, and the least standard error along it.

    The curve is piecewise linear, with a penalty on its slopes and bends and Cauchy weights on its data. An expiry
    keeps its own rate only as far as that is good to a few basis points. `prior` is a level and its uncertainty.
    """
    basis = np.stack([np.interp(maturities, _KNOTS, unit) for unit in np.eye(len(_KNOTS))], axis=1)
    steps = np.diff(np.eye(len(_KNOTS)), axis=0) / np.diff(_KNOTS)[:, None]
    slopes = steps * (1 + _KNOTS[:-1, None]) / 0.01
    bends = np.diff(steps, axis=0) * (1 + _KNOTS[1:-1, None]) / 0.004
    penalty = slopes.T @ slopes + bends.T @ bends + np.eye(len(_KNOTS)) / len(_KNOTS) / prior[1] ** 2
    variance = errors**2 + 3e-4**2
    order = np.argsort(rates)
    mass = np.cumsum(variance[order] ** -0.5)
    curve = np.full(len(rates), rates[order][np.searchsorted(mass, mass[-1] / 2)])
    for slack in (*np.geomspace(0.01, 1e-4, 6), 0, 0, 0):
        trust = 1 / (1 + (rates - curve) ** 2 / (9 * variance + slack**2))
        covariance = np.linalg.inv(basis.T @ (basis * (trust / variance)[:, None]) + penalty)
        curve = prior[0] + basis @ covariance @ basis.T.dot(trust / variance * (rates - prior[0]))
    own = 1 / (1 + (errors / 5e-5) ** 2)
    return curve + own * (rates - curve), float(np.sqrt(np.sum(basis @ covariance * basis, axis=1).min()))
