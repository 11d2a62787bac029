"""Where the lattice lies: wide enough, by Chernoff's bound on each tail, that its ends cannot be felt."""

import math
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from ..contracts.options import Barrier, Option, Shout
from ..contracts.payoffs import Payoff, Struck, Vanilla
from ..market import CashDividend, Market, has_cash_dividends, retained
from .dynamics import Dynamics
from .lattice import FADE, Lattice
from .plan import Plan

Interval = Float[Array, "assets 2"]
"""The lowest and the highest log-spot."""

_FARTHEST_STRIKE = math.log(100)
_FARTHEST_BOUNDARY = math.log(20)
_LONGEST_REACH = 40.0
_PAPERS_REACH = 2.0  # the narrowest of the fixed windows that the paper recommends, in its section 3.3
# Of the error bound, for each end of the window: on one axis, and on several, where points are dear. Chernoff's bound
# is itself about ten times too high.
_TAIL_SHARE = 0.05, 0.5

Tree = TypeVar("Tree")


def frozen(tree: Tree) -> Tree:
    """Where the nodes lie does not change a price, so it has no derivative."""
    return jax.tree.map(lambda x: stop_gradient(x) if eqx.is_array(x) else x, tree)


def _tilts(option: Option, spot: Array) -> Float[Array, "assets 2"]:
    """The powers of the spot that the error at the lower and at the upper end grows by."""
    if len(spot) > 1:
        return jnp.array([[0.0, 1.0]])
    if not isinstance(option.payoff, Payoff):
        return jnp.array([[1.0, 0.0]])
    probes = spot * jnp.exp(jnp.array([-16.0, -8.0, 8.0, 16.0]))
    sizes = jnp.log(jnp.abs(option.payoff.value(probes[None])) + 1e-3 * spot)
    down, up = (sizes[0] - sizes[1]) / 8, (sizes[3] - sizes[2]) / 8
    return jnp.stack([jnp.where(down > 0.01, -down, 1.0), jnp.where(up > 1.01, up, 0.0)])[None]


def reach(option: Option, dynamics: Dynamics, spot: Array, time: Array, tolerance: Array | float) -> Interval:
    """How far below and above its start the log-price can go before `time`, and still matter."""
    powers, moments = dynamics.tail_bounds(time)
    side = jnp.array([-1.0, 1.0])
    rates = side[:, None] * (powers - _tilts(option, spot)[..., None])
    interest, payout = dynamics.accrued(0.0, time)
    carry = interest - payout
    # Markov's inequality is applied to exp(p X) less its tangent, whose mean is small when a jump is unlikely.
    excess = jnp.expm1(moments - (powers[..., None] * carry[:, None, None] - interest).min(-1))
    excess /= jnp.minimum(jnp.abs(powers - 0.5) - 0.5, 1)
    logs = jnp.log(jnp.maximum(excess / tolerance, 100)) + jnp.maximum(-interest.min(), 0)
    distances = jnp.where(rates > 0, logs / rates, jnp.inf).min(-1) + (side[:, None] * carry[:, None]).max(-1).clip(0)
    return side * jnp.clip(distances, 1e-6, _LONGEST_REACH)


def strip_range(option: Option, dynamics: Dynamics, plan: Plan) -> Interval:
    """The values of log(spot / strike) at which early exercise has any optionality.

    Those are the ones that can reach the strike, or the spot r K / q at which interest and yield balance.
    """
    option, dynamics = frozen((option, dynamics))
    assert isinstance(option.payoff, Struck)
    interest, payout = dynamics.accrued(0.0, option.maturity)
    most = dynamics.most_carry(option.maturity)
    moves = reach(option, dynamics, jnp.ones(1), option.maturity, _TAIL_SHARE[0] * plan.bound / most.clip(1e-3, 1))
    balanced = (interest * payout[0] > 0) & isinstance(option.payoff, Vanilla)
    balance = jnp.log(jnp.where(balanced, interest / payout[0], 1.0))
    depth = jnp.clip((option.payoff.sign * balance).max(), 0, _FARTHEST_BOUNDARY)
    ends = jnp.sort(jnp.stack([0.0, option.payoff.sign * depth]))
    return jnp.clip(ends - moves[:, ::-1], -_FARTHEST_STRIKE, _FARTHEST_STRIKE)


def place(option: Option, dynamics: Dynamics, market: Market, trusted: Interval, plan: Plan, stretch: Array) -> Lattice:
    """A lattice that is accurate for spots in `trusted`. On one asset, each barrier lies midway between two nodes."""
    fixed, dynamics, market, trusted = frozen((option, dynamics, market, trusted))
    shape = (plan.points,) * dynamics.assets
    moves = reach(fixed, dynamics, jnp.exp(trusted.mean(1)), fixed.maturity, _TAIL_SHARE[len(shape) > 1] * plan.bound)
    if plan.plain:
        moves = jnp.sign(moves) * jnp.maximum(jnp.abs(moves), _PAPERS_REACH)
    low, high = _ends(fixed, market, trusted, moves)
    spacing = stretch * (high - low) / (1 - 2 * FADE) / (jnp.array(shape) - 4)
    centre = (low + high) / 2
    origin = centre - spacing * (jnp.array(shape) - 1) / 2
    below = moves[:, 0] / (moves[:, 0] - moves[:, 1])
    # On several axes the powers sum to at most 1, where every model's joint moment is finite.
    damping = below.clip(0.1, 0.9) if len(shape) == 1 else (1 - below).clip(0, 1 / len(shape))
    if isinstance(option, Barrier) and len(shape) == 1:
        # The nodes follow the barriers, which is how a price comes to have a derivative in them.
        barriers = [jnp.log(at) for at in (option.lower, option.upper) if at is not None]
        if len(barriers) == 2:
            width = barriers[1] - barriers[0]
            spacing = width / jnp.maximum(jnp.floor(stop_gradient(width) / spacing), 16)
            origin = centre - stop_gradient(spacing) * (shape[0] - 1) / 2
        origin = barriers[0] - spacing * (jnp.round(stop_gradient((barriers[0] - origin) / spacing) - 0.5) + 0.5)
    elif (plan.plain or plan.twin) and len(shape) == 1 and isinstance(fixed.payoff, Struck):
        # With the strike on a node, the error changes smoothly with the inputs and regularly with the grid.
        origin += (jnp.log(fixed.payoff.strike) - origin + spacing / 2) % spacing - spacing / 2
    return Lattice(origin, spacing, shape, damping)


def _ends(option: Option, market: Market, trusted: Interval, moves: Interval) -> tuple[Array, Array]:
    low, high = trusted.T
    if isinstance(option, Shout):  # a shout reads the value at the strike
        strike = jnp.log(option.payoff.strike)
        low, high = jnp.minimum(low, strike), jnp.maximum(high, strike)
        moves = moves * (1.5 if has_cash_dividends(market) else 1)
    start, low, high = low, low + moves[:, 0] + jnp.log(retained(market, option.maturity)), high + moves[:, 1]
    if has_cash_dividends(market):
        cash = sum(
            d.amount * (d.time <= option.maturity + 1e-9) for d in market.dividends if isinstance(d, CashDividend)
        )
        low = jnp.minimum(low, jnp.log(jnp.maximum(jnp.exp(low) - cash, 1e-6 * jnp.exp(start))))
    return low, high
