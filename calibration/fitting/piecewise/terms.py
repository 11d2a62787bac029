"""The close fit's loss and its derivatives, as JAX functions of padded arrays.

The loss is half a chi-square in half-spreads, with a prior that ties neighbouring pieces, and a faint log barrier that
keeps the weights positive and makes the fit a smooth function of the quotes. The exponent is linear in the weights, so
a Jacobian is one matrix product.
"""

import dataclasses
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

import fstjax as fst
from fstjax._jax.arrays import namespace
from fstjax.numerics.elementary import complex_exp

from ..local import Local, Numbers
from ..objective import Loss
from ..vols import time_value, vega
from .chain import ChainCurvature, Exposure
from .kernel import Kernel
from .ladder import EVENT_UNITS

BARRIER = 1e-4
_STEP = 0.3  # the usual change in a share from one piece to the next
_STEP_AT_EVENT = 0.1
_LEAST_VEGA = 1e-5

ByRow = Float[Array, "rows width"]
Point = Float[Array, " point"]


def error_scale(in_vol: Numbers, weight: Numbers, vol: Numbers, maturity: Numbers, strike: Numbers) -> Numbers:
    """From a time value to a weighted error. One in vol is taken to first order, which keeps the wings linear."""
    xp = namespace(vol)
    return weight / xp.where(in_vol, xp.hypot(vega(vol, maturity, strike), _LEAST_VEGA), 1.0)


class QuoteTerms(eqx.Module):
    """What is to be matched, and how closely. The padding has no `strength`."""

    maturity: ByRow
    strike: ByRow
    vol: ByRow
    value: ByRow
    weight: ByRow
    scale: ByRow
    strength: ByRow
    robust: Float[Array, ""]
    in_vol: Bool[Array, ""]

    def moved(self, vols: ByRow) -> Self:
        rise = time_value(vols, self.maturity, self.strike) - time_value(self.vol, self.maturity, self.strike)
        scale = error_scale(self.in_vol, self.weight, vols, self.maturity, self.strike)
        return dataclasses.replace(self, vol=vols, value=self.value + rise, scale=scale)

    def residuals(self, values: ByRow) -> ByRow:
        return Loss("", self.robust).residuals(self.scale * (values - self.value), self.strength)

    def costs(self, values: ByRow) -> tuple[ByRow, ByRow, ByRow, ByRow]:
        """Each quote's cost; its first derivative in the time value; its second; and that as reweighting takes it."""
        errors = self.scale * (values - self.value)
        costs, pulls = Loss("", self.robust).shape(errors)
        weighted = self.strength * pulls * self.scale
        return self.strength * costs, weighted * errors, weighted * self.scale * pulls**2, weighted * self.scale


