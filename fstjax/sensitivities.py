"""`greeks`."""

import dataclasses
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, ArrayLike

from ._jax.control import each, frozen, in_turn, when
from .contracts.barriers import Barrier
from .contracts.base import Contract
from .engine.accuracy import Accuracy
from .engine.estimate import Estimate
from .engine.refinement import Outcome
from .fields import Role, declarations, fields_in_role
from .inputs import Inputs, on_any_mesh, prepare
from .market import Curve, Market
from .models.base import Model
from .numerics.elementary import once
from .preparation import prepared_slope, pulled_back
from .pricing import NewPricer, nan_unless_valid, price_of_one, refined, report
from .trades.holdings import Holding

_BARRIERS_TERMS = ("lower", "upper", "rebate")
_TOGETHER: dict[str, Role] = {"vega": "volatility", "correlation": "correlation"}
_MOST_TANGENTS = 48
_VOL_STEPS = 0.002, 0.01
WATCHED = ("price", "delta", "vega")
STEPS = (-2, -1, 1, 2)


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
    terms: dict[str, Array] | None = None
    """By name, in each coupon, level, floor and cap of the contract. A list of levels moves together."""

    @property
    def _additive(self) -> "Greeks":
        """What can be summed over different contracts."""
        return dataclasses.replace(self, terms=None, lower=None, upper=None, rebate=None)


class VolPath(NamedTuple):
    """How the leaves of a model follow some vol. A list has None for each leaf that does not."""

    slope: list[Any]
    """For vega and vanna."""
    step: ArrayLike
    points: list[Any]
    """Stacked, at `STEPS` from today. Volga is a difference of prices, since a fit turns a corner at every bound."""


def greeks(
    option: Holding, model: Model, market: Market, *, accuracy: Accuracy = "standard", parameters: bool = True
) -> Greeks:
    """The price and its derivatives, by autodiff. Arguments are as for `price`, and arrays broadcast alike.

    `parameters=False` leaves `model` and `terms` as None, which is several times faster if there are many. A
    `Portfolio` has no `terms`.
    """
    inputs = prepare(option, model, market, accuracy)
    outcome = GreeksOfOne(parameters).of_all(inputs, accuracy)
    report(outcome, inputs, WATCHED)
    return outcome.result


def _in_role(model: Model, role: Role) -> list[bool]:
    """For each leaf."""
    return [owner is not None and name in fields_in_role(owner, role) for owner, name, _ in declarations(model)]


def _own_path(model: Model) -> VolPath | None:
    """As all of its volatilities rise together. Only their squares count, so one that would pass 0 turns back."""
    pairs = list(zip(jax.tree.leaves(model), _in_role(model, "volatility"), strict=True))
    if not (vols := [leaf.min() for leaf, is_vol in pairs if is_vol]):
        return None
    step = frozen(jnp.stack(vols).min() / 4).clip(*_VOL_STEPS)
    points = [jnp.stack([abs(x + k * step).clip(1e-6) for k in STEPS]) if is_vol else None for x, is_vol in pairs]
    return VolPath([1.0 if is_vol else None for _, is_vol in pairs], step, points)


def shifted_rate(rate: Any, shift: Array) -> Any:
    return Curve(rate.times, rate.zero_rates + shift) if isinstance(rate, Curve) else rate + shift


