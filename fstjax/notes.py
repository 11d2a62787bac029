"""What a desk asks of an autocallable besides its price."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._jax.promotion import standard_promotion
from .contracts.autocallable import Autocallable, _Ending
from .engine.accuracy import Accuracy
from .inputs import broadcast_shape
from .market import Market, integral
from .models.base import Model
from .models.regimes import asset_count
from .pricing import price


def _leading(numbers: np.ndarray, note: Autocallable, model: Model, market: Market) -> np.ndarray:
    """On an axis before all those that the inputs broadcast along."""
    if not isinstance(note, Autocallable):
        raise TypeError(f"note must be an Autocallable, got {type(note).__name__}.")
    return numbers.reshape(-1, *(1,) * len(broadcast_shape(note, model, market)))


@standard_promotion()
def fair_coupon(
    note: Autocallable, model: Model, market: Market, *, value: ArrayLike = 1.0, accuracy: Accuracy = "standard"
) -> Array:
    """The coupon, as a share of the notional for each date, at which an autocallable has a given value.

    Args:
        note: An `Autocallable`. Its own coupon is not used.
        model, market, accuracy: As for `price`.
        value: The value wanted, as a share of the notional.
    """
    trials = _leading(np.array([0.0, 0.1]), note, model, market)
    bare, paying = price(dataclasses.replace(note, coupon=trials), model, market, accuracy=accuracy)
    coupon = trials[1].item() * (value * note.notional - bare) / (paying - bare)  # the price is linear in the coupon
    return coupon * jnp.ones_like(note.coupon)


@standard_promotion()
def end_probabilities(
    note: Autocallable, model: Model, market: Market, *, accuracy: Accuracy = "standard"
) -> Float[Array, "... dates"]:
    """The risk-neutral chance that an autocallable ends on each of its dates, in a last axis. They sum to 1.

    Args:
        note: An `Autocallable`.
        model, market, accuracy: As for `price`.
    """
    which = _leading(np.arange(np.size(getattr(note, "dates", ()))), note, model, market)
    if isinstance(market.rate, Array) and market.rate.ndim:  # no one discount factor can be taken off afterwards
        if not isinstance(market.dividend_yield, Array) or asset_count(model) > 1:
            raise ValueError("With a rate for each regime, these chances need one asset and a flat dividend_yield.")
        market = dataclasses.replace(market, rate=0.0, dividend_yield=market.dividend_yield - market.rate)
    values = jnp.moveaxis(price(_Ending(note, which), model, market, accuracy=accuracy), 0, -1)
    return values * jnp.exp(integral(market.rate, 0.0, note.dates))