class PriorTerms(eqx.Module):
    """All of the loss that no price enters. It is in shares of each piece's variance rate, which follows the quotes."""

    real: Bool[Array, " point"]
    least: Float[Array, " columns"]
    unit: Float[Array, " pieces"]
    """The variance rates of which the point holds shares."""
    growth: Float[Array, " pieces"]
    """Today's rates over those."""
    follows: Float[Array, ""]
    """1 if the least diffusion grows with them, and 0 if it is held."""
    tied: Bool[Array, " pieces"]
    beside_event: Bool[Array, " pieces"]
    """Whether each is tied to the one before; and whether either of the two holds an event."""
    pull: Float[Array, ""]
    anchor: Point

    def _split(self, point: Point) -> tuple[Array, Array]:
        own = len(self.unit) * len(self.least)
        return point[:own].reshape(len(self.unit), -1), point[own:]

    def _shares(self, point: Point) -> Point:
        (weights, events), floor = self._split(point), self.follows * self.least
        return jnp.append((weights + floor) / self.growth[:, None] - floor, events)

    def _ties(self) -> tuple[Array, Array]:
        """The factors of a piece's shares, and of those before, in the residuals that tie them.

        An event raises every later vol, and so the units. Beside one, the variance rates themselves are tied, and more
        tightly: that is what tells the event's variance from its piece's own.
        """
        rates = self.unit * self.growth
        ratio = jnp.where(self.beside_event, jnp.sqrt(rates / jnp.roll(rates, 1)), 1.0)
        strength = self.tied / jnp.where(self.beside_event, _STEP_AT_EVENT, _STEP)
        return strength * ratio, strength / ratio

    def _event_residuals(self, events: Array) -> Array:
        """Even odds, and deviations as large as the means, each to within a factor of about e."""
        odds, gap, *variances = jnp.log(events.reshape(-1, len(EVENT_UNITS)).T)
        return jnp.concatenate([odds, *((variance - gap) / 2 for variance in variances)])

    def residuals(self, point: Point) -> tuple[Float[Array, "4 point"], Array]:
        """For each number, its tie, its size, its distance from the anchor and its barrier; and those of the events."""
        shares, (later, earlier) = self._shares(point), self._ties()
        weights, events = self._split(shares)
        ties = later[:, None] * weights - earlier[:, None] * jnp.roll(weights, 1, 0)
        away = jnp.sqrt(self.pull) * (shares - self._shares(self.anchor))
        barrier = jnp.sqrt(2 * BARRIER * jnp.log1p(1 / shares))
        sizes = jnp.append(weights, 0 * events)
        return jnp.stack([jnp.append(ties, 0 * events), sizes, away, barrier]) * self.real, self._event_residuals(
            events
        )

    def value(self, point: Point) -> Array:
        return sum(((part**2).sum() for part in self.residuals(point)), jnp.zeros(())) / 2

    def curvature(self, point: Point, exact: bool) -> tuple[Point, Array, Array]:
        """Without the barrier: the diagonal, the ties, and the block of the events."""
        (later, earlier), events = self._ties(), self._split(point)[1]
        own = (later**2 + jnp.roll(earlier, -1) ** 2 + 1 + self.pull) / self.growth**2
        diagonal = jnp.append(jnp.repeat(own, len(self.least)), jnp.full(len(events), self.pull))
        block = jnp.zeros((0, 0))
        if len(events):
            slopes = jax.jacfwd(self._event_residuals)(events)
            whole = jax.hessian(lambda events: (self._event_residuals(events) ** 2).sum() / 2)
            block = whole(events) if exact else slopes.T @ slopes
        return diagonal, -later * earlier / (self.growth * jnp.roll(self.growth, 1)), block


def _event_exponent(numbers: Float[Array, " 4"], omega: Array) -> Array:
    odds, gap, *variances = numbers * EVENT_UNITS
    chances, means = jnp.stack([odds, 1]) / (1 + odds), jnp.sqrt(gap) * np.array([1, -1])
    return fst.DatedJump(1.0, chances, means, jnp.sqrt(jnp.stack(variances))).log_transform(omega)


