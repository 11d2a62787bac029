"""`solve`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ._jax.compiling import compiled
from .contracts.base import Contract
from .engine.accuracy import Accuracy
from .engine.diagnostics import diagnose
from .engine.refinement import Outcome
from .fields import is_traced
from .inputs import Inputs, broadcast, on_any_mesh, prepare
from .market import DATE_TOLERANCE, Market
from .models.base import Model
from .pricing import priced, report
from .processes import process_of
from .trades.holdings import Portfolio


class Solution(eqx.Module):
    """A price, and the picture behind it. Fields that a contract does not have are None."""

    price: Array
    error: Array
    """An estimate of the price's absolute error, from a second solve on another, finer grid."""
    spots: Float[Array, "... points"]
    """The spots of `values`. With several assets there is a row for each, and `values` covers their product."""
    values: Float[Array, "regimes ..."]
    """Today's value in each regime, by spot; for a catastrophe option, by spot and by `losses`.

    A variance gives one row, at its value today.
    """
    exercise_region: Bool[Array, "regimes ..."] | None = None
    """Where, among `values`, the holder exercises or shouts today."""
    times: Float[Array, " times"] | None = None
    """Years from today, increasing. Under `jit` or broadcasting, some are NaN: padding that keeps the shape fixed."""
    boundary: Float[Array, "times regimes ..."] | None = None
    """The spot at which the holder starts to act, or NaN if there is none in reach.

    For a shout option a last axis counts the shouts left, from 1. For a catastrophe option it holds past the trigger.
    """
    losses: Float[Array, " losses"] | None = None
    variances: Float[Array, " variances"] | None = None
    """Under Heston or Bates these, with today's among them, take the place of regimes in `boundary`."""


def solve(option: Contract, model: Model, market: Market, *, accuracy: Accuracy = "standard") -> Solution:
    """The price with an error estimate, values across spots and regimes, and the exercise boundary over time.

    Arguments are as for `price`, and the result is a `Solution`. It takes a second, finer solve.
    """

    def both(*inputs: Any) -> Outcome:
        found = priced(inputs, accuracy)
        ready = inputs[0], inputs[1].prepared(0.0), inputs[2]
        solution = _solution(ready, accuracy, found.result, found.error[..., 0], found.allowed[..., 0])
        return found._replace(result=solution, error=solution.error[..., None])

    inputs = prepare(option, model, market, accuracy)
    if isinstance(option, Portfolio):
        raise ValueError("A Portfolio is many solves, so only price and greeks take it. Solve each of its options.")
    outcome = on_any_mesh(both, inputs)
    report(outcome, inputs)
    solution: Solution = outcome.result
    if solution.times is None or solution.boundary is None or solution.times.ndim > 1 or is_traced(solution):
        return solution
    real = np.isfinite(np.asarray(solution.times))
    return dataclasses.replace(solution, times=solution.times[real], boundary=solution.boundary[real])


@compiled
def _solution(inputs: Inputs, accuracy: Accuracy, *found: Array) -> Solution:
    def one(option: Contract, model: Model, market: Market, value: Array, error: Array, allowed: Array) -> Solution:
        process = process_of(model, market)
        second, fields = diagnose(option, process, market, accuracy)
        # The second solve removes at least 40% of the error, or 25% on several assets. Tails cut off by both stay.
        change = (2.5 if process.assets == 1 else 4) * jnp.abs(second - value)
        error = jnp.maximum(change, error * (error > allowed)) + jnp.nan_to_num(allowed, posinf=0) / 100
        error *= option.maturity > DATE_TOLERANCE
        factor = jnp.where(jnp.isnan(value), jnp.nan, 1.0)
        return jax.tree.map(lambda x: x * factor if eqx.is_inexact_array(x) else x, Solution(value, error, **fields))

    return broadcast(one, *inputs, *found)