class GreeksOfOne(eqx.Module):
    """Forward mode, unless the parameters are very many: tangents, like values, are shared by a strip of strikes.

    One solve carries the first derivatives, and a finer one the second. Nested, they would carry every product.
    """

    parameters: bool = eqx.field(static=True)
    path: VolPath | None = None
    """What vega is along, in place of the model's own volatilities."""
    ageing: list[Any] | None = None
    """For a prepared model: how its leaves change as time passes."""

    def of_all(self, inputs: Inputs, accuracy: Accuracy) -> Outcome:
        option, model, market = inputs
        own, ready = self.prepared(model)
        outcome = on_any_mesh(lambda *inputs: refined(own, inputs, accuracy), (option, ready, market))
        if ready is model:
            return outcome
        gradient = pulled_back(model, outcome.result.model) if self.parameters else None
        return outcome._replace(result=dataclasses.replace(outcome.result, model=gradient))

    def prepared(self, model: Model) -> tuple["GreeksOfOne", Model]:
        """The same Greeks in terms of the prepared model, and that model."""
        if (ready := model.prepared(0.0)) is model:
            return self, model
        (leaves, structure), path = jax.tree.flatten(model), self.path or _own_path(model)
        if path is not None:
            moved = (jax.tree.map(operator.itemgetter(k), path.points) for k in range(len(STEPS)))
            models = (jax.tree.unflatten(structure, eqx.combine(point, leaves)).prepared(0.0) for point in moved)
            points = list(map(jnp.stack, zip(*map(jax.tree.leaves, models), strict=True)))
            path = VolPath(prepared_slope(model, path.slope), path.step, points)
        return GreeksOfOne(self.parameters, path, prepared_slope(model, ageing=1.0)), ready

    def __call__(
        self, new_pricer: NewPricer, option: Contract, model: Model, market: Market
    ) -> tuple[Greeks, Estimate]:
        leaves, structure = jax.tree.flatten(model)
        wanted = self.parameters or isinstance(option, Barrier)
        terms = [name for name in fields_in_role(option, "term") if wanted and getattr(option, name) is not None]
        together = {name: moved for name, role in _TOGETHER.items() if any(moved := _in_role(model, role))}
        along: dict[str, list[Any]] = {name: [1.0 if flag else None for flag in own] for name, own in together.items()}
        along |= {"vega": self.path.slope} if self.path else {}
        along |= {"theta": self.ageing} if self.ageing else {}
        numbers = jax.tree.map(jnp.zeros_like, eqx.filter(model, eqx.is_inexact_array)) if self.parameters else None
        still: dict[str, Any] = dict.fromkeys(["theta", "rho", *along.keys() - {"vega"}], 0.0)
        still |= {"model": numbers, "terms": dict.fromkeys(terms, 0.0)}

        def estimated(bumps: dict[str, Any], spot: Array, changed: list[Any] = leaves, order: int = 2) -> Estimate:
            for name, slopes in along.items():
                shift, pairs = bumps.get(name, 0.0), zip(changed, slopes, strict=True)
                changed = [leaf if slope is None else leaf + shift * slope for leaf, slope in pairs]
            bumped = jax.tree.unflatten(structure, changed)
            bumped = eqx.apply_updates(bumped, bumps["model"]) if self.parameters else bumped
            contract = eqx.tree_at(
                lambda o: [getattr(o, name) for name in terms],
                option,
                [getattr(option, name) + bumps["terms"][name] for name in terms],
            )
            shifted = Market(spot, shifted_rate(market.rate, bumps["rho"]), market.dividend_yield, market.dividends)
            return new_pricer(bumped, shifted, bumps["theta"], order)(contract)

        start, unravel = ravel_pytree(still)
        jacobian = jax.jacfwd if len(start) <= _MOST_TANGENTS else jax.grad
        first_order = jacobian(lambda point: estimated(unravel(point), market.spot, order=1).value)
        # A coarser solve only checks the price, delta and vega.
        is_kept = jnp.equal(new_pricer(model, market).request.coarsening, 1)
        first = unravel(when(is_kept, lambda: once(first_order(start)), start))

        def second_order(point: list[Any]) -> tuple[Array, Array, Estimate]:
            changed = eqx.combine(point, leaves)
            return _second_order(
                lambda vol, at: estimated(still | {"vega": vol}, at, changed), market.spot, not self.path
            )

        if self.path:
            slopes, bends, estimate = _along(self.path, second_order, leaves, market.spot.size, is_kept)
        else:
            slopes, bends, estimate = second_order(leaves)
        first |= {name: first["terms"].get(name) for name in _BARRIERS_TERMS if isinstance(option, Barrier)}
        first["terms"] = first["terms"] if self.parameters else None
        shape = market.spot.shape
        in_vol: dict[str, Any] = dict.fromkeys(["vega", "vanna", "volga"])
        if "vega" in along:
            in_vol = {"vega": slopes[0, 0], "vanna": bends[0, 1:].reshape(shape), "volga": bends[0, 0]}
        if self.parameters and not self.path and sum(together.get("vega", ())) == 1:
            # The slope in a model's one volatility is its vega, which the finer solve has given.
            place = _in_role(first["model"], "volatility").index(True)
            own, tree = jax.tree.flatten(first["model"])
            own[place] = own[place] if own[place].ndim else in_vol["vega"]
            first["model"] = jax.tree.unflatten(tree, own)
        result = Greeks(
            estimate.value, slopes[1:, 0].reshape(shape), bends[1:, 1:].reshape(2 * shape), **first, **in_vol
        )
        factor = nan_unless_valid(option, model, market) * jnp.where(jnp.isnan(estimate.value), jnp.nan, 1.0)
        watched = _watched(estimate, market.spot.reshape(-1)[0], slopes[1], slopes[0])
        return jax.tree.map(lambda x: x * factor, result), watched._replace(value=watched.value * factor)


