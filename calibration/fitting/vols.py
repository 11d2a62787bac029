"""Black vols of model prices, with derivatives, also where a price is too small to have one.

Far in a wing the pricer's absolute error swamps the price. There the smile is continued flat from the last strike
that is resolved, which is exact for Black-Scholes, and close wherever a diffusion is what makes the price so small.
The hand-over is smooth, so the loss stays differentiable.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fstjax._jax.arrays import namespace
from fstjax.numerics.black import implied_deviation

from ..quotes.black import Floats

# Time values, in forwards, between which a quote's own vol gives way to its neighbour's.
_UNRESOLVED, RESOLVED = 3e-11, 3e-9


def vega(vol: Floats, maturity: Floats, strike: Floats) -> Floats:
    """Black's undiscounted vega, per unit of vol. It and the strike are in units of the forward."""
    deviation = vol * np.sqrt(maturity)
    return np.sqrt(maturity / (2 * np.pi)) * np.exp(-0.5 * (deviation / 2 - np.log(strike) / deviation) ** 2)


def _invert(value: Any, maturity: Floats, strike: Floats) -> Any:
    return implied_deviation(value / np.minimum(strike, 1), np.abs(np.log(strike))) / np.sqrt(maturity)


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

    def _trust(self, value: Any) -> tuple[Any, Any]:
        """The share of each quote's own vol, and its derivative in the time value."""
        xp, span = namespace(value), np.log(RESOLVED / _UNRESOLVED)
        value = xp.maximum(value, _UNRESOLVED)
        t = xp.where(self._outer, xp.minimum(xp.log(value / _UNRESOLVED) / span, 1), 1)
        return t * t * (3 - 2 * t), 6 * t * (1 - t) / (span * value)

    def continued(self, vol: Any, value: Any) -> Any:
        """Quoted vols with the same wings as a model's, so that a model which made them fits them exactly."""
        trust, _ = self._trust(value)
        return _follow((trust * vol)[:, None], 1 - trust, self._inward)[:, 0]

    def _resolvable(self, value: Any) -> Any:
        return value.clip(_UNRESOLVED, (1 - 1e-7) * np.minimum(self._strike, 1))

    def implied(self, value: Any) -> Any:
        """The vols of time values, which may be traced."""
        value = self._resolvable(value)
        return self.continued(_invert(value, self._maturity, self._strike), value)

    def vols(self, table: Floats) -> Floats:
        """From [quotes, 1 + n] time values and their derivatives, the vols and theirs."""
        value = self._resolvable(table[:, 0])
        own = _invert(value, self._maturity, self._strike)
        slopes = table[:, 1:] * ((value == table[:, 0]) / vega(own, self._maturity, self._strike))[:, None]
        if value.min() >= RESOLVED:
            return np.column_stack([own, slopes])
        trust, change = self._trust(value)
        vol = self.continued(own, value)
        sources = trust[:, None] * slopes + (change * (own - vol[self._inward]))[:, None] * table[:, 1:]
        return np.column_stack([vol, _follow(sources, 1 - trust, self._inward)])


def _follow(sources: Any, carried: Any, link: NDArray[np.intp]) -> Any:
    """Solve y = sources + carried * y[link], doubling the reach of the links at each pass."""
    for _ in range(len(link).bit_length()):
        if namespace(carried) is np and not carried.any():
            break
        sources, carried, link = sources + carried[:, None] * sources[link], carried * carried[link], link[link]
    return sources
