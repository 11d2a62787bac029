"""`density`."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ._jax.promotion import standard_promotion
from .contracts.european import European
from .contracts.payoffs import DigitalCall, DigitalPut
from .engine.accuracy import Accuracy
from .market import Market
from .models.base import Model
from .pricing import price


@standard_promotion()
def density(
    spots: ArrayLike, time: ArrayLike, model: Model, market: Market, *, accuracy: Accuracy = "standard"
) -> Array:
    """The risk-neutral density of one asset's price, per unit of the price.

    It is the slope of a digital put in its strike, over the discount factor.

    Args:
        spots: The prices at which it is wanted.
        time: Years from today. It broadcasts with `spots`, and the result has their shape.
        model, market, accuracy: As for `price`.
    """
    strikes, time = DigitalPut(spots).strike, European(DigitalPut(spots), time).maturity  # which checks them

    def below(strikes: Array) -> Array:
        return price(European(DigitalPut(strikes), time), model, market, accuracy=accuracy)

    value, slope = jax.jvp(below, (strikes,), (jnp.ones_like(strikes),))
    if isinstance(market.rate, Array) and market.rate.ndim:
        return slope.clip(0) / (value + price(European(DigitalCall(spots), time), model, market, accuracy=accuracy))
    return slope.clip(0) / market.discount(time)
