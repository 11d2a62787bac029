"""`estimate` and `settled_grid`: what refinement found, as data."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .contracts.base import Contract
from .engine.accuracy import Accuracy, Grid
from .fields import is_traced
from .inputs import on_any_mesh, prepare
from .market import Market
from .models.base import Model
from .pricing import priced, raise_if_invalid, report
from .trades.holdings import Holding, Portfolio


class PriceEstimate(eqx.Module):
    """A price and how far it may be off. Each array has the shape that the inputs broadcast to."""

    price: Array
    error: Array
    """An estimate of the absolute error of `price`, in the same currency. It has no derivative."""
    within_bound: Array
    """Whether `price` is finite and `error` is within the bound of the accuracy that was asked for."""


def estimate(option: Holding, model: Model, market: Market, *, accuracy: Accuracy = "standard") -> PriceEstimate:
    """The price with its estimated error. Arguments are as for `price`, and so is the cost.

    It works under `jit`, `vmap` and `grad`, where `price` cannot warn. It gives no warning itself: look at
    `within_bound`.
    """
    inputs = prepare(option, model, market, accuracy)
    outcome = on_any_mesh(lambda *inputs: priced(inputs, accuracy, estimates=True), inputs)
    raise_if_invalid(outcome, inputs)
    xp = jnp if is_traced(outcome) else np
    value, error, allowed = (xp.asarray(part)[..., 0] for part in outcome[1:4])
    return PriceEstimate(outcome.result, jnp.asarray(error), jnp.asarray(xp.isfinite(value) & (error <= allowed)))


def settled_grid(option: Contract, model: Model, market: Market, *, accuracy: Accuracy = "standard") -> Grid:
    """The `Grid` that `price` ends on for these inputs. For arrays it is the finest that any entry needs.

    As `accuracy=`, it compiles one size of lattice and always takes the same steps, so prices are smooth in every
    input. It suits inputs near these: use `estimate` to check others. A `Grid` is a shape, so call this outside `jit`.
    """
    inputs = prepare(option, model, market, accuracy)
    if isinstance(option, Portfolio):
        raise ValueError("Each trade of a Portfolio has a grid of its own. Call settled_grid on one trade at a time.")
    outcome = priced(inputs, accuracy)
    if is_traced(outcome):
        raise ValueError(
            "settled_grid needs concrete numbers. Call it outside jit, vmap and grad, and pass the Grid in."
        )
    report(outcome, inputs)
    if isinstance(accuracy, Grid) and accuracy.plain:
        return accuracy
    finest = np.nan_to_num(np.asarray(outcome.grid)).reshape(-1, 3).max(0, initial=0)
    points, steps, variances = (int(np.ceil(count)) or None for count in finest)
    return Grid(points, steps, variances=variances, sliding=True)
