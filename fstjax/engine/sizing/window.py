"""Where the lattice lies: wide enough, by Chernoff's bound on each tail, that its ends cannot be felt."""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, ArrayLike, Bool, Float

from ..._jax.control import frozen, largest_sharing
from ...contracts.base import Contract
from ...contracts.events import AnyEvent
from ...market import DATE_TOLERANCE, CashDividend, Market, has_cash_dividends, retained
from ...numerics.elementary import once
from ...numerics.lattice import FADE
from ...processes import Process
from ..outline import Outline
from ..rules import pointwise
from .plan import Plan

Interval = Float[Array, "assets 2"]
"""The lowest and the highest log-spot."""

_LONGEST_REACH = 40.0
_PAPERS_REACH = 2.0  # the narrowest of the fixed windows that the paper recommends, in its section 3.3
_MAPPED_TAIL = 0.02
_NEAR = 1.5
_NOWHERE = 1e300
_LAST_SPOT = 0.25  # of the cash dividends: the highest at which a lattice ends, if they can take the spot to 0
_FARTHEST_READ = 7.0
_QUIET_PLACE = 0.5 - 12**-0.5  # a kink here needs the least correction, so there is least for exercise to cut off
BOUNDED = np.array([[1.0, 0.0]])
"""The `growth` of a value that is a straight line in the spot at either end."""
TAIL_SHARE = 0.05, 0.5
"""Of the error bound, for each end of the window: on one axis, and on several, where points are dear.

Chernoff's bound is itself about ten times too high.
"""


def horizon(contract: Contract, process: Process) -> Array:
    """The maturity. An expired contract gets a year, so that its unused lattice holds no NaN."""
    maturity = contract.maturity
    return jnp.where(maturity - process.today > DATE_TOLERANCE, maturity, process.today + 1.0)


def growth(outline: Outline, spot: Array) -> Float[Array, "assets 2"]:
    """The powers of the spot that the error at the lower and at the upper end grows by, judged far from `spot`."""
    if len(spot) > 1:
        return jnp.array([[0.0, 1.0]])
    probes, contract = spot * np.exp([-16.0, -8.0, 8.0, 16.0]), outline.contract
    layers = contract.at_maturity(pointwise(probes[None], contract.maturity, (spot[0] / 2, 2 * spot[0])))
    sizes = stop_gradient(jnp.abs(outline.layout.pack(outline.layout.fit(layers, 4))).max(0))
    logs = jnp.log(sizes + 1e-3 * spot)
    down, up = (logs[0] - logs[1]) / 8, (logs[3] - logs[2]) / 8
    return jnp.stack([jnp.where(down > 0.01, -down, 1.0), jnp.where(up > 1.01, up, 0.0)])[None]


def _driftless_moments(process: Process, time: Array) -> tuple[Array, Array]:
    """`Process.tail_bounds`, without the discounting and the drift that the rates give."""
    powers, moments = process.tail_bounds(time)
    interest, payout = process.carry.accrued(process.today, time)
    return powers, moments - (powers[..., None] * (interest - payout)[:, None, None] - interest).min(-1)


def reach(process: Process, time: Array, powers_of_error: Array | np.ndarray, tolerance: Array | float) -> Interval:
    """How far below and above its start the log-price can go before `time`, and still matter.

    For a mapped process it is the state. That knows nothing of how values grow in its tails, so on one axis, where
    points are cheap, it goes much further.
    """
    process, time = frozen((process, time))
    if process.is_mapped:
        return process.state_range(time, jnp.asarray(tolerance) * (_MAPPED_TAIL if process.assets == 1 else 1))
    powers, driftless = _driftless_moments(process, time)
    side = jnp.array([-1.0, 1.0])
    rates = side[:, None] * (powers - powers_of_error[..., None])
    interest, _ = process.carry.accrued(process.today, time)
    # Markov's inequality is applied to exp(p X) less its tangent, whose mean is small when a jump is unlikely.
    excess = jnp.expm1(driftless) / jnp.minimum(jnp.abs(powers - 0.5) - 0.5, 1)
    logs = jnp.log(jnp.maximum(excess / tolerance, 100)) + jnp.maximum(-interest.min(), 0)
    distances = jnp.where(rates > 0, logs / rates, jnp.inf).min(-1) + process.carry.drift(process.today, time)
    return side * jnp.clip(distances, 1e-6, _LONGEST_REACH)


