"""Black vols of model prices, with derivatives, also where a price is too small to have one.

Far in a wing the pricer's absolute error swamps the price. There the smile is continued flat from the last strike
that is resolved, which is exact for Black-Scholes, and close wherever a diffusion is what makes the price so small.
The hand-over is smooth, so the loss stays differentiable.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array
from numpy.typing import NDArray

from fstjax._jax.arrays import namespace
from fstjax.numerics.black import implied_deviation

from ..quotes.black import Floats

# Time values, in forwards, between which a quote's own vol gives way to its neighbour's.
_UNRESOLVED, RESOLVED = 3e-11, 3e-9


def vega(vol: Any, maturity: Any, strike: Any) -> Any:
    """Black's undiscounted vega, per unit of vol. It and the strike are in units of the forward."""
    xp = namespace(vol, maturity)
    deviation = vol * xp.sqrt(maturity)
    return xp.sqrt(maturity / (2 * np.pi)) * xp.exp(-0.5 * (deviation / 2 - xp.log(strike) / deviation) ** 2)


def time_value(vol: Any, maturity: Any, strike: Any) -> Array:
    """Black's undiscounted out-of-the-money price, in JAX and in the same units."""
    deviation, side = vol * jnp.sqrt(maturity), jnp.where(strike > 1, 1.0, -1.0)
    d = deviation / 2 - jnp.log(strike) / deviation
    return (ndtr(side * d) - ndtr(side * (d - deviation)) * strike) * side


def _resolvable(value: Any, strike: Floats) -> Any:
    return value.clip(_UNRESOLVED * np.minimum(1e6 * strike, 1), (1 - 1e-7) * np.minimum(strike, 1))


def own_vols(value: Any, maturity: Floats, strike: Floats) -> Any:
    """The vols of time values, each taken within the range that has one."""
    share = _resolvable(value, strike) / np.minimum(strike, 1)
    return implied_deviation(share, np.abs(np.log(strike))) / np.sqrt(maturity)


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

    def implied(self, value: Any) -> Any:
        """The vols of time values, which may be traced."""
        return self.continued(own_vols(value, self._maturity, self._strike), _resolvable(value, self._strike))

    def vols(self, table: Floats) -> Floats:
        """From [quotes, 1 + n] time values and their derivatives, the vols and theirs."""
        value = _resolvable(table[:, 0], self._strike)
        own = own_vols(value, self._maturity, self._strike)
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
