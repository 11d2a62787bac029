"""Contracts with their running state as an axis of layers, for where values do not scale with the spot."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.control import frozen
from ..fields import Numbers, built_in, parameter
from ..numerics.lattice import lagrange
from .base import Contract, OnFixings, Reduction
from .events import PRICE, Event
from .lists import date_count, date_fillers
from .moment import Layers, Moment
from .returns import AssetReturns

_ORDER = 6
_FOCUS = 0.02  # in logs: the distance from the spot within which nodes are evenly spaced


class OnAxis(Contract):
    """It takes the size and the spacing of its axis from `reduced`, so that their error is judged and refined."""

    _: dataclasses.KW_ONLY
    fineness: float | None = eqx.field(static=True, default=None)
    """What the usual count of nodes is multiplied by."""
    coarsening: Numbers = parameter(lower=0, default=1.0)
    spot: Numbers = parameter(lower=0, default=1.0)
    """Today's, round which the nodes gather."""
    _nodes: ClassVar[int] = 128

    def reduced(self, spot: Array, returns: AssetReturns) -> Reduction | None:
        if self.fineness is not None:
            return None
        fineness = max(returns.points / 4096, 1) ** 0.25
        sized = dataclasses.replace(self, fineness=fineness, coarsening=returns.coarsening, spot=spot)
        return Reduction(0.0, sized, any_market=True, gridded=True)

    @property
    def _count(self) -> int:
        return round(self._nodes * (self.fineness or 1))

    def _axis(self, at: Moment) -> tuple[Array, Array, Array, Array]:
        """Node k is the level centre exp(focus sinh(first + k step)). A coarser axis is less gathered."""
        centre, focus = frozen(self.spot), _FOCUS * self.coarsening**2
        first, last = (jnp.arcsinh(jnp.log(frozen(end) / centre) / focus) for end in at.span)
        return centre, focus, first, (last - first) / (self._count - 1)

    def _levels(self, at: Moment) -> Float[Array, " nodes"]:
        centre, focus, first, step = self._axis(at)
        return centre * jnp.exp(focus * jnp.sinh(first + step * np.arange(self._count)))

    def _stencil(self, levels: Array, at: Moment) -> tuple[Array, Array]:
        """The nodes and the weights that interpolate at these levels. Beyond the axis, values are constant."""
        centre, focus, first, step = self._axis(at)
        place = (jnp.arcsinh(jnp.log(levels / centre) / focus) - first) / step
        return lagrange(place.clip(0, self._count - 1), 0, self._count - 1, _ORDER)

    def _across(self, layer: Float[Array, "nodes points"], levels: Float[Array, "rows points"], at: Moment) -> Array:
        """A layer at other levels, and the same spots."""
        indices, weights = self._stencil(levels, at)
        return jnp.asarray(sum(jnp.take_along_axis(layer, indices[..., k], 0) * weights[..., k] for k in range(_ORDER)))

    def _struck_at_spot(self, at: Moment, moneyness: ArrayLike = 1.0) -> Array:
        """From a value that has a row for each level as its strike: that at a strike of `moneyness` times each spot.

        For each unit of the spot, this changes slowly with the strike, however short the option is.
        """
        spots, (indices, weights) = self._levels(at) / moneyness, self._stencil(at.spot * moneyness, at)
        per_spot = jnp.diagonal(at.read(PRICE, spots), 0, -2, -1) / spots
        return (per_spot[..., indices] * weights).sum(-1) * at.spot


class _OnFixingsAxis(OnAxis, OnFixings):
    sign: int = eqx.field(static=True)
    fixings: Numbers = parameter(lower=0, closed=True, role="time")

    def error_scale(self, spot: Array) -> Array:
        return spot


@built_in
class OnLack(_OnFixingsAxis):
    """A call or put on the sum of the fixings, over `count`. The sum still has a `lack` to reach its strike.

    The axis is the mean that the fixings to come need to fill that. A put turns where it is near the spot, however few
    they are. Far below, the put is in proportion to it, and far above, it rises as a bond does.
    """

    lack: Numbers = parameter()
    count: Numbers = parameter(lower=0)

    def _puts(self, values: Layers, lacks: Float[Array, "rows points"], left: ArrayLike, at: Moment) -> Array:
        """Their values, with so many fixings `left`."""
        low, high = frozen(at.span)
        means = jnp.where(lacks < low * left, low, jnp.where(lacks > high * left, high, lacks / left))
        puts = self._across(values["puts"], means, at)
        above = puts + values["bond"] * (lacks - means * left)
        return jnp.where(lacks < low * left, puts * lacks.clip(0) / (low * left), above)

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        return {"bond": 1.0, "sum": at.spot, "puts": at.maximum(0.0, self._levels(at)[:, None] - at.spot)}

    def events(self) -> list[Event]:
        def fix(values: Layers, at: Moment) -> Mapping[str, ArrayLike]:
            left = len(self.fixings) - at.index
            puts = self._puts(values, left * self._levels(at)[:, None] - at.spot, left - 1, at)
            return {"sum": values["sum"] + at.spot * values["bond"], "puts": puts}

        return [Event(fix, self.fixings[:-1])]

    def today(self, values: Layers, at: Moment) -> ArrayLike:
        put = self._puts(values, self.lack.reshape(1, 1), date_count(self.fixings), at)[0]
        return (put + (self.sign > 0) * (values["sum"] - self.lack * values["bond"])) / self.count


