"""Forwards and discount factors from put-call parity: C - P = D (F - K) at each expiry."""

from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from ..black import Floats
from ..conventions.chain import RECENT
from .lines import repeated_median

_KNOTS = np.array([0.0, 0.25, 0.5, 1, 1.5, 2, 3, 5, 7, 10, 20, 50])


@dataclass(frozen=True)
class Pairs:
    """The strikes of one expiry that have both a call and a put.

    The prices are net of the premiums. `age` is the days since the older leg last traded, or NaN.
    """

    strike: Floats
    call: Floats
    put: Floats
    noise: Floats
    call_premium: Floats
    put_premium: Floats
    age: Floats

    @property
    def gap(self) -> Floats:
        return self.call - self.put

    @property
    def is_thin(self) -> bool:
        """Too few to outvote a stale pair, or all on one side of the money."""
        return len(self.strike) < 4 or not self.gap.min() <= 0 <= self.gap.max()

    def __getitem__(self, rows: np.ndarray) -> "Pairs":
        return Pairs(*(getattr(self, field.name)[rows] for field in fields(self)))

    def nearest(self, count: int) -> "Pairs":
        """Those nearest the money, which is placed by a median so that one stale pair cannot move it."""
        centre = np.median((self.strike + self.gap)[np.argsort(np.abs(self.gap))[:5]])
        return self[np.sort(np.argsort(np.abs(self.strike - centre))[:count])]


def pair_up(quotes: pd.DataFrame) -> dict[float, Pairs]:
    """The pairs of each maturity that has any."""
    quotes = quotes.assign(half=((quotes["ask"] - quotes["bid"]) / 2).fillna(0.0))
    wanted = ["maturity", "strike", "price", "half", "premium", "age"]
    calls, puts = (quotes.loc[quotes["is_call"] == side, wanted] for side in (True, False))
    both = calls.merge(puts, on=["maturity", "strike"], suffixes=("_c", "_p")).sort_values("strike")
    pairs = {}
    for _, group in both.groupby("maturity"):
        maturity, strike, *legs = group.to_numpy(dtype=float).T
        call, call_half, call_premium, call_age, put, put_half, put_premium, put_age = legs
        noise = np.hypot(call_half, put_half)
        # A locked or freakishly tight market must not outvote the rest.
        floor = max(0.3 * np.quantile(noise, 0.25), (1e-7 if noise.any() else 1e-4) * np.median(strike))
        noise, age = np.maximum(noise, floor), np.maximum(call_age, put_age)
        pairs[float(maturity[0])] = Pairs(strike, call, put, noise, call_premium, put_premium, age)
    return pairs


def biweight(misses: Floats) -> Floats:
    """Tukey's weights for residuals in half-spreads: none for a pair that is far outside its spread."""
    reach = max(2.0, 6 * float(np.median(np.abs(misses))))
    return np.maximum(1 - (misses / reach) ** 2, 0) ** 2


def weighted_median(values: Floats, weights: Floats) -> float:
    order = np.argsort(values)
    mass = np.cumsum(weights[order])
    return float(values[order][np.searchsorted(mass, mass[-1] / 2)])


def forward(pairs: Pairs, discount: float, count: int = 20) -> float:
    """The robust mean of K + (C - P) / D over the `count` pairs nearest the money."""
    near = pairs.nearest(count)
    each = near.strike + near.gap / discount
    estimate = weighted_median(each, 1 / near.noise)
    for _ in range(5):
        estimate = float(np.average(each, weights=biweight((each - estimate) / near.noise) / near.noise**2))
    return estimate


def fresh(pairs: Pairs, discount: float, count: int) -> Pairs:
    """All the pairs, or only the fresh ones and those that agree with them if stale ones would carry the vote.

    The fresh pairs are those that traded lately. Without such dates they are the longest run of strikes that gives one
    forward, since quotes that went stale at different times each give their own.
    """
    near = pairs.nearest(max(2 * count, 20))
    each = near.strike + near.gap / discount
    chosen = near.age <= np.sort(np.append(near.age, [RECENT, RECENT]))[1]
    if chosen.sum() < 2:
        runs = np.cumsum(np.append(0, np.abs(np.diff(each)) > np.minimum(near.noise[1:], near.noise[:-1])))
        lengths = np.bincount(runs)
        chosen = runs == np.argmax(lengths)
        if lengths.max() < 3 or np.sum(lengths == lengths.max()) > 1:
            return pairs
        # A wrong rate or premium also parts the forwards, but smoothly.
        if np.mean(np.abs(np.diff(each, 2)) > 4 * near.noise[1:-1]) < 0.3:
            return pairs
    own = forward(near[chosen], discount, count)
    reach = np.median(near.noise[chosen]) / discount
    harmless = max(reach / 2, 2 * np.median(np.abs(each[chosen] - own)), 3e-4 * own)
    if abs(forward(pairs, discount, count) - own) < harmless:
        return pairs
    return near[chosen | (np.abs(each - own) < reach)]


