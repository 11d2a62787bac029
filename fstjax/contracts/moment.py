"""What a contract's rules can see and do."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..numerics.kinks import Switch

Layers = dict[str, Array]
"""Values by name. The last axis of each runs over the spots of a `Moment`; any others are the contract's own."""


class _Payable(Protocol):
    def paid(self, at: "Moment") -> Array: ...


@dataclasses.dataclass(frozen=True)
class Moment:
    """One time, and many spots at it. A rule treats each spot by itself: they come in no order.

    Every kink or jump must come from `maximum`, `minimum`, `step`, `where` or `payoff`, which place it between the
    nodes. That keeps the price accurate and its second derivatives right. Call them directly, and not inside `vmap`,
    `scan` or `cond`: they take arrays with any leading axes.
    """

    spots: Float[Array, "assets points"]
    time: ArrayLike
    """Years from today."""
    span: tuple[Array, Array]
    """The lowest and the highest spot of the first asset at which there are values."""
    _switch: Switch
    _read: Callable[[str, Array], Array]
    _sample: Callable[[Callable[[Array], Array]], Array]
    index: ArrayLike = 0
    """Which of the event's dates this is, from 0."""
    _jump: Callable[[], object] = bool
    """Told of each jump."""

    @property
    def spot(self) -> Float[Array, " points"]:
        if len(self.spots) > 1:
            raise ValueError(
                f"This contract uses at.spot, which needs one asset, but the model has {len(self.spots)}. "
                "Use at.spots, which has a row for each."
            )
        return self.spots[0]

    def where(self, gap: ArrayLike, positive: ArrayLike, otherwise: ArrayLike) -> Array:
        """`positive` where `gap` > 0, and `otherwise` where it is 0 or less."""
        if jnp.result_type(gap) == jnp.bool_:
            raise ValueError("at.where and at.step take a difference, not a comparison: write at.spot - level.")
        self._jump()
        return jnp.where(self._switch(jnp.asarray(gap, float)), positive, otherwise)

    def step(self, gap: ArrayLike) -> Array:
        """1 where `gap` > 0, and 0 elsewhere."""
        return self.where(gap, 1.0, 0.0)

    def maximum(self, first: ArrayLike, second: ArrayLike) -> Array:
        return jnp.where(self._switch(jnp.subtract(second, first)), second, first)

    def minimum(self, first: ArrayLike, second: ArrayLike) -> Array:
        return jnp.where(self._switch(jnp.subtract(first, second)), second, first)

    def payoff(self, payoff: _Payable) -> Float[Array, " points"]:
        """What a `Call`, `Put`, digital or `Payoff(function)` pays."""
        return payoff.paid(self)

    def read(self, layer: str, spots: ArrayLike) -> Float[Array, "... spots"]:
        """A layer at other spots, as it is just after this time. Beyond `span` it is flat. One asset only."""
        if len(self.spots) > 1:
            raise ValueError(f"at.read needs a model of one asset, but this one has {len(self.spots)}.")
        return self._read(layer, jnp.atleast_1d(jnp.asarray(spots, float)))
