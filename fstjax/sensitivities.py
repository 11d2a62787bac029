"""`greeks`."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from .contracts.barriers import Barrier
from .contracts.base import Contract
from .engine.accuracy import Accuracy
from .engine.estimate import Estimate
from .fields import Role, declarations, fields_in_role
from .inputs import prepare
from .market import Curve, Market
from .meshes import on_any_mesh
from .models.base import Model
from .pricing import NewPricer, nan_unless_valid, refined, report

_TERMS = ("lower", "upper", "rebate")
_TOGETHER: dict[str, Role] = {"vega": "volatility", "correlation": "correlation"}
WATCHED = ("price", "delta", "vega")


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
    option: Contract, model: Model, market: Market, *, accuracy: Accuracy = "standard", parameters: bool = True
) -> Greeks:
    """The price and its derivatives, by autodiff. Arguments are as for `price`, and arrays broadcast alike.

    `parameters=False` leaves `model` as None, which is several times faster for a model with many parameters.
    """
    inputs = prepare(option, model, market, accuracy)
    outcome = on_any_mesh(lambda *inputs: refined(GreeksOfOne(parameters), inputs, accuracy), inputs)
    report(outcome, inputs, WATCHED)
    return outcome.result


def _in_role(model: Model, role: Role) -> list[bool]:
    """For each leaf."""
    return [owner is not None and name in fields_in_role(owner, role) for owner, name, _ in declarations(model)]


def _shifted(rate: Any, shift: Array) -> Any:
    return Curve(rate.times, rate.zero_rates + shift) if isinstance(rate, Curve) else rate + shift


@dataclasses.dataclass(frozen=True)
class GreeksOfOne:
    """Forward mode throughout: its tangents, like the values, are shared by a whole strip of strikes."""

    parameters: bool

    def __call__(
        self, new_pricer: NewPricer, option: Contract, model: Model, market: Market
    ) -> tuple[Greeks, Estimate]:
        numbers, (leaves, structure) = eqx.filter(model, eqx.is_inexact_array), jax.tree.flatten(model)
        terms = [name for name in _TERMS if isinstance(option, Barrier) and getattr(option, name) is not None]
        together = {name: moved for name, role in _TOGETHER.items() if any(moved := _in_role(model, role))}
        still = dict.fromkeys(["theta", "rho", *terms, *together], 0.0) | {
            "model": jax.tree.map(jnp.zeros_like, numbers) if self.parameters else None
        }
        start, unravel = ravel_pytree(still)

        def value(point: Array, spot: Array) -> tuple[Array, Estimate]:
            """The price, and its changes at lower orders, whose derivatives estimate the errors of the Greeks."""
            bumps, changed = unravel(point), leaves
            for name, moved in together.items():
                changed = [leaf + bumps[name] if flag else leaf for leaf, flag in zip(changed, moved, strict=True)]
            bumped = jax.tree.unflatten(structure, changed)
            bumped = eqx.apply_updates(bumped, bumps["model"]) if self.parameters else bumped
            contract = eqx.tree_at(
                lambda o: [getattr(o, name) for name in terms],
                option,
                [getattr(option, name) + bumps[name] for name in terms],
            )
            shifted = Market(spot, _shifted(market.rate, bumps["rho"]), market.dividend_yield, market.dividends)
            estimate = new_pricer(bumped, shifted, bumps["theta"], greeks=True)(contract)
            return jnp.stack(estimate[:3]), estimate

        def in_spot(point: Array) -> tuple[Array, tuple[Array, tuple[Array, Estimate]]]:
            def with_delta(spot: Array) -> tuple[Array, tuple[Array, Estimate]]:
                delta, estimate = jax.jacfwd(value, 1, has_aux=True)(point, spot)
                return delta[0], (delta, estimate)

            gamma, (delta, estimate) = jax.jacfwd(with_delta, has_aux=True)(market.spot)
            return jnp.stack(estimate[:3]), (delta, (gamma, estimate))

        def in_everything(point: Array) -> tuple[tuple[Array, Array], tuple[Array, Estimate]]:
            gradient, (delta, rest) = jax.jacfwd(in_spot, has_aux=True)(point)
            return (gradient, delta), rest

        vanna = volga = None
        if "vega" in together:
            along = ravel_pytree(still | {"vega": 1.0})[0]
            (gradient, delta), mixed, (gamma, estimate) = jax.jvp(in_everything, (start,), (along,), has_aux=True)
            vega, vanna, volga = gradient @ along, mixed[1][0], mixed[0][0] @ along
        else:
            (gradient, delta), (gamma, estimate) = in_everything(start)
            vega = jnp.zeros(3)

        result = Greeks(
            estimate.value, delta[0], gamma, vanna=vanna, volga=volga, **{"vega": None} | unravel(gradient[0])
        )
        factor = nan_unless_valid(option, model, market) * jnp.where(jnp.isnan(estimate.value), jnp.nan, 1.0)
        watched = _watched(estimate, delta.reshape(3, -1)[:, 0], vega, market.spot.reshape(-1)[0])
        return jax.tree.map(lambda x: x * factor, result), watched._replace(value=watched.value * factor)


def _watched(estimate: Estimate, delta: Array, vega: Array, spot: Array) -> Estimate:
    """A price can be within its bound while its slopes are far out, so those are watched too.

    Each may be off by 2% of itself, or by what moves the price by its bound over 0.2% of the spot, or 1 vol point.
    """
    value, in_time, in_space = jnp.stack([jnp.stack(estimate[:3]), delta, vega], axis=1)
    allowed = jnp.maximum(
        estimate.allowed * jnp.array([1, 500 / spot, 100]), jnp.abs(value) * jnp.array([0, 0.02, 0.02])
    )
    return estimate._replace(value=value, in_time=in_time, in_space=in_space, allowed=allowed)
