"""`price`."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from .contracts.options import Option
from .engine.accuracy import Accuracy
from .engine.dynamics import Dynamics
from .engine.valuation import evaluate
from .fields import is_valid
from .inputs import broadcast, check_combination, prepare
from .market import Market
from .models.base import Model


@eqx.filter_jit
def _price(option: Option, model: Model, market: Market, accuracy: Accuracy) -> Array:
    check_combination(option, model, market)

    def one(option: Option, model: Model, market: Market) -> Array:
        dynamics = Dynamics(model, market)
        value = evaluate(option, dynamics, market, accuracy).value
        return value * jnp.where(is_valid((option, model, market)), 1.0, jnp.nan)

    return broadcast(one, option, model, market)


def price(option: Option, model: Model, market: Market, *, accuracy: Accuracy = "standard") -> Array:
    return _price(*prepare(option, model, market, accuracy), accuracy)
