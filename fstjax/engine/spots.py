"""The spots that the states of a mapped process stand for: each forward, times the spot over it."""

import dataclasses
import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.control import frozen
from ..market import Market
from ..numerics.displacement import offset
from ..numerics.lattice import Lattice, SpotMap
from ..processes import Process

_LEAST_FORWARD = 1e-9  # of the spot, however much cash is paid out


@dataclasses.dataclass(frozen=True)
class Spots:
    process: Process
    market: Market

    def forward(self, time: ArrayLike) -> Float[Array, " assets"]:
        """After any dividend at that time. The spot is that of the process's today."""
        market, spot = self.market, self.market.spot.reshape(-1)
        if not market.dividends:
            interest, payout = self.process.carry.accrued(self.process.today, time)
            return spot * jnp.exp(interest - payout[:, 0])
        interest, payout = self.process.carry.accrued(0.0, self.process.today)
        market = eqx.tree_at(lambda market: market.spot, market, spot * jnp.exp(payout[:, 0] - interest))
        return jnp.maximum(market.forward(time), _LEAST_FORWARD * spot)

    def at(self, time: ArrayLike) -> SpotMap:
        def spots(states: Array, axis: int) -> Array:
            on_all = jnp.broadcast_to(states, (self.process.assets, *jnp.shape(states)))
            return self.forward(time)[axis] * self.process.relative_spots(on_all, jnp.asarray(time))[axis]

        return spots

    def still(self, time: ArrayLike) -> SpotMap:
        """The same map, with no derivative in the model, the market or the time."""
        return Spots(*frozen((self.process, self.market))).at(frozen(time))

    def shifts(self, lattice: Lattice, time: ArrayLike) -> Float[Array, "2 assets points"]:
        """In cells: from each node to where the map gives that node's `still` spot; and the other way round."""

        def between(own: SpotMap, other: SpotMap) -> Array:
            def on(axis: int, states: Array) -> Array:
                return offset(lambda moved: own(moved, axis), states, other(states, axis))

            return jnp.stack(list(itertools.starmap(on, enumerate(lattice.states))))

        maps = self.at(time), self.still(time)
        return jnp.stack([between(*maps), between(*maps[::-1])]) / lattice.spacing[:, None]

    def span(self, moves: Float[Array, "assets 2"], time: Array) -> Float[Array, " 2"]:
        """The first asset's lowest and highest log-spot up to `time`, if its state stays within `moves`."""
        own = Spots(*frozen((self.process, self.market)))
        logs = jnp.log(own.at(frozen(time))(moves[0], 0))
        drift = jnp.log(own.market.spot.reshape(-1)[0] / own.forward(frozen(time))[0])
        return logs + np.array([-1, 1]) * (np.array([-1, 1]) * drift).clip(0)
