"""What the engine asks of a process."""

from __future__ import annotations

import abc
import dataclasses
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._jax.control import in_turn
from ..market import Curve, Market, Rate, curves, integral
from ..numerics import matrices
from ..numerics.elementary import complex_exp
from ..numerics.matrices import Matrices

if TYPE_CHECKING:
    from ..models.base import Model

Frequencies = Complex[Array, "assets ..."]
Spectrum = Complex[Array, "states layers ..."]
States = Float[Array, "assets ..."]
Tails = Float[Array, "assets 2 tilts"]

_TILTS = np.geomspace(0.02, 2e5, 56)


class Transition(eqx.Module):
    """One step back in time, at each frequency. A subclass may do more than multiply."""

    matrix: Matrices

    def __call__(self, spectrum: Spectrum) -> Spectrum:
        return matrices.apply(self.matrix, spectrum)

    def times(self, factor: Complex[Array, "..."]) -> Self:
        """Followed by a product with one number at each frequency."""
        return dataclasses.replace(self, matrix=self.matrix * factor)

    def kept(self, wave: int, axis: int = 0) -> Complex[Array, "states ..."]:
        """The share of one wave, on one axis, that is left in each state."""
        return matrices.diagonal(jax.lax.index_in_dim(self.matrix, wave, axis + 2, keepdims=False))


class Generator(eqx.Module):
    """The pricing operator's symbol, integrated over a span. Schemes make their steps from it."""

    matrix: Matrices
    """Between hidden states. Wiener-Hopf factors are taken of this."""

    def exact(self, counts: Array) -> Transition:
        """exp(L / count), stacked for `counts` that double."""
        finest_first = [matrices.exp(self.matrix * (1 / counts[-1]))]
        for _ in range(len(counts) - 1):
            finest_first.append(matrices.product(finest_first[-1], finest_first[-1]))
        return Transition(jnp.stack(finest_first[::-1]))

    def implicit(self, count: Array) -> Transition:
        """The resolvent, (1 - L / count)^-1."""
        return Transition(matrices.inverse(matrices.identity(self.matrix) - self.matrix * (1 / count)))

    def less(self, diagonal: Float[Array, "states ..."]) -> Self:
        return dataclasses.replace(self, matrix=self.matrix - matrices.identity(self.matrix) * diagonal)


class Carry(eqx.Module):
    """Interest and yields, by state and asset."""

    rate: Rate
    dividend_yield: Rate
    states: int = eqx.field(static=True)
    assets: int = eqx.field(static=True)

    def accrued(
        self, start: ArrayLike, end: ArrayLike
    ) -> tuple[Float[Array, " states"], Float[Array, "assets states"]]:
        interest, payout = (integral(rate, start, end) for rate in (self.rate, self.dividend_yield))
        payout = payout.reshape(-1, 1) if self.assets > 1 else payout
        return jnp.broadcast_to(interest, self.states), jnp.broadcast_to(payout, (self.assets, self.states))

    def most(self, start: ArrayLike, end: ArrayLike) -> Float[Array, ""]:
        """The most interest or yield that accrues, which sets the size of an early-exercise premium."""
        return jnp.maximum(*(jnp.abs(part).max() for part in self.accrued(start, end)))

    def ahead_of_mean(self, start: Array, end: Array, time: Array, blur: Array) -> list[Array]:
        """How far interest, and the yield, have accrued by `time` beyond their mean rates from `start` to `end`.

        Each is averaged over `blur` years about that time. One asset only.
        """

        def ahead(rate: Rate) -> Array:
            if not isinstance(rate, Curve):
                return jnp.zeros(())
            knots, since, width = rate.times[:-1], time - rate.times[:-1], jnp.maximum(blur, 1e-12)
            ramps = jnp.maximum(since, 0) + jnp.maximum(width / 2 - jnp.abs(since), 0) ** 2 / (2 * width)
            chords = (end - knots) * (time - start) / (end - start)
            return jnp.where((knots > start) & (knots < end), jnp.diff(rate.forwards) * (ramps - chords), 0).sum()

        return [ahead(self.rate), ahead(self.dividend_yield)]

    def sharp_knots(self, start: ArrayLike, end: Array, size: ArrayLike) -> Float[Array, " knots"]:
        """Those at which an integral is over `size` off the chord between its neighbours. The rest become `end`."""

        def sharp(curve: Curve) -> Array:
            gaps = jnp.diff(jnp.clip(curve.times[:-1], start, end), prepend=start, append=end)
            off = jnp.abs(jnp.diff(curve.forwards)) * gaps[:-1] * gaps[1:] / (gaps[:-1] + gaps[1:] + 1e-30)
            return jnp.where(off > size, curve.times[:-1], end)

        return jnp.concatenate([jnp.zeros(0), *map(sharp, curves(self.rate, self.dividend_yield))])

    def drift(self, start: ArrayLike, end: ArrayLike) -> Float[Array, "assets 2"]:
        """How far the log of each forward gets below and above the spot, at any time up to `end`."""
        times = jnp.append(jnp.clip(self.knots, start, end), end)
        interest, payout = jax.vmap(lambda time: self.accrued(start, time))(times)
        carry = interest[:, None] - payout
        return jnp.stack([-carry.min((0, 2)), carry.max((0, 2))], axis=1).clip(0)

    @property
    def by_state(self) -> bool:
        rates = (self.rate,) if self.assets > 1 else (self.rate, self.dividend_yield)
        return any(isinstance(rate, jax.Array) and rate.ndim for rate in rates)

    @property
    def knots(self) -> Float[Array, " knots"]:
        """The times at which a forward rate changes."""
        return jnp.concatenate([jnp.zeros(0), *(curve.times[:-1] for curve in curves(self.rate, self.dividend_yield))])


