"""Checks on an (option, model, market) triple as a whole, and NumPy-style broadcasting over it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .contracts.options import Barrier, European, Option, Shout
from .contracts.payoffs import CatastrophePut, Struck
from .engine.accuracy import Accuracy, Grid
from .fields import as_array, require_float64
from .market import Market, has_cash_dividends
from .models.base import LevyModel, Model
from .models.catastrophe import Catastrophe
from .models.multi_asset import JointLevyModel
from .models.regimes import RegimeSwitching, asset_count
from .models.stochastic_volatility import StochasticVolatility

Inputs = tuple[Option, Model, Market]

_MOST_ASSETS = 3
_BROADCAST_FIELDS = {"strike", "cash", "trigger", "maturity", "lower", "upper", "rebate", "spot"}


def prepare(option: Option, model: Model, market: Market, accuracy: Accuracy) -> Inputs:
    """Refuse arguments of the wrong kind, and turn the Python numbers of a user's own model into arrays."""
    require_float64()
    for name, value, kind, example in (
        ("option", option, Option, "European(Put(100), 1.0)"),
        ("model", model, Model, "BlackScholes(0.2)"),
        ("market", market, Market, "Market(spot=100)"),
    ):
        if not isinstance(value, kind):
            raise TypeError(
                f"{name} must be an object such as {example}, got {value!r}. The order is option, model, market."
            )
    if not isinstance(accuracy, Grid) and accuracy not in ("standard", "high"):
        raise ValueError(f'accuracy must be "standard", "high" or a Grid, got {accuracy!r}.')
    return jax.tree.map(lambda x: as_array(x) if type(x) in (int, float) else x, (option, model, market))


def check_combination(option: Option, model: Model, market: Market) -> None:
    """Refuse what does not fit together. Shapes decide this, so it raises under `jit` too."""
    regimes = model.regimes if isinstance(model, RegimeSwitching) else (model,)
    assets = asset_count(model)
    for regime in regimes:
        if not isinstance(regime, LevyModel | JointLevyModel | StochasticVolatility):
            raise ValueError(f"{type(regime).__name__} cannot be priced: subclass LevyModel or JointLevyModel.")
        for name in () if isinstance(regime, JointLevyModel) else regime.ranges():
            if type(regime).__module__.startswith("fstjax.") and getattr(regime, name).ndim:
                raise ValueError(f"{type(regime).__name__}.{name} must be one number. Batch models with jax.vmap.")
    if isinstance(model, StochasticVolatility) and (not isinstance(option, European) or has_cash_dividends(market)):
        raise ValueError(
            f"{type(model).__name__} supports only European options with no cash dividends. "
            "For other contracts use a Lévy or RegimeSwitching model."
        )
    if isinstance(option.payoff, CatastrophePut):
        if not isinstance(model, Catastrophe):
            raise ValueError(f"CatastrophePut needs a Catastrophe model: {type(model).__name__} is not supported.")
        if isinstance(option, Barrier):
            raise ValueError("A barrier on a CatastrophePut is not supported.")
    if assets > _MOST_ASSETS:
        raise ValueError(
            f"At most {_MOST_ASSETS} assets are supported, got {assets}: the grid grows as a power of them."
        )
    _check_market(market, assets, len(regimes))
    _check_underlyings(option, assets)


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


def _check_underlyings(option: Option, assets: int) -> None:
    if isinstance(option, Shout) and (assets > 1 or option.payoff.on is not None):
        raise ValueError("Shout is not supported on several assets, nor with on=.")
    for owner in (option.payoff, option):
        if isinstance(owner, Struck | Barrier):
            name = type(owner).__name__
            if owner.on is not None and assets == 1:
                raise ValueError(f"{name}.on needs a model of several assets, but this one has 1. Leave on= out.")
            if owner.on is not None:
                owner.on.check_assets(assets)
            elif assets > 1:
                raise ValueError(
                    f"{name}.on must say what is watched among {assets} assets, such as Spread() or Asset(0)."
                )


def broadcast(function: Callable[..., Any], option: Option, model: Model, market: Market) -> Any:
    """Map `function` over arrays of strikes, maturities, barriers and one-asset spots.

    Each axis is a `vmap` over only the fields that vary along it, so work that they do not enter is done once.
    """
    fields = _BROADCAST_FIELDS - ({"spot"} if asset_count(model) > 1 else set())
    tree: Any
    found, tree = jax.tree_util.tree_flatten_with_path((option, market))
    leaves = [leaf for _, leaf in found]
    chosen = {
        i: path[-1].name
        for i, (path, _) in enumerate(found)
        if getattr(path[-1], "name", None) in fields and "function" not in jax.tree_util.keystr(path)
    }
    try:
        jnp.broadcast_shapes(*(leaves[i].shape for i in chosen))
    except ValueError:
        shapes = ", ".join(f"{name} {leaves[i].shape}" for i, name in chosen.items() if leaves[i].ndim)
        raise ValueError(f"These shapes do not broadcast together: {shapes}. For a table, use x[:, None].") from None

    def call(arrays: dict[int, Array]) -> Any:
        rank = max(array.ndim for array in arrays.values())
        if rank == 0:
            one_option, one_market = tree.unflatten([arrays.get(i, leaf) for i, leaf in enumerate(leaves)])
            return function(one_option, model, one_market)
        size = jnp.broadcast_shapes(*(array.shape for array in arrays.values()))[0]
        axes = {i: 0 if array.ndim == rank and len(array) == size else None for i, array in arrays.items()}
        arrays = {i: array[0] if array.ndim == rank and axes[i] is None else array for i, array in arrays.items()}
        return jax.vmap(call, in_axes=(axes,))(arrays)

    return call({i: leaves[i] for i in chosen})
