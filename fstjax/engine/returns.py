"""The returns of one asset between fixings. Their law depends on the hidden state, and not on the spot."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._jax.control import frozen, scan, when
from ..contracts.lists import is_first_date
from ..market import DATE_TOLERANCE, Market, retained
from ..numerics import kinks
from ..numerics.elementary import derivative, once
from ..numerics.lattice import FADE, Lattice
from ..processes import Process
from .sizing import window

Values = TypeVar("Values")
Between = Float[Array, "states states"]
"""From each hidden state at a period's start, to each at its end. `jnp.matvec` applies it to values."""

_FARTHEST_STRIKE = 7.0  # in logs. Returns beyond it count as if they were there.
_CASH_AND_SHARE = np.array([[0, -1j]])


class _Puts:
    """A put of strike 1, on a lattice that serves every strike within reach of 1."""

    def __init__(self, returns: "Returns", times: Array) -> None:
        process, size, maturity = returns._process, returns.points, frozen(times[-1])
        if process.has_variance:  # a rule's nodes each cost a matrix, so they are few. A low variance needs more here.
            size = max(min(8 * size, 16384), size)
        (moves,) = window.reach(process, maturity, window.BOUNDED, window.TAIL_SHARE[0] * returns._bound / 4)
        strikes = jnp.minimum(moves, _FARTHEST_STRIKE)
        low, high = moves - strikes[::-1]
        spacing = returns.coarsening * (high - low) / (1 - 2 * FADE) / (size - 4)
        origin = spacing * (jnp.round((low + high) / 2 / spacing - size / 2) + 0.5)
        damping = (moves[:1] / (moves[0] - moves[1])).clip(0.1, 0.9)
        self.lattice = Lattice(once(origin[None]), once(spacing[None]), size, once(damping))
        self.strikes = jnp.exp(strikes)
        self.operator = returns._stepped.layered_operator(self.lattice.frequencies()).expecting(jnp.diff(times))

        def paid(take: kinks.Take, switch: kinks.Switch) -> Array:
            gain = 1 - take(self.lattice.spots)
            return jnp.where(switch(gain), gain, 0.0)

        # A period with no diffusion moves the kink by part of a cell, and its shortest waves would ring at all strikes.
        kept = np.append(1 - np.sin(self.lattice.angles()[0] / 2) ** 16, [1, 1])
        self.spectrum = kept * self.lattice.to_fourier(kinks.corrected(paid, (size,), 1.0)[0])

    def __call__(self, strikes: Array, start: Array, end: Array, discount: Between) -> Array:
        values = self.lattice.from_fourier(self.operator.across(start, end) * self.spectrum)
        near = strikes.clip(*self.strikes)
        per_strike = jnp.moveaxis(self.lattice.along(values, 1 / near), (0, 1), (-2, -1))
        below, beyond = (part[..., None, None] for part in (jnp.where(strikes < near, strikes, near), strikes - near))
        return below * per_strike + jnp.where(beyond > 0, beyond, 0.0) * discount


@dataclasses.dataclass(frozen=True)
class Period:
    """From one fixing to the next. R is the later spot over the earlier, and every mean is discounted."""

    index: Array
    """Which period this is, from 0."""
    discount: Between
    """The mean of 1."""
    growth: Between
    """The mean of R."""
    _start: Array
    _end: Array
    _scale: Array
    """The part of R that is known: the return so far, and proportional dividends."""
    _process: Process
    _puts: Callable[[], _Puts]

    @property
    def years(self) -> Array:
        """How much of it is still to come. With none, R is known."""
        return self._end - self._start

    def put(self, strikes: ArrayLike) -> Float[Array, "... states states"]:
        """The mean of max(strike - R, 0), for strikes of any shape."""
        strikes = jnp.asarray(strikes, float) / self._scale
        paid = jnp.where(strikes > 1, strikes - 1, 0.0)[..., None, None] * self.discount
        waiting = self._puts()(strikes, self._start, self._end, self.discount)
        return self._scale * jnp.where(self.years > DATE_TOLERANCE, waiting, paid)

    def log_moment(self, power: int) -> Between:
        """The mean of log(R) ** power. It is a derivative of the transform, so no tail is cut off."""

        def transform(p: Complex[Array, ""]) -> Array:
            operator = self._process.operator(-1j * p.reshape(1, 1))
            return jnp.exp(p * jnp.log(self._scale)) * operator.across(self._start, self._end)[..., 0]

        return derivative(transform, power, jnp.zeros((), complex)).real


@dataclasses.dataclass
class Returns:
    """What `Contract.reduced` may ask of the model and the market."""

    points: int
    """How many nodes to give any grid of your own. It rises until the price is within its bound."""
    coarsening: ArrayLike
    """Multiply that grid's spacing by this: the error is judged from a second, coarser solve."""
    _bound: float
    _process: Process
    _stepped: Process
    """With any variance on a grid."""
    _market: Market
    _gridded: bool = False
    """Whether any put has been asked for."""
    _rolled: bool = dataclasses.field(default=False, init=False)
    """Whether any variance but today's has."""

    def discount(self, time: ArrayLike) -> Float[Array, " states"]:
        """Today's value of 1 at `time`, in each hidden state."""
        return jnp.broadcast_to(self._process.bond_and_share(time)[0], self._stepped.states)

    def roll_back(
        self,
        rule: Callable[[Values, Period], Values],
        last: Any,
        fixings: ArrayLike,
        so_far: ArrayLike | None = None,
    ) -> Values:
        """Today's values, from those at the last of `fixings`. `rule` takes them from a period's end to its start.

        Each array of `last` gains a last axis, of hidden states. If a period has begun, and ends at the first fixing,
        `so_far` is today's spot over that at its start.
        """
        process, fixings = self._stepped, jnp.asarray(fixings, float)
        self._rolled |= process.has_variance
        times = jnp.append(process.today, jnp.where(fixings - process.today > DATE_TOLERANCE, fixings, process.today))
        kept = jax.vmap(lambda time: retained(self._market, time))(times)
        ends = process.operator(jnp.asarray(_CASH_AND_SHARE))
        means = jax.vmap(ends.across)(times[:-1], times[1:]).real
        periods = np.arange(len(fixings)) - (so_far is None), means, times[:-1], times[1:], kept[1:] / kept[:-1]

        puts = _Puts(self, times)  # outside the loop. If no rule asks for them they cost nothing.

        def asked() -> _Puts:
            self._gridded = True
            return puts

        def back(values: Values, terms: Any, begun: ArrayLike = 1.0) -> Values:
            index, mean, start, end, scale = terms
            scale *= begun
            return rule(values, Period(index, mean[..., 0], scale * mean[..., 1], start, end, scale, process, asked))

        def back_unless_filler(values: Values, period: tuple[Any, Array]) -> tuple[Values, None]:
            terms, is_filler = period
            return when(~is_filler, lambda: back(values, terms), values), None

        values = jax.tree.map(lambda x: jnp.asarray(x, float)[..., None] * np.ones(process.states), last)
        later = jax.tree.map(lambda x: x[1:], (periods, is_first_date(fixings)))
        values, _ = scan(jax.checkpoint(back_unless_filler), values, later, reverse=True)
        if so_far is None:
            return jax.tree.map(lambda x: jnp.matvec(means[0, ..., 0], x), values)
        return back(values, jax.tree.map(lambda x: x[0], periods), so_far)