def own_rate(pairs: Pairs, maturity: float) -> tuple[float, float]:
    """The zero rate in one expiry's slope and its standard error, which is infinite if it cannot be told.

    An early-exercise premium is several times as sensitive to the rate as the slope is, so a rate read after taking
    out a premium would amplify the error in the rate behind that premium. The premiums are therefore regressors too:
    only their shape is trusted, not their size.
    """
    premiums = [p / np.ptp(p) for p in (pairs.call_premium, pairs.put_premium) if np.ptp(p) > 1e-4 * pairs.noise.min()]
    if len(pairs.strike) < 2 + 2 * len(premiums):
        return 0.0, np.inf
    near = pairs.nearest(60)
    slope, level = repeated_median(near.strike, near.gap)
    misses = (pairs.gap - level - slope * pairs.strike) / pairs.noise
    design = np.stack([pairs.strike - near.strike.mean(), np.ones_like(misses), *premiums], axis=1)
    design /= pairs.noise[:, None]
    for _ in range(8):
        trust = biweight(misses)
        weighted = design * np.sqrt(trust)[:, None]
        if np.linalg.matrix_rank(weighted) < design.shape[1]:
            return 0.0, np.inf
        solver = np.linalg.pinv(weighted)
        coefficients = solver @ (np.sqrt(trust) * pairs.gap / pairs.noise)
        misses = pairs.gap / pairs.noise - design @ coefficients
    discount = -coefficients[0]
    if discount <= 0 or abs(np.log(discount)) > 0.02 + maturity:
        return 0.0, np.inf
    # Few pairs can line up by luck, so they are given a typical scatter; many speak for themselves.
    freedom = max(trust.sum() - design.shape[1], 0.0)
    doubt = np.exp(-(freedom**2) / 4)
    scatter = np.sqrt((np.sum(trust * misses**2) + 0.25 * doubt) / (freedom + doubt))
    # Neighbouring mids err together: beyond ten pairs, more of them add little.
    error = scatter * np.linalg.norm(solver[0]) * np.sqrt(max(1.0, freedom / 10)) / (discount * maturity)
    return float(-np.log(discount) / maturity), float(max(error, 1e-9))


def pooled_rates(
    maturities: Floats, rates: Floats, errors: Floats, doubt: float = 1.0, stiffness: float = 1.0
) -> tuple[Floats, float]:
    """A smooth zero curve through each expiry's own estimate, and the least standard error along it.

    The curve is piecewise linear, with a penalty on its slopes and bends and Cauchy weights on its data. An expiry
    keeps its own rate only as far as that is good to a basis point. The level is 0 +- `doubt` before any data.
    """
    basis = np.stack([np.interp(maturities, _KNOTS, unit) for unit in np.eye(len(_KNOTS))], axis=1)
    steps = np.diff(np.eye(len(_KNOTS)), axis=0) / np.diff(_KNOTS)[:, None]
    slopes = steps * (1 + 2 * _KNOTS[:-1, None]) / 0.02
    bends = np.diff(steps, axis=0) * (1 + _KNOTS[1:-1, None]) ** 1.5 / 0.012
    level = basis.mean(axis=0) / doubt
    penalty = stiffness * (slopes.T @ slopes + bends.T @ bends) + np.outer(level, level)
    variance = errors**2 + 3e-4**2
    curve = np.full(len(rates), weighted_median(rates, variance**-0.5))
    for slack in (*np.geomspace(0.01, 1e-4, 6), 0, 0, 0):
        weights = 1 / (1 + (rates - curve) ** 2 / (9 * variance + slack**2)) / variance
        covariance = np.linalg.inv(basis.T @ (basis * weights[:, None]) + penalty)
        curve = basis @ covariance @ basis.T.dot(weights * rates)
    own = 1 / (1 + (errors / 5e-5) ** 4)
    return curve + own * (rates - curve), float(np.sqrt(np.sum(basis @ covariance * basis, axis=1).min()))