@built_in
class OnMean(_OnFixingsAxis):
    """A call or put on the last spot, struck at the mean of the fixings. The axis is the mean of those so far."""

    made: Numbers = parameter(lower=0, closed=True)
    total: Numbers = parameter(lower=0, closed=True)
    """The count and the sum of the past fixings."""

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        gain = self.sign * (at.spot - self._levels(at)[:, None])
        return {"options": (1 - 1 / (self.made + date_count(self.fixings))) * at.maximum(0.0, gain), "bond": 1.0}

    def _with_mean(self, values: Layers, means: Array, count: ArrayLike, at: Moment) -> Array:
        """Beyond the axis, an option that is deep in the money moves with the mean of so many fixings."""
        inside = jnp.where(means < (ends := frozen(at.span))[0], ends[0], jnp.where(means > ends[1], ends[1], means))
        beyond = self.sign * (inside - means) * count / (self.made + date_count(self.fixings))
        return self._across(values["options"], inside, at) + jnp.where(beyond > 0, beyond, 0.0) * values["bond"]

    def events(self) -> list[Event]:
        def fix(values: Layers, at: Moment) -> Mapping[str, ArrayLike]:
            before = (self.made + at.index - date_fillers(self.fixings)).clip(0)
            means = (before * self._levels(at)[:, None] + at.spot) / (before + 1)
            return {"options": self._with_mean(values, means, before + 1, at)}

        return [Event(fix, self.fixings[:-1])]

    def today(self, values: Layers, at: Moment) -> ArrayLike:
        mean = jnp.where(self.made > 0, self.total / self.made.clip(1), self.spot)
        return self._with_mean(values, mean.reshape(1, 1), self.made, at)


@built_in
class OnLevels(_OnFixingsAxis):
    """Pays `sign` times: the highest fixing if that is 1 and else the lowest, less `strike`, or less the last spot.

    An extreme is the integral over levels of whether it passes each. So the axis is a Gauss rule of one-touch options,
    in two parts that meet at today's `spot` and gather there.
    """

    extreme: Numbers | None = parameter(lower=0, optional=True)
    strike: Numbers | None = parameter(lower=0, optional=True)
    _nodes: ClassVar[int] = 24

    def _rule(self, at: Moment) -> tuple[Array, Float[Array, " levels"], Float[Array, " levels"]]:
        """The level that the extreme is sure to reach, and the nodes and weights beyond it."""
        near, far = (self.sign * jnp.log(end) for end in at.span[:: self.sign])
        if self.extreme is not None:
            near = jnp.maximum(near, self.sign * jnp.log(self.extreme))
        far = jnp.maximum(near, far)
        middle = jnp.clip(self.sign * jnp.log(self.spot), near, far)
        (places, weights), power = np.polynomial.legendre.leggauss(self._count), 1 + self.coarsening
        places, lengths = (places + 1) / 2, jnp.stack([near - middle, far - middle])[:, None]
        levels = jnp.exp(self.sign * (middle + lengths * places**power))
        widths = levels * lengths * np.array([[-1], [1]]) * power * places ** (power - 1) * weights / 2
        return jnp.exp(self.sign * near), levels.reshape(-1), widths.reshape(-1)

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        """A lattice reaches as far as a layer that outgrows the spot needs, and a highest level's weight needs that."""
        layers: dict[str, ArrayLike] = {"bond": 1.0, "share": at.spot}
        layers["touches"] = jnp.zeros((2 * self._count, 1))
        return layers | ({"reach": at.spot**1.02} if self.sign > 0 else {})

    def events(self) -> list[Event]:
        def fix(values: Layers, at: Moment) -> Mapping[str, ArrayLike]:
            beyond = self.sign * (at.spot - self._rule(at)[1][:, None])
            return {"touches": at.where(beyond, values["bond"], values["touches"])}

        return [Event(fix, self.fixings)]

    def today(self, values: Layers, at: Moment) -> ArrayLike:
        sure, _, widths = self._rule(at)
        less = values["share"] if self.strike is None else self.strike * values["bond"]
        return self.sign * (sure * values["bond"] - less) + widths @ values["touches"]

    def _diagnostics(self, of: Callable[[Contract], dict[str, Any]]) -> dict[str, Any]:
        raise ValueError("solve does not support a lookback whose extreme is an axis. Use price on an array of spots.")