def in_spots(new_pricer: NewPricer, option: Contract, model: Model, market: Market) -> tuple[Array, Estimate]:
    """The price, each asset's delta and then each one's gamma. They need no derivative of the lattice's values."""

    def readings(spot: Array) -> tuple[Array, Estimate]:
        _, estimate = price_of_one(new_pricer, option, model, eqx.tree_at(lambda market: market.spot, market, spot))
        return jnp.concatenate(estimate[:3]), estimate

    def along(move: Array) -> tuple[Array, Array, Estimate]:
        def slope(spot: Array) -> tuple[Array, tuple[Array, Estimate]]:
            _, slopes, estimate = jax.jvp(readings, (spot,), (move,), has_aux=True)
            return slopes[0], (slopes, estimate)

        _, bend, (slopes, estimate) = jax.jvp(slope, (market.spot,), (move,), has_aux=True)
        return slopes, bend, estimate

    moves = np.eye(market.spot.size).reshape(-1, *market.spot.shape)
    slopes, bends, estimates = each(along, moves)
    estimate = jax.tree.map(lambda part: part[0], estimates)
    estimate = estimate._replace(**{name: getattr(estimate, name)[0] for name in Estimate._fields[:4]})
    result = jnp.concatenate([estimate.value[None], slopes[:, 0], bends])
    return result, _watched(estimate, market.spot.reshape(-1)[0], slopes[0])


def _second_order(
    estimated: Callable[[Array, Array], Estimate], spot: Array, volga: bool
) -> tuple[Array, Array, Estimate]:
    """In a shift of the vol and in each spot: the slopes of the price and of its two errors, and the price's Hessian.

    Every direction shifts the vol alike, so that they share one tangent in the loop. The spot enters only after it.
    Without `volga` the Hessian has 0 for that, and the loop has no second derivative.
    """
    units = jnp.append(1.0, jax.lax.stop_gradient(spot))
    moves = (jnp.eye(len(units)) * units)[:, 1:].reshape(-1, *spot.shape)

    def readings(vol: Array, spot: Array) -> tuple[Array, Estimate]:
        estimate = estimated(vol, spot)
        return jnp.stack(estimate[:3]), estimate

    def along(inner: Array, outer: Array) -> tuple[Array, Array, Estimate]:
        def slope(vol: Array, spot: Array) -> tuple[tuple[Array, Array], Estimate]:
            if volga:
                values, slopes, estimate = jax.jvp(readings, (vol, spot), (1.0, inner), has_aux=True)
            else:
                values, slopes, estimate = jax.jvp(lambda spot: readings(vol, spot), (spot,), (inner,), has_aux=True)
            return (values, slopes[0]), estimate

        _, (slopes, bend), estimate = jax.jvp(slope, (0.0, spot), (1.0, outer), has_aux=True)
        return slopes, bend, estimate

    columns, rows = np.triu_indices(len(units))
    slopes, bends, estimate = jax.vmap(along, out_axes=(0, 0, None))(moves[rows], moves[columns])
    pair = np.zeros((len(units),) * 2, int)
    pair[rows, columns] = pair[columns, rows] = np.arange(len(rows))
    if not volga:  # the inner direction had no shift of the vol
        bends += bends[pair[columns, 0]]

    def apart(joint: Array) -> Array:
        return jnp.concatenate([joint[:1], (joint[1:] - joint[0]) / units[1:, None]])

    return apart(once(slopes)[pair.diagonal()]), apart(apart(once(bends)[pair]).T), estimate


def _along(
    path: VolPath, second_order: Callable[[list[Any]], Any], leaves: list[Any], assets: int, wanted: Array
) -> tuple[Array, Array, Estimate]:
    """`second_order` today, with a volga of fourth order from the path's points if that is `wanted`.

    One copy of the solve serves them all. A spot is served only if every solve serves it.
    """
    pairs = zip(leaves, path.points, strict=True)
    points = [None if own is None else jnp.concatenate([leaf[None], own]) for leaf, own in pairs]
    blank = jnp.zeros((1 + assets, 3)), jnp.zeros((1 + assets,) * 2), Estimate.exact(0, 0, 0, jnp.array(True))
    needed = wanted | (np.arange(1 + len(STEPS)) == 0)
    found = in_turn(lambda own: when(own[0], lambda: second_order(own[1]), blank), (needed, points))
    (slopes, bends, estimate), others = jax.tree.map(lambda part: part[0], found), found[2]
    volga = (others.value[1:] - estimate.value) @ np.array([-1, 16, 16, -1]) / (12 * path.step**2)
    return slopes, bends.at[0, 0].set(volga), estimate._replace(served=others.served.all())


def _watched(estimate: Estimate, spot: Array, *slopes: Array) -> Estimate:
    """A price can be within its bound while its slopes are far out, so delta and any vega are watched too.

    Each may be off by 2% of itself, or by what moves the price by its bound over 0.2% of the spot, or 1 vol point.
    """
    value, in_time, in_space = jnp.stack([jnp.stack(estimate[:3]), *slopes], axis=1)
    bounds, shares = (jnp.array(own[: len(value)]) for own in ([1, 500 / spot, 100], [0, 0.02, 0.02]))
    allowed = jnp.maximum(estimate.allowed * bounds, jnp.abs(value) * shares)
    return estimate._replace(value=value, in_time=in_time, in_space=in_space, allowed=allowed)
