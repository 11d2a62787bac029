"""Black vols of model prices, with derivatives, also where a price is too small to have one.

Far in a wing the pricer's absolute error swamps the price. There the smile is continued flat from the last strike
that is resolved, which is exact for Black-Scholes, and close wherever a diffusion is what makes the price so small.
The hand-over is smooth, so the loss stays differentiable.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from ..quotes.black import Floats

# Time values, in forwards, between which a quote's own vol gives way to its neighbour's.
_UNRESOLVED, RESOLVED = 3e-11, 3e-9


def vega(vol: Floats, maturity: Floats, strike: Floats) -> Floats:
    """In forwards, for a strike in forwards."""
    deviation = vol * np.sqrt(maturity)
    return np.sqrt(maturity / (2 * np.pi)) * np.exp(-0.5 * (deviation / 2 - np.log(strike) / deviation) ** 2)


def _invert(value: Floats, maturity: Floats, strike: Floats) -> Floats:
    """Newton's method on the log of the time value, which is concave: from a lower bound it rises to the root."""
    x, target = -np.abs(np.log(strike)), np.log(value / np.sqrt(strike))
    deviation = np.maximum(-x / np.sqrt(-2 * target), np.exp(target) * np.sqrt(2 * np.pi))
    for _ in range(40):
        d = x / deviation + deviation / 2
        scaled = ndtr(d) - np.exp(-x) * ndtr(d - deviation)
        step = (target - x / 2 - np.log(scaled)) * scaled * np.exp(d**2 / 2) * np.sqrt(2 * np.pi)
        deviation = deviation + step
        if np.abs(step).max() < 1e-9:
            break
    return deviation / np.sqrt(maturity)


class Smiles:
    """Quotes sorted by maturity and strike, each linked to its neighbour on the side of the money."""

    def __init__(self, maturity: Floats, strike: Floats) -> None:
        self._maturity, self._strike = maturity, strike
        _, first, counts = np.unique(maturity, return_index=True, return_counts=True)
        distance = np.abs(np.log(strike))
        centres = [start + np.argmin(distance[start : start + n]) for start, n in zip(first, counts, strict=True)]
        own = np.arange(len(strike))
        self._inward = own + np.sign(np.repeat(centres, counts) - own)
        self._outer = self._inward != own

    def _trust(self, value: Floats) -> tuple[Floats, Floats]:
        """The share of each quote's own vol, and its derivative in the time value."""
        value, span = np.maximum(value, _UNRESOLVED), np.log(RESOLVED / _UNRESOLVED)
        t = np.where(self._outer, np.minimum(np.log(value / _UNRESOLVED) / span, 1), 1)
        return t * t * (3 - 2 * t), 6 * t * (1 - t) / (span * value)

    def continued(self, vol: Floats, value: Floats) -> Floats:
        """Quoted vols with the same wings as a model's, so that a model which made them fits them exactly."""
        trust, _ = self._trust(value)
        return _follow((trust * vol)[:, None], 1 - trust, self._inward)[:, 0]

    def vols(self, table: Floats) -> Floats:
        """From [quotes, 1 + n] time values and their derivatives, the vols and theirs."""
        value = np.clip(table[:, 0], _UNRESOLVED, (1 - 1e-7) * np.minimum(self._strike, 1))
        own = _invert(value, self._maturity, self._strike)
        slopes = table[:, 1:] * ((value == table[:, 0]) / vega(own, self._maturity, self._strike))[:, None]
        if value.min() >= RESOLVED:
            return np.column_stack([own, slopes])
        trust, change = self._trust(value)
        vol = self.continued(own, value)
        sources = trust[:, None] * slopes + (change * (own - vol[self._inward]))[:, None] * table[:, 1:]
        return np.column_stack([vol, _follow(sources, 1 - trust, self._inward)])


def _follow(sources: Floats, carried: Floats, link: NDArray[np.intp]) -> Floats:
    """Solve y = sources + carried * y[link], doubling the reach of the links at each pass."""
    while carried.any():
        sources, carried, link = sources + carried[:, None] * sources[link], carried * carried[link], link[link]
    return sources
