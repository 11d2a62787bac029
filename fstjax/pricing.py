"""`price`, and what every verb does with its result."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from .compiling import compiled
from .contracts.options import Option
from .engine.accuracy import Accuracy, AccuracyWarning
from .engine.doubt import UNSTRETCHED, Estimate, rechecked
from .engine.dynamics import Dynamics
from .engine.valuation import evaluate
from .fields import is_traced, is_valid, raise_invalid
from .inputs import Inputs, broadcast, check_combination, prepare
from .market import Market
from .models.base import Model


def price(option: Option, model: Model, market: Market, *, accuracy: Accuracy = "standard") -> Array:
    """Today's value of `option`. Arrays of strikes, maturities, barriers and one-asset spots broadcast as in NumPy.

    `accuracy` is `"standard"`, `"high"` (ten times tighter) or a `Grid`. Outside `jit`, invalid input raises a
    ValueError and a doubtful result an `AccuracyWarning`. Under `jit`, invalid input gives NaN.
    """
    inputs = prepare(option, model, market, accuracy)
    estimate = _price(*inputs, accuracy, UNSTRETCHED)
    report(estimate, inputs, lambda stretch: _price(*inputs, accuracy, stretch))
    return estimate.value


@compiled
def _price(option: Option, model: Model, market: Market, accuracy: Accuracy, stretch: ArrayLike) -> Estimate:
    check_combination(option, model, market)

    def one(option: Option, model: Model, market: Market) -> Estimate:
        estimate = evaluate(option, Dynamics(model, market), market, accuracy, stretch)
        # The zero ties the price to every input, so that no derivative of an invalid price is a plausible 0.
        zero = 0 * sum(leaf.sum() for leaf in jax.tree.leaves((option, model, market)) if eqx.is_inexact_array(leaf))
        return estimate._replace(value=(estimate.value + zero) * nan_unless_valid(option, model, market))

    return broadcast(one, option, model, market)


def nan_unless_valid(*inputs: Any) -> Array:
    """1 or NaN. As a factor it spoils derivatives too, which a `where` would not."""
    return jnp.where(is_valid(inputs), 1.0, jnp.nan)


def report(estimate: Estimate, inputs: Inputs, again: Callable[[ArrayLike], Estimate] | None = None) -> None:
    """Status travels through `jit` as data, and is raised here if it is concrete."""
    if is_traced((estimate, inputs)):
        return
    value, error, allowed, _ = (np.asarray(part) for part in (rechecked(estimate, again) if again else estimate))
    if not np.isfinite(value).all():
        raise_invalid(inputs)
        message = "The price is not finite. Check that the payoff has a finite mean, and a model's exponent and strip."
    elif (error > allowed).any():
        worst = np.argmax(error / allowed)
        message = (
            f"The price {value.flat[worst]:.8g} may be off by {error.flat[worst]:.1g}, more than the usual "
            f'{allowed.flat[worst]:.1g}. Compare it with accuracy="high", or with a finer Grid.'
        )
    else:
        return
    warnings.warn(message, AccuracyWarning, stacklevel=3)
