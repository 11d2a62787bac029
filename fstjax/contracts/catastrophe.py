"""`CatastrophePut`."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..fields import Numbers, built_in, parameter
from ..numerics import laplace
from .events import PRICE
from .moment import Layers, Moment
from .payoffs import AbstractPayoff, Put, Struck

_LOSS_SHARES = np.array([0, 0.2, 0.4, 0.6, 0.8, 1, 1.2])  # of the trigger; all losses past it are alike


@built_in
class CatastrophePut(Struck):
    """A put that may be exercised only once insured losses exceed a trigger. It needs a `Catastrophe` model.

    The layer "value" is the plain put that it becomes. "short" holds its transform in the losses still needed.

    Args:
        strike: In the spot's currency. An array stands for as many contracts.
        trigger: The losses from today, in the units of the model's `loss_mean`.
    """

    strike: Numbers = parameter(broadcasts=True)
    trigger: Numbers = parameter(lower=0, closed=True, broadcasts=True)
    sign: ClassVar[int] = -1

    @property
    def on(self) -> None:
        return None

    def amount(self, moneyness: Array) -> Array:
        return moneyness

    def value(self, spots: Array) -> Array:
        """Nothing, because there are no losses yet."""
        return jnp.zeros_like(spots[0])

    def layers(self, at: Moment) -> Mapping[str, ArrayLike]:
        return {"short": jnp.zeros((2 * laplace.NODES, 1)), PRICE: self.paid(at)}

    def today(self, values: Layers, rough: bool) -> Array:
        value = laplace.inversion(laplace.NODES - 7 * rough) @ values["short"][:, 0]
        return value if rough else jnp.where(value < 0, 0.0, value)

    def loosened(self, bound: float) -> float:
        return max(2 * bound, 1e-6) if bound > 1e-6 else 1e-6

    def loss_trigger(self) -> Array:
        return self.trigger

    def diagnostics(self, of: Callable[[AbstractPayoff], dict[str, Any]]) -> dict[str, Any]:
        """Values gain a last axis of losses so far. Exercise needs them past the trigger, where it is a plain put."""
        triggers = self.trigger * (1 - _LOSS_SHARES[:-1])
        short = jax.lax.map(lambda trigger: of(dataclasses.replace(self, trigger=trigger))["values"], triggers)
        past = of(Put(self.strike))
        fields = {"values": jnp.stack([*short, past["values"]], axis=-1), "losses": self.trigger * _LOSS_SHARES}
        if "exercise_region" in past:
            fields["exercise_region"] = past["exercise_region"][..., None] & (_LOSS_SHARES > 1)
        return past | fields
