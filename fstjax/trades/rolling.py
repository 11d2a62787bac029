"""Models and markets, as they are once some time has passed and nothing else has changed."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from ..fields import declarations, fields_in_role, on_device
from ..market import DATE_TOLERANCE, CashDividend, Curve, Market
from ..models.dated_jump import DatedJump

Tree = TypeVar("Tree")

_APART = 10 * DATE_TOLERANCE


def time_leaves(tree: object) -> list[bool]:
    """For each leaf, whether it holds times."""
    return [owner is not None and name in fields_in_role(owner, "time") for owner, name, _ in declarations(tree)]


def nearer(tree: Tree, years: float, soonest: float = 0.0) -> Tree:
    """With every time that much nearer. One that has passed comes at the `soonest`, and a list keeps its order."""

    def moved(times: np.ndarray) -> jax.Array:
        order = np.arange(times.shape[-1]) if times.ndim else 0
        left = np.where(np.abs(times - years) <= DATE_TOLERANCE, 0.0, times - years)
        return on_device(np.maximum(left, soonest + _APART * order))

    leaves, structure = jax.tree.flatten(tree)
    pairs = zip(leaves, time_leaves(tree), strict=True)
    return jax.tree.unflatten(structure, [moved(np.asarray(leaf)) if is_time else leaf for leaf, is_time in pairs])


def rolled(tree: Tree, years: float) -> Tree:
    """A model or a market whose pieces, jumps, forward rates and dividends keep their dates."""

    def spent(part: Any) -> Any:
        gone = isinstance(part, DatedJump) and part.time <= years + DATE_TOLERANCE
        return dataclasses.replace(part, means=0 * part.means, stds=0 * part.stds) if gone else part

    if not isinstance(tree, Market):
        return nearer(jax.tree.map(spent, tree, is_leaf=lambda part: isinstance(part, DatedJump)), years, _APART)

    def curve(rate: Any) -> Any:
        if isinstance(rate, tuple):
            return [*map(curve, rate)]
        if not isinstance(rate, Curve):
            return rate
        times = np.array(nearer(rate, years, _APART).times)
        times[-1] = max(times[-1], np.asarray(rate.times)[-1])  # the last forward carries on, whatever its end
        return Curve(times, np.cumsum(np.asarray(rate.forwards) * np.diff(times, prepend=0.0)) / times)

    def dividend(paid: Any) -> Any:
        size = "amount" if isinstance(paid, CashDividend) else "fraction"
        gone = paid.time <= years + DATE_TOLERANCE
        return dataclasses.replace(paid, **{size: 0.0}) if gone else nearer(paid, years)

    paid = [dividend(each) for each in tree.dividends]
    return Market(tree.spot, curve(tree.rate), curve(tree.dividend_yield), paid)  # type: ignore[return-value]


def with_knots(market: Market, count: int) -> Market:
    """The same market, with curves of so many knots. Markets of one shape share their compiled programs."""

    def padded(rate: Any) -> Any:
        if not isinstance(rate, Curve) or len(rate.times) >= count:
            return rate
        times = np.append(rate.times, np.asarray(rate.times)[-1] + np.arange(1, count - len(rate.times) + 1))
        return Curve(times, rate.integral(times) / times)

    rates = [padded(rate) for rate in (market.rate, market.dividend_yield)]
    return eqx.tree_at(lambda market: [market.rate, market.dividend_yield], market, rates)
