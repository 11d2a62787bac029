"""`simulate` and `sample_paths`."""

import dataclasses
import functools
import numbers
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ._jax.compiling import compiled
from ._jax.control import frozen
from ._jax.promotion import standard_promotion
from ._jax.threads import warn
from .contracts.base import Contract
from .contracts.payments import Payment
from .engine.accuracy import AccuracyWarning
from .engine.outline import requirements
from .fields import as_array, is_traced, raise_invalid, refuse_calendar
from .inputs import broadcast, check_terms, prepare
from .market import Market
from .models.base import Model
from .models.regimes import asset_count
from .pricing import nan_unless_valid
from .processes import process_of
from .simulation import payments, uniforms
from .simulation.paths import Paths, Timeline, cuts_of, needs_short_steps
from .simulation.payments import SHORT_STEPS, Agenda
from .trades.holdings import Holding, Portfolio

_PATHS, _FEWEST_BATCHES = 2**17, 32
_BATCH_SIZES = 16, 8192
_NOT_FINITE = (
    "The simulation is not finite. Check that the contract's dates increase and end by its maturity, that its payoff "
    "is finite, and that both tails of the model's log return fall at least exponentially. A JointLevyModel of your "
    "own also needs a diffusion, and no step that is very short beside the others."
)


class Simulation(eqx.Module):
    """A price by Monte Carlo. Each array has the shape that the inputs broadcast to."""

    price: Array
    error: Array
    """One standard error of `price`, in the same currency. It has no derivative."""


