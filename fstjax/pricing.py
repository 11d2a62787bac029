"""`price`, and what every verb does round its attempts."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ._jax.compiling import compiled, is_staged
from ._jax.control import batch_marker
from ._jax.threads import warn
from .batching import in_batches
from .contracts.base import Contract
from .engine.accuracy import Accuracy, AccuracyWarning
from .engine.estimate import Estimate, Request
from .engine.outline import requirements
from .engine.refinement import Attempt, Outcome, first_request, refine_concrete, refine_staged
from .engine.sizing.plan import Candidates
from .engine.valuation import Pricer
from .fields import is_built_in, is_traced, is_valid, raise_invalid
from .inputs import Inputs, broadcast, broadcast_shape, check_combination, on_any_mesh, prepare
from .market import Market
from .models.base import Model
from .padding import with_padding
from .processes import process_of
from .trades.blocks import summed
from .trades.holdings import Holding, Portfolio

NewPricer = Callable[..., Pricer]
"""A pricer for this attempt, from a model, a market and, if it is not 0, today's time."""
OfOne = Callable[[NewPricer, Contract, Model, Market], tuple[Any, Estimate]]
"""What a verb makes of one contract: its result, and the estimate by which that is judged."""


def price(option: Holding, model: Model, market: Market, *, accuracy: Accuracy = "standard") -> Array:
    """Today's value of a contract, in the spot's currency.

    Arrays of strikes, maturities, barriers and one-asset spots broadcast as in NumPy, and the result has their shape.
    Outside `jit`, invalid input raises a ValueError and a doubtful result an `AccuracyWarning`. Under `jit`, invalid
    input gives NaN.

    Args:
        option: A contract, such as `American(Put(100), 1)`, or a `Portfolio`.
        model: A model, such as `Kou(0.2, 1.5, 0.3, 25, 10)`.
        market: The spot, the rates and any dividends.
        accuracy: `"standard"`; `"high"`, which is ten times tighter; the bound itself as a share of the spot, such as
            1e-4; or a `Grid`.
    """
    inputs = prepare(option, model, market, accuracy)
    outcome = on_any_mesh(lambda *inputs: priced(inputs, accuracy), inputs)
    report(outcome, inputs)
    return outcome.result


def priced(inputs: Inputs, accuracy: Accuracy, estimates: bool = False) -> Outcome:
    option, model, market = inputs
    return refined(price_of_one, (option, model.prepared(0.0), market), accuracy, estimates)


def price_of_one(new_pricer: NewPricer, option: Contract, model: Model, market: Market) -> tuple[Array, Estimate]:
    estimate = new_pricer(model, market)(option)
    # The zero ties the price to every input, so that no derivative of an invalid price is a plausible 0.
    zero = 0 * sum(leaf.sum() for leaf in jax.tree.leaves((option, model, market)) if eqx.is_inexact_array(leaf))
    value = (estimate.value + zero) * nan_unless_valid(option, model, market)
    watched = {name: getattr(estimate, name)[None] for name in ("in_time", "in_space", "allowed")}
    return value, estimate._replace(value=value[None], **watched)


@compiled
def attempt(
    of_one: OfOne,
    inputs: Inputs,
    accuracy: Accuracy,
    level: Array | int,
    request: Request,
    pending: ArrayLike,
) -> Attempt:
    """One solve of every contract that the inputs broadcast to."""
    check_combination(*inputs)
    held: list[tuple[Candidates, bool]] = []

    def one(option: Contract, model: Model, market: Market, pending: Array) -> tuple[Any, Estimate]:
        def new_pricer(model: Model, market: Market, today: ArrayLike = 0.0, order: int = 0) -> Pricer:
            return Pricer(process_of(model, market, today), market, accuracy, level, request, pending, order, held)

        return of_one(new_pricer, option, model, market)

    # Every function of jax.numpy is a small `jit`, and those take half the time of tracing. A user's code keeps them,
    # since its loops would otherwise be unrolled.
    with jax.disable_jit(is_built_in(inputs)):
        result, estimate = broadcast(one, *inputs, pending)
    sizes = max((candidates.reachable for candidates, _ in held), default=1)
    slope_level = max((candidates.slope_level for candidates, _ in held), default=0)
    return Attempt(result, jax.lax.stop_gradient(estimate), sizes, any(adapts for _, adapts in held), slope_level)


