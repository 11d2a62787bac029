"""The one number, made from several spots, that a strike or a barrier is compared with."""

import abc
import functools
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..fields import Checked, Numbers, built_in, parameter, require_list

Maximum = Callable[[Array, Array], Array]


class Underlying(Checked):
    @abc.abstractmethod
    def __call__(self, spots: Float[Array, "assets ..."], maximum: Maximum = jnp.maximum) -> Float[Array, "..."]:
        """Its level. Kinks go through `maximum`, so that a grid can pass one that corrects for them."""

    def check_assets(self, count: int) -> None:
        """Raise unless it is defined on `count` assets."""


@built_in
class Asset(Underlying):
    """One of several assets, as the `on` of a payoff or a barrier.

    Args:
        index: Its place in the model, from 0.
    """

    index: int = eqx.field(static=True)

    def check_structure(self) -> None:
        if not isinstance(self.index, int) or self.index < 0:
            raise ValueError(f"Asset.index must be a whole number >= 0, got {self.index!r}.")

    def check_assets(self, count: int) -> None:
        if self.index >= count:
            raise ValueError(f"Asset.index must be below the model's number of assets, {count}, got {self.index}.")

    def __call__(self, spots: Array, maximum: Maximum = jnp.maximum) -> Array:
        return spots[self.index]


@built_in
class Spread(Underlying):
    """The first asset's spot less the second's, as the `on` of a payoff or a barrier."""

    def check_assets(self, count: int) -> None:
        if count != 2:
            raise ValueError(f"Spread needs 2 assets, but the model has {count}. Use a Basket with signed weights.")

    def __call__(self, spots: Array, maximum: Maximum = jnp.maximum) -> Array:
        return spots[0] - spots[1]


@built_in
class Basket(Underlying):
    """A weighted sum of the assets' spots, as the `on` of a payoff or a barrier.

    Args:
        weights: One for each asset, of either sign.
    """

    weights: Numbers = parameter()

    def check_structure(self) -> None:
        require_list(self, "weights")

    def check_assets(self, count: int) -> None:
        if self.weights.size != count:
            raise ValueError(f"Basket.weights must have one entry for each of {count} assets, got {self.weights.size}.")

    def __call__(self, spots: Array, maximum: Maximum = jnp.maximum) -> Array:
        return jnp.tensordot(self.weights, spots, 1)


@built_in
class BestOf(Underlying):
    """The highest of the assets' spots, as the `on` of a payoff or a barrier."""

    def __call__(self, spots: Array, maximum: Maximum = jnp.maximum) -> Array:
        return functools.reduce(maximum, spots)


@built_in
class WorstOf(Underlying):
    """The lowest of the assets' spots, as the `on` of a payoff or a barrier."""

    def __call__(self, spots: Array, maximum: Maximum = jnp.maximum) -> Array:
        return -functools.reduce(maximum, -spots)


def level(on: Underlying | None, spots: Array, maximum: Maximum = jnp.maximum) -> Array:
    return spots[0] if on is None else on(spots, maximum)


def check_watched(owner: str, on: Underlying | None, assets: int) -> None:
    """Raise unless `on` makes one number of so many assets."""
    if on is not None and assets == 1:
        raise ValueError(f"{owner}.on needs a model of several assets, but this one has 1. Leave on= out.")
    if on is not None:
        on.check_assets(assets)
    elif assets > 1:
        raise ValueError(f"{owner}.on must say what is watched among {assets} assets, such as Spread() or Asset(0).")