def hull(position: Array, wanted: Array, marker: Bool[Array, ""]) -> Float[Array, " 2"]:
    """The least and the greatest `wanted` position of the spots that share a solve, or 0 if there is none."""
    ends = largest_sharing(jnp.where(wanted, position * np.array([-1, 1]), -jnp.inf), marker) * np.array([-1, 1])
    return jnp.where(jnp.isfinite(ends), ends, 0.0)


def served(
    position: Array, pending: Array, marker: Bool[Array, ""], moves: Interval, scope: ArrayLike, sliding: bool
) -> tuple[Bool[Array, ""], Interval]:
    """Whether this solve serves a pending spot, and the positions that it spans. Far spots get solves of their own.

    Unless they are `sliding`, the ends are rounded outward, so that a small change in a spot seldom moves the lattice.
    """
    width, real = moves[0, 1] - moves[0, 0], pending & jnp.isfinite(position)
    sided = position * np.array([1, -1])
    above, below = largest_sharing(jnp.where(real & (sided >= 0), -sided, -_NOWHERE), marker)
    anchor = jnp.where(above >= below, -above, below)  # the position nearest to 0
    near = jnp.abs(position - anchor) <= scope * jnp.maximum(_NEAR, width / 2)
    grain = width / 16
    ends = hull(position, real & near, marker) / grain
    ends = ((ends if sliding else jnp.round(ends)) + np.array([-0.5, 0.5])) * grain
    return pending & (near | ~real | ~jnp.isfinite(width)), ends[None]


def place(
    outline: Outline,
    process: Process,
    market: Market,
    plan: Plan,
    trusted: Interval,
    moves: Interval,
    barriers: Sequence[Array],
    points: Array | int,
    coarsening: Array,
) -> tuple[Array, Array, Array, Array | None]:
    """The origin, spacing, damping and `Axes.readable` of a lattice with so many `points` on each axis.

    It is accurate for log-spots in `trusted`, and has each of `barriers` midway between two nodes.
    """
    assets, pivot = len(moves), None if process.is_mapped else frozen(outline.contract.pivot_spot())
    if plan.plain:
        moves = jnp.sign(moves) * jnp.maximum(jnp.abs(moves), _PAPERS_REACH)
    readable = None
    if any(traits.reads for traits in outline.events.values()) and not process.is_mapped:
        trusted, readable = _with_reads(outline, trusted, moves)
        moves = moves * (1.5 if has_cash_dividends(market) else 1)
    low, high = _ends(outline, *frozen((process, market)), trusted, moves, plan.bound)
    spacing = coarsening * (high - low) / (1 - 2 * FADE) / (points - 4)
    centre = (low + high) / 2
    origin = centre - spacing * (points - 1) / 2
    below = moves[:, 0] / (moves[:, 0] - moves[:, 1])
    # On several axes the powers sum to at most 1, where every model's joint moment is finite.
    damping = below.clip(0.1, 0.9) if assets == 1 else (1 - below).clip(0, 1 / assets)
    if barriers:
        # The nodes follow the barriers, which is how a price comes to have a derivative in them.
        logs = [jnp.log(barrier) for barrier in barriers]
        if len(logs) == 2:
            width = logs[1] - logs[0]
            spacing = width / jnp.maximum(jnp.floor(stop_gradient(width) / spacing), 16)
            origin = centre - stop_gradient(spacing) * (points - 1) / 2
        origin = logs[0] - spacing * (jnp.round(stop_gradient((logs[0] - origin) / spacing) - 0.5) + 0.5)
    elif pivot is not None and assets == 1:
        # With the pivot at a fixed place in its cell, the error changes smoothly with the inputs.
        place = 0.0 if plan.plain else _QUIET_PLACE
        origin += ((jnp.log(pivot) - origin) / spacing - place + 0.5) % 1 * spacing - spacing / 2
    return once(origin), once(spacing), once(damping), readable