def refined(of_one: OfOne, inputs: Inputs, accuracy: Accuracy, estimates: bool = False) -> Outcome:
    """Attempts until the error is within the bound. If `estimates`, it is judged in full even where none can warn."""
    if isinstance(inputs[0], Portfolio):
        return _total(of_one, inputs[0], *inputs[1:], accuracy, estimates)
    of_batch = functools.partial(_refined, of_one, accuracy=accuracy, estimates=estimates)
    return with_padding(lambda padded: in_batches(of_batch, padded, accuracy), inputs)


def _total(
    of_one: OfOne, portfolio: Portfolio, model: Model, market: Market, accuracy: Accuracy, estimates: bool
) -> Outcome:
    """A portfolio's bound is the sum of those of its positions, and so is its error."""

    def of_block(inputs: Inputs) -> tuple[Any, Any]:
        outcome = refined(of_one, inputs, accuracy, estimates)
        raise_if_invalid(outcome, inputs)
        return (getattr(outcome.result, "_additive", outcome.result), outcome.value), outcome[2:4]

    signed, unsigned = summed(of_block, portfolio, model, market, accuracy)
    return Outcome(*signed, *unsigned)


def _refined(of_one: OfOne, inputs: Inputs, accuracy: Accuracy, estimates: bool) -> Outcome:
    attempts, shape = functools.partial(attempt, of_one, inputs, accuracy), broadcast_shape(*inputs)
    if is_staged():
        (_, model, market), maturity = inputs, getattr(inputs[0], "maturity", None)
        return refine_staged(attempts, shape, estimates, batch_marker((model, maturity, market.rate)))
    first = attempts(*first_request(shape))
    return refine_concrete(attempts, first, estimates or not is_traced(first))


def nan_unless_valid(*inputs: Any) -> Array:
    """1 or NaN. As a factor it spoils derivatives too, which a `where` would not."""
    return jnp.where(is_valid(inputs), 1.0, jnp.nan)


def _all_of(option: Contract) -> dict[str, Array]:
    found: dict[str, Array] = {}
    for text, holds in requirements(option):
        found[text] = holds & found.get(text, True)
    return found


def raise_if_invalid(outcome: Outcome, inputs: Inputs) -> None:
    """If a price is concrete and not finite, name any input that is at fault."""
    if is_traced((outcome, inputs)) or np.isfinite(np.asarray(outcome.value)[..., 0]).all():
        return
    raise_invalid(inputs)
    inputs[1].check_time(float(np.max(inputs[0].maturity)))
    if isinstance(inputs[0], Portfolio):
        return
    for text, holds in broadcast(lambda option, *_: _all_of(option), *inputs).items():
        if not holds.all():
            raise ValueError(f"{type(inputs[0]).__name__} must have {text}.")


def report(outcome: Outcome, inputs: Inputs, names: Sequence[str] = ("price",)) -> None:
    """Status travels through `jit` as data, and is raised here if it is concrete."""
    if is_traced((outcome, inputs)):
        return
    raise_if_invalid(outcome, inputs)
    value, error, allowed = (np.asarray(part) for part in outcome[1:4])
    if not np.isfinite(value[..., 0]).all():
        message = "The price is not finite. Check that the payoff has a finite mean, and a model's exponent and strip."
    elif (error > allowed).any():
        worst = np.nanargmax(error / allowed)
        message = (
            f"The {names[worst % value.shape[-1]]} {value.flat[worst]:.8g} may be off by {error.flat[worst]:.1g}, more "
            f'than the usual {allowed.flat[worst]:.1g}. Compare it with accuracy="high", or with a finer Grid.'
        )
    else:
        return
    warn(message, AccuracyWarning, stacklevel=3)