@standard_promotion()
def simulate(
    option: Holding, model: Model, market: Market, *, key: Any, paths: int | None = None, steps: int | None = None
) -> Simulation:
    """Today's value of a contract with no early exercise, by randomised quasi-Monte Carlo.

    It works under `jit`, `vmap` and `grad`, on any number of assets, and its memory does not grow with the paths.

    Args:
        option, model, market: As for `price`, and arrays broadcast alike. All use the same random numbers.
        key: A JAX random key, or a whole number as its seed.
        paths: How many, at least. They come in 32 or more independent batches, whose spread gives the error. The
            default is 131,072, and twice that on more than three assets, where Sobol's points gain less.
        steps: The even steps to the maturity, where steps are not exact: 512 for a barrier that is watched all the
            time, and else 256 under a variance, or regimes on several assets. Their bias is not in the error.

    Warns:
        AccuracyWarning: Outside `jit`, if a barrier's price has not settled in the steps.
    """
    inputs = option, model, market = prepare(option, model, market, "standard")
    paths = _PATHS * (1 + (asset_count(model) > 3)) if paths is None else _count("paths", paths)
    steps = None if steps is None else _count("steps", steps)
    size = int(np.clip(2 ** (max(paths // _FEWEST_BATCHES, 1).bit_length() - 1), *_BATCH_SIZES))
    terms = model.prepared(0.0), market, _bits(key), max(-(-paths // size), _FEWEST_BATCHES), size, steps
    if isinstance(option, Portfolio):
        means = sum(option.quantities[k] * _batches(trade, *terms) for k, trade in enumerate(option.options))
    else:
        means = _batches(option, *terms)
    price, error, bias = _summary(means)
    _raise_unless_finite(price, inputs, model, option.maturity)
    if not is_traced(bias) and np.any(bias):
        warn(
            f"The barrier's steps may bias the price by {np.max(bias):.1g}, which is more than its error. "
            "Compare it with more steps.",
            AccuracyWarning,
            stacklevel=3,
        )
    return Simulation(price, error)


def _batches(
    option: Contract, model: Model, market: Market, bits: Array, count: int, size: int, steps: int | None
) -> Array:
    """Three programs, so that only the second knows the model, and only the others the contract."""
    check_terms(option, model, market)
    timing = _timing(model)

    def one(option: Contract, model: Model, market: Market) -> Array:
        agenda = _agenda(option, market, *timing, steps)
        # The spot is left out, so that an array of spots shares its moves.
        paths, valid = _paths(model, eqx.tree_at(lambda market: market.spot, market, np.ones(())), agenda.timeline)
        return _means(option, market, agenda, paths, valid, bits, count, size)

    return broadcast(one, option, model, market)


_agenda = compiled(payments.agenda)


@compiled
def _timing(model: Model) -> tuple[Array, Array, bool]:
    process = process_of(model, Market(np.ones(())))
    return process.jump_times, cuts_of(process), needs_short_steps(process)


@compiled
def _paths(model: Model, market: Market, timeline: Timeline) -> tuple[Paths, Array]:
    return Paths(model, market, timeline), nan_unless_valid(model, market)


@compiled
def _means(
    option: Contract, market: Market, agenda: Agenda, paths: Paths, valid: Array, bits: Array, count: int, size: int
) -> Array:
    keys = jax.random.split(jax.random.wrap_key_data(bits, impl="threefry2x32"), count)
    sound = functools.reduce(jnp.logical_and, (holds for _, holds in requirements(option)))
    factor = valid * nan_unless_valid(option, market) * jnp.where(sound, 1.0, jnp.nan)
    return factor * payments.batch_means(option, market, agenda, paths, keys, size)


@jax.jit
@standard_promotion()
def _summary(means: Float[Array, "... batches 2"]) -> tuple[Array, Array, Array]:
    """The price and its error; and the change at a lower order, where that stands out from the error and its own."""
    prices, changes = means[..., 0], frozen(means[..., 0] - means[..., 1])
    error, noise = (frozen(each).std(-1, ddof=1) / np.sqrt(prices.shape[-1]) for each in (prices, changes))
    bias = jnp.abs(changes.mean(-1))
    return prices.mean(-1), error, jnp.where(bias > error + 3 * noise + 1e-12 * jnp.abs(prices[..., 0]), bias, 0.0)


@standard_promotion()
def sample_paths(
    times: ArrayLike, model: Model, market: Market, *, key: Any, paths: int, steps: int | None = None
) -> Float[Array, "paths times ..."]:
    """Independent paths of the spot, under the risk-neutral law: a row for each path, and a column for each time.

    With several assets there is a last axis for them. On a dividend's date the spot is that after the drop.

    Args:
        times: Years from today, increasing.
        model, market: As for `price`, with one spot for each asset.
        key, steps: As for `simulate`.
        paths: How many.
    """
    refuse_calendar("times", times)
    _, model, market = prepare(Payment(0.0, 0.0), model, market, "standard")
    listed = as_array(times)
    if not isinstance(listed, jax.Array) or listed.ndim != 1 or not listed.size:
        raise ValueError(f"times must be a list of one or more years from today, got {times!r}.")
    if not is_traced(listed) and not ((np.diff(listed) > 0).all() and 0 <= listed[0] <= listed[-1] < np.inf):
        raise ValueError(f"times must be finite, >= 0 and in strictly increasing order, got {times!r}.")
    steps = SHORT_STEPS if steps is None else _count("steps", steps)
    spots = _sampled(listed, model.prepared(0.0), market, _bits(key), _count("paths", paths), steps)
    _raise_unless_finite(spots, (model, market), model, listed)
    return spots


@compiled
def _sampled(times: Array, model: Model, market: Market, bits: Array, paths: int, steps: int) -> Array:
    check_terms(Payment(0.0, 0.0), model, market)
    if asset_count(model) == 1 and market.spot.ndim:
        raise ValueError("sample_paths needs one spot for each asset. Batch markets with jax.vmap.")
    if isinstance(market.rate, Array) and market.rate.ndim:  # discounting would then favour some regimes
        if not isinstance(market.dividend_yield, Array):
            raise ValueError("With a rate for each regime, sample_paths needs a flat dividend_yield.")
        market = dataclasses.replace(market, rate=0.0, dividend_yield=market.dividend_yield - market.rate)
    steps *= needs_short_steps(process := process_of(model, market))
    even = times[-1] * np.arange(1, steps + 1) / max(steps, 1)
    timeline = Timeline.of([times, cuts_of(process), even], market, times[-1])

    def visit(kept: Array, place: Array, spots: Array, _: Array) -> tuple[Array, None]:
        return kept.at[place].set(spots), None  # the place -1 is a spare

    draw = uniforms.independent(jax.random.wrap_key_data(bits, impl="threefry2x32"), paths)
    blank = jnp.zeros((len(times) + 1, market.spot.size, paths))
    spots = Paths(model, market, timeline).walk(market.spot, draw, paths, visit, blank, timeline.places(times))[0][:-1]
    return jnp.moveaxis(spots, -1, 0).reshape(paths, len(times), *market.spot.shape) * nan_unless_valid(model, market)


def _count(name: str, value: Any) -> int:
    if (
        isinstance(value, bool)
        or not isinstance(value, int | float | np.number)
        or not 1 <= value < 2**40
        or float(value) % 1
    ):
        raise ValueError(f"{name} must be a whole number >= 1, got {value!r}. Under jit, make it a static argument.")
    return int(value)


def _bits(key: Any) -> Array:
    """Two words drawn from it, so that one program serves every kind of key."""
    is_array = isinstance(key, jax.Array | np.ndarray)
    if isinstance(key, numbers.Integral) or (is_array and key.shape == () and jnp.issubdtype(key.dtype, jnp.integer)):
        key = jax.random.key(key)
    elif not is_array or key.shape != (() if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) else (2,)):
        raise ValueError(f"key must be one JAX random key, as jax.random.key(0) gives, or a whole number, got {key!r}.")
    return jax.random.bits(key, (2,), np.uint32)


def _raise_unless_finite(result: Array, inputs: Any, model: Model, times: Array) -> None:
    if not is_traced((result, inputs)) and not np.isfinite(result).all():
        raise_invalid(inputs)
        model.check_time(float(np.max(times)))
        raise ValueError(_NOT_FINITE)