def _ends(
    outline: Outline, process: Process, market: Market, trusted: Interval, moves: Interval, bound: float
) -> tuple[Array, Array]:
    if process.is_mapped:  # its forward has the dividends
        return moves[:, 0], moves[:, 1]
    (low, high), maturity = trusted.T, frozen(outline.contract.maturity)
    start, low, high = low, low + moves[:, 0] + jnp.log(retained(market, maturity)), high + moves[:, 1]
    if has_cash_dividends(market):
        paid = (d for d in market.dividends if isinstance(d, CashDividend))
        cash = sum(d.amount * (d.time <= maturity + DATE_TOLERANCE) for d in paid) + 1e-100  # all may come later
        # Ending at a spot L costs at most L on each path that gets there, and that takes a fall to the cash plus L.
        fall = start + jnp.log(retained(market, maturity) / ((1 + _LAST_SPOT) * cash))
        chance = _chance_of_fall(process, frozen(horizon(outline.contract, process)), fall)
        last = jnp.minimum(TAIL_SHARE[0] * bound / chance, _LAST_SPOT * cash / jnp.exp(start)).clip(1e-6)
        low = jnp.minimum(low, jnp.log(jnp.maximum(jnp.exp(low) - cash, last * jnp.exp(start))))
    return low, high


def _chance_of_fall(process: Process, time: Array, fall: Array) -> Array:
    """Chernoff's bound on the chance that the log-price is ever this far below its start, before `time`."""
    powers, driftless = (part[0, 0] for part in _driftless_moments(process, time))
    return jnp.exp((driftless + powers * (fall - process.carry.drift(process.today, time)[0, 0])).min().clip(max=0))


def _with_reads(outline: Outline, trusted: Interval, moves: Interval) -> tuple[Interval, Float[Array, " 2"]]:
    """Reads can carry a path from the spots served to the pivot, and on to wherever is read from there.

    Where they go on without end they must stop at the spots that are trusted, since the wrap spoils those beyond.
    """
    limits = trusted[0] + np.array([-_FARTHEST_READ, _FARTHEST_READ])
    endless = limits
    if (pivot := frozen(outline.contract.pivot_spot())) is not None:
        trusted = jnp.stack([jnp.minimum(trusted[:, 0], jnp.log(pivot)), jnp.maximum(trusted[:, 1], jnp.log(pivot))], 1)
        limits = trusted[0] + np.array([-_FARTHEST_READ, _FARTHEST_READ])
        endless = (jnp.log(pivot) - moves[0, ::-1]).clip(*limits)  # as far as the pivot can be reached from
    read = frozen(_read_from(outline, trusted))
    beyond = [read < limits[0] - _LONGEST_REACH, read > limits[1] + _LONGEST_REACH]
    read = jnp.select(beyond, list(endless), read.clip(*limits))
    ends = jnp.stack([jnp.fmin(trusted[0, 0], jnp.nanmin(read)), jnp.fmax(trusted[0, 1], jnp.nanmax(read))])
    return ends[None], jnp.where(jnp.stack(beyond).any(1), ends, np.array([-np.inf, np.inf]))


def _read_from(outline: Outline, trusted: Interval) -> Float[Array, " spots"]:
    """The log-spots at which the rules read, when they are at the ends of `trusted`."""
    spots, layout = jnp.exp(trusted), outline.layout
    layers = layout.unpack(jnp.zeros((layout.size, 2)))

    def of(event: AnyEvent, index: Array, time: Array) -> Array:
        seen = []

        def read(name: str, where: Array) -> Array:
            seen.append(where.reshape(-1))
            return jnp.zeros(layout.shapes[name] + where.shape)

        event.apply(layers, dataclasses.replace(pointwise(spots, time, (spots[0, 0], spots[0, 1]), read), index=index))
        return jnp.log(jnp.concatenate(seen))

    found = []
    for event in (event for event, traits in outline.events.items() if traits.reads):
        times = outline.dated.get(event, jnp.zeros(1))
        found.append(jax.vmap(functools.partial(of, event))(jnp.arange(len(times)), times).reshape(-1))
    return jnp.concatenate(found)
