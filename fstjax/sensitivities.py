"""`greeks`."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from .compiling import compiled
from .contracts.options import Barrier, Option
from .engine.accuracy import Accuracy
from .engine.doubt import UNSTRETCHED, Estimate
from .engine.dynamics import Dynamics
from .engine.valuation import evaluate
from .inputs import broadcast, check_combination, prepare
from .market import Curve, Market, Rate
from .models.base import Model
from .pricing import nan_unless_valid, report

_DATES = ("maturity", "dates", "monitoring", "time")
_TERMS = ("lower", "upper", "rebate")


class Greeks(eqx.Module):
    """Derivatives of the price, per unit and per year: a vega of 37 is 0.37 for one vol point.

    With several assets, `delta` and `vanna` end in an axis of assets, and `gamma` in two.
    """

    price: Array
    delta: Array
    gamma: Array
    theta: Array
    """As time passes and every date, and every forward rate, comes nearer. Usually negative."""
    rho: Array
    """In a parallel shift of the interest rate, with the yield held."""
    vega: Array | None
    """In every `sigma` of the model together. None, like `vanna` and `volga`, if it has none."""
    vanna: Array | None
    volga: Array | None
    model: Any
    """The derivative in each parameter, in the shape of the model."""
    correlation: Array | None = None
    """With several assets: in all their correlations together."""
    lower: Array | None = None
    upper: Array | None = None
    rebate: Array | None = None
    """For barrier options: in each barrier's level, and in the rebate."""


def greeks(
    option: Option, model: Model, market: Market, *, accuracy: Accuracy = "standard", parameters: bool = True
) -> Greeks:
    """The price and its derivatives, by autodiff. Arguments are as for `price`, and arrays broadcast alike.

    `parameters=False` leaves `model` as None, which is several times faster for a model with many parameters.
    """
    inputs = prepare(option, model, market, accuracy)
    result, estimate = _greeks(*inputs, accuracy, UNSTRETCHED, parameters)
    report(estimate, inputs, lambda stretch: _greeks(*inputs, accuracy, stretch, parameters)[1])
    return result


@compiled
def _greeks(
    option: Option, model: Model, market: Market, accuracy: Accuracy, stretch: ArrayLike, parameters: bool = False
) -> tuple[Greeks, Estimate]:
    check_combination(option, model, market)
    one = functools.partial(_greeks_of_one, accuracy=accuracy, stretch=stretch, parameters=parameters)
    return broadcast(one, option, model, market)


def _shifted(tree: Any, shifts: dict[str, Array]) -> Any:
    """Add to each number the shift for its field's name. A payoff function and common jumps are left alone."""

    def visit(path: tuple[Any, ...], leaf: Any) -> Any:
        *owners, name = (getattr(key, "name", "") for key in path)
        return leaf + shifts[name] if name in shifts and not {"function", "common_jumps"} & set(owners) else leaf

    return jax.tree_util.tree_map_with_path(visit, tree)


def _moved(rate: Rate, shift: Array | float, elapsed: Array) -> Any:
    """The rate after a parallel shift, as seen once `elapsed` has passed."""
    if isinstance(rate, tuple):
        return tuple(_moved(curve, shift, elapsed) for curve in rate)
    if not isinstance(rate, Curve):
        return rate + shift
    times = rate.times - elapsed
    return Curve(times, (rate.zero_rates * rate.times - rate.zero_rates[0] * elapsed) / times + shift)


def _greeks_of_one(
    option: Option, model: Model, market: Market, accuracy: Accuracy, stretch: ArrayLike, parameters: bool
) -> tuple[Greeks, Estimate]:
    """Forward mode throughout: its tangents, like the values, are shared by a whole strip of strikes."""
    numbers = eqx.filter(model, eqx.is_inexact_array)
    names = {getattr(path[-1], "name", None) for path, _ in jax.tree_util.tree_leaves_with_path(numbers)}
    terms = [name for name in _TERMS if isinstance(option, Barrier) and getattr(option, name) is not None]
    together = [name for name in ("sigma", "correlation") if name in names]
    still = dict.fromkeys(["theta", "rho", *terms, *together], 0.0) | {
        "model": jax.tree.map(jnp.zeros_like, numbers) if parameters else None
    }
    start, unravel = ravel_pytree(still)

    def value(point: Array, spot: Array) -> tuple[Array, Estimate]:
        bumps = unravel(point)
        shifts = dict.fromkeys(_DATES, -bumps["theta"]) | {name: bumps[name] for name in terms}
        contract, dividends = _shifted((option, market.dividends), shifts)
        changed = _shifted(model, {name: bumps[name] for name in together})
        changed = eqx.apply_updates(changed, bumps["model"]) if parameters else changed
        rates = _moved(market.rate, bumps["rho"], bumps["theta"]), _moved(market.dividend_yield, 0.0, bumps["theta"])
        moved = Market(spot, *rates, dividends)
        estimate = evaluate(contract, Dynamics(changed, moved), moved, accuracy, stretch)
        return estimate.value, estimate

    def in_spot(point: Array) -> tuple[Array, tuple[Array, tuple[Array, Estimate]]]:
        def with_delta(spot: Array) -> tuple[Array, tuple[Array, Estimate]]:
            delta, estimate = jax.jacfwd(value, 1, has_aux=True)(point, spot)
            return delta, (delta, estimate)

        gamma, (delta, estimate) = jax.jacfwd(with_delta, has_aux=True)(market.spot)
        return estimate.value, (delta, (gamma, estimate))

    def in_everything(point: Array) -> tuple[tuple[Array, Array], tuple[Array, Estimate]]:
        gradient, (delta, rest) = jax.jacfwd(in_spot, has_aux=True)(point)
        return (gradient, delta), rest

    vanna = volga = None
    if "sigma" in together:
        sigma = ravel_pytree(still | {"sigma": 1.0})[0]
        (gradient, delta), (mixed, vanna), (gamma, estimate) = jax.jvp(in_everything, (start,), (sigma,), has_aux=True)
        volga = unravel(mixed)["sigma"]
    else:
        (gradient, delta), (gamma, estimate) = in_everything(start)

    slopes = unravel(gradient)
    result = Greeks(estimate.value, delta, gamma, vega=slopes.pop("sigma", None), vanna=vanna, volga=volga, **slopes)
    factor = nan_unless_valid(option, model, market)
    return jax.tree.map(lambda x: x * factor, result), estimate._replace(value=estimate.value * factor)