class MixtureTerms(eqx.Module):
    """The whole loss of a point of `Shares`."""

    quotes: QuoteTerms
    prior: PriorTerms
    kernel: Kernel
    exposure: Exposure
    exponents: Complex[Array, "columns nodes"]
    base: Complex[Array, "expiries nodes"]
    """The transform of any model under an overlay, or 1."""
    sees: Float[Array, "expiries events"]
    level: Float[Array, " pieces"]
    level_shares: Float[Array, "pieces expiries"]
    level_slopes: ByRow
    """The root of each piece's unit; each expiry's share in that; and the slope of its part in each quoted vol."""

    def moved(self, vols: ByRow, follows: bool) -> Self:
        """For other vols. The least diffusion is held, unless it `follows` them as it does in a new fit."""
        rise = self.level_shares @ self._by_expiry((self.level_slopes * (vols - self.quotes.vol)).sum(1))
        prior = dataclasses.replace(self.prior, growth=(1 + rise / self.level) ** 2, follows=jnp.asarray(1.0 * follows))
        return dataclasses.replace(self, quotes=self.quotes.moved(vols), prior=prior)

    def _seen(self, point: Point) -> Float[Array, "expiries columns+shared"]:
        """What each expiry's transform depends on: the variance of each column so far, and the events."""
        weights, events = self.prior._split(point)
        sums = self.exposure.matrix @ (weights + self.prior.least)
        return jnp.concatenate([sums, jnp.tile(events, (len(sums), 1))], axis=1)

    def _events(self, numbers: Array) -> Complex[Array, "events nodes"]:
        return jax.vmap(_event_exponent, (0, None))(numbers.reshape(-1, len(EVENT_UNITS)), self.kernel.omega)

    def _transform(self, seen: Array, base: Array, sees: Array) -> Complex[Array, " nodes"]:
        sums, numbers = jnp.split(seen, [len(self.exponents)])
        own = jax.lax.complex(sums @ self.exponents.real, sums @ self.exponents.imag)
        return base * complex_exp(own + sees @ self._events(numbers) if len(sees) else own)

    def _transforms(self, point: Point) -> Complex[Array, "expiries nodes"]:
        return jax.vmap(self._transform)(self._seen(point), self.base, self.sees)

    def quote_residuals(self, point: Point) -> ByRow:
        return self.quotes.residuals(self.kernel.time_values(self._transforms(point)))

    def _table(self, point: Point) -> tuple[ByRow, Float[Array, "rows width columns+shared"]]:
        """The time values, and their derivatives in what is `_seen`."""
        directions, numbers = self.exponents, self.prior._split(point)[1]
        if not len(numbers):
            return self.kernel.table(self._transforms(point), directions)
        directions = jnp.concatenate([directions, jax.jacfwd(lambda x: self._events(x).sum(0))(numbers).T])
        values, slopes = self.kernel.table(self._transforms(point), directions)
        seen = jnp.pad(
            jnp.repeat(self.sees, len(EVENT_UNITS), 1), ((0, 0), (len(self.exponents), 0)), constant_values=1
        )
        return values, slopes * seen[self.kernel.expiry, None]

    def _by_expiry(self, by_row: Array) -> Array:
        return jax.ops.segment_sum(by_row, self.kernel.expiry, len(self.base))

    def _value_and_grad(self, point: Point, values: ByRow, slopes: Array) -> tuple[Array, Point]:
        costs, forces, *_ = self.quotes.costs(values)
        sums, shared = jnp.split(self._by_expiry(jnp.vecmat(forces, slopes)), [len(self.exponents)], axis=1)
        value, grad = jax.value_and_grad(self.prior.value)(point)
        return value + costs.sum(), grad + jnp.append(self.exposure.matrix.T @ sums, shared.sum(0))

    def _curvature(self, point: Point, values: ByRow, slopes: Array, exact: bool) -> ChainCurvature:
        """Gauss and Newton's, or the `exact` Hessian, of all but the barrier."""
        _, forces, second, reweighted = self.quotes.costs(values)
        blocks = self._by_expiry((slopes * (second if exact else reweighted)[..., None]).mT @ slopes)
        if exact:
            (pulled,) = jax.vjp(self.kernel.time_values, self._transforms(point))[1](forces)
            bending = jax.hessian(lambda seen, own, *terms: (own @ self._transform(seen, *terms)).real)
            blocks += jax.vmap(bending)(self._seen(point), pulled, self.base, self.sees)
        (diagonal, ties, events), width = self.prior.curvature(point, exact), len(self.exponents)
        blocks = blocks.at[0, width:, width:].add(events) if len(events) else blocks
        return ChainCurvature(self.exposure, blocks, diagonal, ties, len(events))

    def local(self, point: Point) -> Local:
        table = self._table(point)
        return Local(point, *self._value_and_grad(point, *table), self._curvature(point, *table, exact=False))

    def follow(self, point: Point, change: ByRow, follows: bool) -> Point:
        """How a minimum follows a `change` in the vols. It is linear in that, and JAX can transpose it."""
        table, barrier = self._table(point), BARRIER / point**2
        hessian = self._curvature(point, *table, exact=True)

        def gradient(vols: ByRow) -> Point:
            return self.moved(vols, follows)._value_and_grad(point, *table)[1]

        def solve(_: object, right: Point) -> Point:
            return hessian.solve(barrier, right[:, None], definite=False)[:, 0]

        _, push = jax.jvp(gradient, (self.quotes.vol,), (change,))
        return -jax.lax.custom_linear_solve(lambda x: hessian @ x + barrier * x, push, solve, symmetric=True)