class Operator(eqx.Module):
    """A process at fixed frequencies. The model is evaluated once, for any number of spans."""

    carry: Carry
    omega: Frequencies

    @property
    def is_scalar(self) -> bool:
        """Whether a step multiplies each frequency by one number."""
        return self.carry.states == 1

    @abc.abstractmethod
    def driftless(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        """The symbol with no interest or yield, under which every spot is a martingale."""

    def jumps(self, start: ArrayLike, end: ArrayLike) -> Complex[Array, "..."] | float:
        """The log of the transform of the dated jumps after `start`, up to and at `end`. No `Generator` has them."""
        return 0.0

    def __call__(self, start: ArrayLike, end: ArrayLike) -> Generator:
        interest, payout = self.carry.accrued(start, end)
        driftless, shape = self.driftless(start, end), (-1,) + (1,) * (self.omega.ndim - 1)
        turns = (1j * omega * (interest - paid).reshape(shape) for omega, paid in zip(self.omega, payout, strict=True))
        return Generator(driftless + matrices.identity(driftless) * sum(turns, -interest.reshape(shape)))

    def scaled_step(self, start: ArrayLike, end: ArrayLike) -> tuple[Complex[Array, "..."], Matrices]:
        """(s, b), where exp(s) b is the exact step over a span, knots, jumps and all. No entry of b is above 1."""
        return matrices.scaled_exp(self(start, end).matrix)

    def across(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        scale, step = self.scaled_step(start, end)
        return complex_exp(scale) * step

    def expecting(self, spans: Float[Array, " spans"]) -> Self:
        """The same operator. If its exact steps are dear, those that these spans repeat are made now, once."""
        return self

    def expecting_doublings(self, years: Array, count: int) -> Self:
        """Likewise for `count` steps: one of so many `years`, and each of the others twice the one before."""
        return self


class _Stated(Operator):
    """From a process's `log_transform`."""

    process: Process

    def driftless(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        logs = self.process.log_transform(self.omega, jnp.asarray(start), jnp.asarray(end))
        if not self.process.is_mapped:
            shares = jnp.asarray(-1j * np.eye(len(self.omega)))
            growth = self.process.log_transform(shares, jnp.asarray(start), jnp.asarray(end)).real
            logs -= 1j * jnp.tensordot(growth, self.omega, 1)
        return logs.astype(complex)[None, None]

    def __call__(self, start: ArrayLike, end: ArrayLike) -> Generator:
        if not self.process.is_mapped:
            return super().__call__(start, end)
        return Generator(self.driftless(start, end) - self.carry.accrued(start, end)[0][0])  # the forward has the drift


def _as_carry(rates: Any) -> Carry:
    return Carry(rates.rate, rates.dividend_yield, 1, 1) if isinstance(rates, Market) else rates


class Process(eqx.Module):
    """How a model moves in time: a state with independent increments, and a map from that state to the spot.

    A model of your own makes one in `Model.to_process`, as `MyProcess(self, market, today)`. A subclass writes
    `log_transform`, and `moment_margins` if not every exponential moment is finite. The state is then the log of the
    spot, and any drift in it is cancelled. If it also writes `relative_spots`, the state is anything that starts at 0,
    and may also be `drifted` in each step and `restarted` at each of the `knots`. Between knots, the law of a step
    must depend only on its length.

    States and frequencies have a first axis of assets.
    """

    model: Model
    carry: Carry | Any = eqx.field(converter=_as_carry)
    """The interest rate and the yield. A `Market` may be given for it."""
    today: ArrayLike = eqx.field()
    """The time at which the price is wanted. It is 0, and its derivative is theta."""

    def log_transform(self, omega: Frequencies, start: Array, end: Array) -> Complex[Array, "..."]:
        """log E[exp(i omega . X)], where X is what is added to the state from `start` to `end`."""
        raise ValueError(f"{type(self).__name__} needs a method log_transform, as fstjax.Process describes.")

    def moment_margins(self) -> Float[Array, "assets 2"]:
        """How far below 0 and above 1 the powers p go at which E[exp(p X)] is finite. By default they have no limit."""
        return jnp.full((self.assets, 2), jnp.inf)

    def relative_spots(self, states: States, time: Array) -> States:
        """Each spot over its forward, with a mean of 1. It rises with that asset's state.

        At a knot, the states are those before they are `restarted`.
        """
        return jnp.exp(states)

    def drifted(self, states: States, years: Array) -> States:
        """Where the states are after a step of so many `years`, before X is added."""
        return states

    def restarted(self, states: States, time: Array) -> States:
        """The states from which the step after one of the `knots` starts, given those that ended the step before."""
        return states

    def state_range(self, time: Array, tolerance: Array) -> Float[Array, "assets 2"]:
        """The lowest and the highest state that has more than this chance of being reached by `time`.

        By default it is Chernoff's bound on X, which does not allow for `restarted`.
        """
        powers = self._tilts()
        operator = self.operator(powers * (-1j * np.eye(self.assets)[..., None, None]))
        times = self.today + (time - self.today) * np.array([1 / 16, 1 / 4, 1])
        logs = in_turn(lambda end: operator.driftless(self.today, end)[0, 0].real, times).max(0)
        # The upper tail is weighted by exp(X), as a call is.
        reaches = (logs - jnp.log(tolerance)) / jnp.abs(powers - np.array([[0], [1]]))
        return jnp.where(jnp.isfinite(reaches), reaches, jnp.inf).min(-1).clip(1e-6, 40) * np.array([-1, 1])

    def overrides(self, method: str) -> bool:
        """Whether its class has a method of this name in place of the default."""
        return getattr(type(self), method) is not getattr(Process, method)

    @property
    def is_mapped(self) -> bool:
        """Whether its state is other than the log of the spot. Values then do not scale with the spot."""
        return self.overrides("relative_spots")

    @property
    def has_transform(self) -> bool:
        """Whether `transform` is that of the log of the spot, so that Europeans need no lattice."""
        return self.overrides("transform") or not self.is_mapped

    @property
    def has_variance(self) -> bool:
        """If so, the operator holds only from today, and nothing may happen before the maturity until `on_grid`."""
        return False

    def on_grid(self, maturity: Array, nodes: int, coarsening: ArrayLike) -> Process:
        """With any variance as a hidden state on so many `nodes`, which lie further apart if `coarsening` is over 1."""
        return self

    def seen(self, values: Float[Array, "states ..."]) -> Float[Array, "today ..."]:
        """In the states that are possible today, which may lie between its own."""
        return values

    @property
    def shown_variances(self) -> Float[Array, " shown"] | None:
        """Those at which an exercise boundary is given, if there is a variance."""
        return None

    def shown(self, values: Float[Array, "states ..."]) -> Float[Array, "shown ..."]:
        """In the states for which an exercise boundary is given."""
        return values

    @property
    def states(self) -> int:
        return self.carry.states

    @property
    def assets(self) -> int:
        return self.carry.assets

    @property
    def initial(self) -> Float[Array, " today"]:
        """The probabilities of the states that are `seen`."""
        return jnp.ones(1)

    @property
    def knots(self) -> Float[Array, " knots"]:
        """The times at which the model changes."""
        return jnp.zeros(0)

    @property
    def jump_times(self) -> Float[Array, " jumps"]:
        """Those of the `knots` at which the spot jumps."""
        return jnp.zeros(0)

    @property
    def commutes(self) -> bool:
        """Whether an exact step may cross a knot, as it may if the operator changes only by a scalar."""
        return not self.is_mapped

    @property
    def smooth(self) -> bool:
        """Whether the transform decays at least exponentially, as a diffusion's does. That allows a smaller grid."""
        return False

    @property
    def has_jumps(self) -> bool:
        return self.model._has_jumps()

    def operator(self, omega: Frequencies) -> Operator:
        return _Stated(self.carry, omega, self)

    def layered_operator(self, omega: Frequencies) -> Operator:
        """At the frequencies of a lattice, for a contract's layers. A process may couple those."""
        return self.operator(omega)

    def has_moments(self, powers: Tails, time: Array) -> Array | bool:
        """For a process whose moments can become infinite in time."""
        return True

    def cut_off(self, time: Array) -> Array | float:
        """What a price at this maturity may be off by, as a share of the spot, on any grid. NaN if it has none."""
        return 0.0

    def transform(
        self, omega: Frequencies, time: ArrayLike
    ) -> tuple[Complex[Array, "..."], Complex[Array, "states ..."]]:
        """(s, f) with E[discount exp(i omega . X) | state] = exp(s) f at `time`, and |f| <= 1.

        X is the log of the spot over today's. So a mapped process has this only if it gives its own.
        """
        scale, matrix = self.operator(omega).scaled_step(self.today, time)
        return scale, matrix.sum(1)

    def bond_and_share(self, time: ArrayLike) -> tuple[Float[Array, " states"], Float[Array, " states"]]:
        """Today's value of 1, and of one share per unit of spot, delivered at `time`. One asset only."""
        if not self.carry.by_state:
            interest, payout = self.carry.accrued(self.today, time)
            return jnp.exp(-interest), jnp.exp(-payout[0])
        scale, factor = self.transform(jnp.array([[0, -1j]]), time)
        values = (jnp.exp(scale) * factor).real
        return values[:, 0], values[:, 1]

    def tail_bounds(self, time: Array) -> tuple[Tails, Tails]:
        """Powers p below 0 and above 1, and bounds on log E[discount exp(p X)] for each asset and any first state.

        They give Chernoff's bound P(X > y) <= exp(log moment - p y), which sizes every grid from its tails.
        """
        powers = self._tilts()
        scale, factor = self.transform(powers * (-1j * np.eye(self.assets)[..., None, None]), time)
        moments = scale.real + jnp.log(jnp.maximum(jnp.abs(factor).max(0), 1e-12))
        return powers, jnp.where(jnp.isfinite(moments) & self.has_moments(powers, time), moments, jnp.inf)

    def _tilts(self) -> Tails:
        outward = 1 / (1 / self.moment_margins()[..., None] + 1 / _TILTS)
        return jnp.stack([-outward[:, 0], 1 + outward[:, 1]], axis=1)


def process_of(model: Model, market: Market, today: ArrayLike = 0.0) -> Process:
    if not isinstance(process := model.to_process(market, today), Process):
        raise ValueError(f"{type(model).__name__}.to_process must return a Process, got {type(process).__name__}.")
    return process
