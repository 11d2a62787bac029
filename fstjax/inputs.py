"""Checks on an (option, model, market) triple as a whole, and NumPy-style broadcasting over it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ._jax.meshes import laid_out
from .contracts.base import Contract
from .engine.accuracy import Accuracy, check_accuracy
from .fields import BUILT_IN, as_array, declarations, require_float64
from .market import Market
from .models.base import Model
from .models.multi_asset import JointLevyModel
from .models.regimes import asset_count
from .trades.holdings import Holding

Inputs = tuple[Contract, Model, Market]

_MOST_ASSETS = 3


def prepare(option: Holding, model: Model, market: Market, accuracy: Accuracy) -> tuple[Any, Model, Market]:
    """Refuse arguments of the wrong kind, and turn the Python numbers of a user's own classes into arrays."""
    require_float64()
    for name, value, kind, example in (
        ("option", option, Holding, "European(Put(100), 1.0)"),
        ("model", model, Model, "BlackScholes(0.2)"),
        ("market", market, Market, "Market(spot=100)"),
    ):
        if not isinstance(value, kind):
            raise TypeError(
                f"{name} must be an object such as {example}, got {value!r}. The order is option, model, market."
            )
    check_accuracy(accuracy)
    leaves, tree = jax.tree.flatten((option, model, market))
    if not any(type(leaf) in (int, float) for leaf in leaves):
        return option, model, market
    return jax.tree.unflatten(tree, [as_array(leaf) if type(leaf) in (int, float) else leaf for leaf in leaves])


def check_combination(option: Contract, model: Model, market: Market) -> None:
    """Refuse what does not fit together, or on a lattice. Shapes decide this, so it raises under `jit` too."""
    if (assets := asset_count(model)) > _MOST_ASSETS:
        raise ValueError(
            f"At most {_MOST_ASSETS} assets are supported, got {assets}: the grid grows as a power of them. "
            "Use simulate."
        )
    check_terms(option, model, market)


def check_terms(option: Contract, model: Model, market: Market) -> None:
    """Refuse what does not fit together, by any method."""
    assets = asset_count(model)
    _refuse_arrays(model)
    _check_market(market, assets, model._regimes())
    option.check_market(market, assets)


def _refuse_arrays(model: Model) -> None:
    for part in model._parts():
        _refuse_arrays(part)
    if type(model) in BUILT_IN and not isinstance(model, JointLevyModel):
        for name in model.ranges():
            if name not in model._lists and getattr(model, name).ndim:
                raise ValueError(f"{type(model).__name__}.{name} must be one number. Batch models with jax.vmap.")


def _check_market(market: Market, assets: int, regimes: int) -> None:
    if assets > 1 and market.spot.shape != (assets,):
        raise ValueError(f"Market.spot must have one entry for each of {assets} assets, got shape {market.spot.shape}.")
    if assets > 1 and market.dividends:
        raise ValueError("Market.dividends are not supported with several assets. Use dividend_yield.")
    per_yield = (assets, "asset") if assets > 1 else (regimes, "regime")
    for name, (count, unit) in (("rate", (regimes, "regime")), ("dividend_yield", per_yield)):
        value = getattr(market, name)
        if isinstance(value, tuple) and assets == 1:
            raise ValueError("Market.dividend_yield may be a list of Curves only with several assets. Give one Curve.")
        shape = (len(value),) if isinstance(value, tuple) else getattr(value, "shape", ())
        if shape not in ((), (count,)):
            raise ValueError(
                f"Market.{name} must be one number, a Curve, or one for each {unit} ({count}), got shape {shape}. "
                "Batch with jax.vmap."
            )
    if any(leaf.ndim for leaf in jax.tree.leaves(market.dividends)):
        raise ValueError("Each of Market.dividends must have one time and one amount. List the dividends one by one.")


_BROADCASTING: dict[Any, dict[int, str]] = {}


def broadcasting(option: Contract, model: Model, market: Market) -> tuple[list[Any], Any, dict[int, str]]:
    """The leaves of the option and the market, their structure, and the places and names of those that broadcast."""
    leaves, tree = jax.tree.flatten((option, market))
    if tree not in _BROADCASTING:
        fields = enumerate(declarations((option, market)))
        _BROADCASTING[tree] = {i: name for i, (_, name, declared) in fields if declared.get("broadcasts")}
    chosen, spot = _BROADCASTING[tree], len(jax.tree.leaves(option))
    by_asset = market.spot.ndim and asset_count(model) > 1
    return leaves, tree, {i: name for i, name in chosen.items() if i != spot} if by_asset else chosen


def broadcast_fields(option: Contract, model: Model, market: Market) -> list[tuple[str, Array]]:
    leaves, _, chosen = broadcasting(option, model, market)
    return [(name, leaves[i]) for i, name in chosen.items()]


def on_any_mesh(function: Callable[..., Any], inputs: Inputs) -> Any:
    """`function(*inputs)`, whose results lead with the axes that the inputs broadcast to, on any devices."""
    return laid_out(function, inputs, lambda *inputs: [leaf for _, leaf in broadcast_fields(*inputs)])


def broadcast_shape(option: Contract, model: Model, market: Market) -> tuple[int, ...]:
    leaves, _, chosen = broadcasting(option, model, market)
    try:
        return np.broadcast_shapes(*(leaves[i].shape for i in chosen))
    except ValueError:
        shapes = ", ".join(f"{name} {leaves[i].shape}" for i, name in chosen.items() if leaves[i].ndim)
        raise ValueError(f"These shapes do not broadcast together: {shapes}. For a table, use x[:, None].") from None


def broadcast(function: Callable[..., Any], option: Contract, model: Model, market: Market, *extras: ArrayLike) -> Any:
    """Map `function` over the arrays in fields that broadcast, and over `extras`, which it gets last.

    Each axis is a `vmap` over only the fields that vary along it, so work that they do not enter is done once.
    """
    broadcast_shape(option, model, market)
    leaves, tree, chosen = broadcasting(option, model, market)

    def call(arrays: dict[int, Array]) -> Any:
        rank = max((array.ndim for array in arrays.values()), default=0)
        if rank == 0:
            one_option, one_market = tree.unflatten([arrays.get(i, leaf) for i, leaf in enumerate(leaves)])
            return function(one_option, model, one_market, *(arrays[-1 - k] for k in range(len(extras))))
        size = jnp.broadcast_shapes(*(array.shape for array in arrays.values()))[0]
        axes = {i: 0 if array.ndim == rank and len(array) == size else None for i, array in arrays.items()}
        arrays = {i: array[0] if array.ndim == rank and axes[i] is None else array for i, array in arrays.items()}
        return jax.vmap(call, in_axes=(axes,))(arrays)

    return call({i: leaves[i] for i in chosen} | {-1 - k: jnp.asarray(extra) for k, extra in enumerate(extras)})
