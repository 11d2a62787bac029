"""Where the nodes in the variance lie."""

from __future__ import annotations

from typing import TYPE_CHECKING, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.control import frozen
from ..numerics import chebyshev
from ..numerics.special import exprel

if TYPE_CHECKING:
    from ..models.stochastic_volatility import StochasticVolatility

_TIMES = np.linspace(1 / 16, 1, 16)
_POWER = 4
_SHOWN = 9
_FOCUS = 0.2
_LOWER_TAIL = 1.2  # against the upper one: near 0 the root of the variance is drawn down


class VarianceAxis(eqx.Module):
    """The variances `scale` ((`base` + `stretch` y)^4 - 1), for y on [0, 1].

    A sinh takes Chebyshev's points to y, and gathers them within about `focus` of today's variance, at `centre`.
    Values are smooth in y, so the error falls fast with the nodes, whether or not Feller's condition holds.
    """

    scale: Float[Array, ""]
    base: Float[Array, ""]
    stretch: Float[Array, ""]
    centre: Float[Array, ""]
    focus: Float[Array, ""]
    usual: Float[Array, " 2"]
    """The least and the greatest mean of the variance, up to the maturity."""
    count: int = eqx.field(static=True)

    @classmethod
    def covering(cls, model: StochasticVolatility, years: Array, count: int, coarsening: ArrayLike) -> Self:
        """The root of the variance has a tail no heavier than a normal one. More nodes reach further into it.

        They stop short of 0 if the variance cannot get there. Nothing smooths a jump in the value at 0, and a
        polynomial would carry it to every node. A `coarsening` thins them, so that a second solve shows their error.
        """
        model, years = frozen((model, years))
        times = years * _TIMES
        means = model.theta + (model.v0 - model.theta) * jnp.exp(-model.kappa * times)
        speed = model.kappa - jnp.maximum(model.rho, 0) * model.xi / 2  # a call weights the paths on which it rises
        spreads = model.xi**2 / 2 * times * exprel(-jnp.maximum(speed * times, -1.0))
        tail = (2 + count / 5) * coarsening**0.7
        usual = jnp.stack([jnp.minimum(means.min(), model.v0), jnp.maximum(means.max(), model.v0)])
        top = ((jnp.sqrt(means) + jnp.sqrt(spreads * tail)) ** 2).max()
        top = jnp.maximum(top, 1.5 * jnp.maximum(usual[1], jnp.minimum(model.theta, 3 * usual[1])))
        bottom = (jnp.sqrt(means) - _LOWER_TAIL * jnp.sqrt(spreads * tail)).clip(0).min() ** 2
        bottom = jnp.minimum(bottom, jnp.minimum(usual[0], jnp.maximum(model.theta, usual[0] / 3)) / 1.5)
        scale = jnp.minimum(model.v0 + means.mean() / 5, means.mean()) / 2 * coarsening**2
        low, today, high = (1 + jnp.stack([bottom, model.v0, top]) / scale) ** (1 / _POWER)
        return cls(scale, low, high - low, (today - low) / (high - low), jnp.asarray(_FOCUS * coarsening), usual, count)

    @property
    def _angles(self) -> tuple[Array, Array]:
        """At the bottom, and from there to the top."""
        first = jnp.arcsinh(-self.centre / self.focus)
        return first, jnp.arcsinh((1 - self.centre) / self.focus) - first

    def _variances(self, places: Array) -> Array:
        first, span = self._angles
        moved = self.focus * (jnp.sinh(first + span * places) - jnp.sinh(first))
        return self.scale * ((self.base + self.stretch * moved) ** _POWER - 1)

    @property
    def nodes(self) -> Float[Array, " count"]:
        return self._variances(jnp.asarray(chebyshev.points(self.count)))

    @property
    def derivative(self) -> Float[Array, "count count"]:
        _, slopes = jax.jvp(self._variances, (chebyshev.points(self.count),), (np.ones(self.count),))
        return chebyshev.derivative(self.count) / slopes[:, None]

    def weights(self, variances: Array, filtered: bool = False) -> Float[Array, "... count"]:
        moved = ((1 + variances / self.scale) ** (1 / _POWER) - self.base) / self.stretch
        first, span = self._angles
        return chebyshev.weights(self.count, (jnp.arcsinh((moved - self.centre) / self.focus) - first) / span, filtered)

    def shown(self, today: Array) -> Float[Array, " shown"]:
        """Variances that are evenly spread in volatility round the usual ones. `today` stands for the nearest."""
        low = jnp.maximum(self.usual[0] / 4, jnp.sqrt(self.usual[0] * self.nodes[0].clip(0)))
        high = jnp.minimum(4 * self.usual[1], (self.usual[1] + self.nodes[-1]) / 2)
        vols = jnp.linspace(jnp.sqrt(low), jnp.sqrt(high), _SHOWN)
        return jnp.where(np.arange(_SHOWN) == jnp.abs(vols - jnp.sqrt(frozen(today))).argmin(), today, vols**2)
