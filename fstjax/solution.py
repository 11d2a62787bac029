"""`solve`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .compiling import compiled
from .contracts.options import DATE_TOLERANCE, Option
from .engine.accuracy import Accuracy
from .engine.doubt import Estimate
from .engine.dynamics import Dynamics
from .engine.survey import survey
from .engine.valuation import evaluate
from .fields import is_traced
from .inputs import broadcast, check_combination, prepare
from .market import Market
from .models.base import Model
from .pricing import nan_unless_valid, report


class Solution(eqx.Module):
    """A price, and the picture behind it. Fields that a contract does not have are None."""

    price: Array
    error: Array
    """An estimate of the price's absolute error, from a second solve on another, finer grid."""
    spots: Float[Array, "... points"]
    """The spots of `values`. With several assets there is a row for each, and `values` covers their product."""
    values: Float[Array, "regimes ..."]
    """Today's value in each regime, by spot; for a catastrophe option, by spot and by `losses`."""
    exercise_region: Bool[Array, "regimes ..."] | None = None
    """Where, among `values`, the holder exercises or shouts today."""
    times: Float[Array, " times"] | None = None
    """Years from today, increasing. Under `jit` or broadcasting, some are NaN: padding that keeps the shape fixed."""
    boundary: Float[Array, "times regimes ..."] | None = None
    """The spot at which the holder starts to act, or NaN if there is none in reach.

    For a shout option a last axis counts the shouts left, from 1. For a catastrophe option it holds past the trigger.
    """
    losses: Float[Array, " losses"] | None = None


def solve(option: Option, model: Model, market: Market, *, accuracy: Accuracy = "standard") -> Solution:
    """The price with an error estimate, values across spots and regimes, and the exercise boundary over time."""
    inputs = prepare(option, model, market, accuracy)
    solution, estimate = _solve(*inputs, accuracy)
    report(estimate, inputs)
    if solution.times is None or solution.boundary is None or solution.times.ndim > 1 or is_traced(solution):
        return solution
    real = np.isfinite(np.asarray(solution.times))
    return dataclasses.replace(solution, times=solution.times[real], boundary=solution.boundary[real])


@compiled
def _solve(option: Option, model: Model, market: Market, accuracy: Accuracy) -> tuple[Solution, Estimate]:
    check_combination(option, model, market)

    def one(option: Option, model: Model, market: Market) -> tuple[Solution, Estimate]:
        dynamics = Dynamics(model, market)
        estimate = evaluate(option, dynamics, market, accuracy)
        second, picture = survey(option, dynamics, market, accuracy)
        # The second solve removes at least 40% of the error, or 25% on several assets. Tails cut off by both stay.
        change = (2.5 if dynamics.assets == 1 else 4) * jnp.abs(second - estimate.value)
        tails = jnp.nan_to_num(estimate.allowed, posinf=0) / 100
        error = (change + estimate.error + tails) * (option.maturity > DATE_TOLERANCE)
        factor = nan_unless_valid(option, model, market)

        def spoil(leaf: Any) -> Any:
            return leaf * factor if eqx.is_inexact_array(leaf) else leaf

        return jax.tree.map(spoil, (Solution(estimate.value, error, **picture), estimate._replace(error=error)))

    return broadcast(one, option, model, market)
