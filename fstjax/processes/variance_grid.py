"""Stochastic variance as a hidden state. At each frequency w the operator is a matrix over the variance's nodes:

    xi^2 v / 2 d^2/dv^2 + (kappa (theta - v) + i w rho xi v) d/dv - (w^2 + i w) v / 2.

Rates, jumps and any other factors only multiply each frequency, so they are kept apart, as the `rest`.
"""

from __future__ import annotations

import dataclasses
from typing import TYPE_CHECKING, Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._jax.control import frozen, in_turn, scan, when
from .._jax.promotion import standard_promotion
from ..market import DATE_TOLERANCE
from ..numerics import dense, matrices, octaves
from ..numerics.matrices import Matrices
from .base import Frequencies, Generator, Operator, Process, Spectrum, Transition
from .variance_axis import VarianceAxis

if TYPE_CHECKING:
    from ..models.stochastic_volatility import StochasticVolatility

_UNROLLED = 48  # more nodes than any plan has
_REMEMBERED = 3  # a calendar's dates are mostly one of a few lengths apart


class _Diffusion(eqx.Module):
    """The operator above, for a year."""

    bend: Float[Array, "nodes nodes"]
    slope: Float[Array, "nodes nodes"]
    drift: Complex[Array, "nodes ..."]
    decay: Complex[Array, "nodes ..."]

    def __init__(self, model: StochasticVolatility, axis: VarianceAxis, omega: Complex[Array, "..."]) -> None:
        """At either end the variance only drifts, and not outward. At 0 that is the equation itself."""
        nodes, outward = axis.nodes.reshape(-1, *(1,) * omega.ndim), np.array([-1, *[0] * (axis.count - 2), 1])
        self.slope = axis.derivative
        self.bend = (model.xi**2 / 2 * axis.nodes * (outward == 0))[:, None] * (self.slope @ self.slope)
        drift = model.kappa * (model.theta - nodes) + 1j * omega * model.rho * model.xi * nodes
        self.drift = drift - jnp.where(outward.reshape(nodes.shape) * drift.real > 0, drift.real, 0.0)
        self.decay = -omega * (omega + 1j) * nodes / 2

    @property
    def matrix(self) -> Matrices:
        shape = self.bend.shape + (1,) * (self.drift.ndim - 1)
        moves = self.bend.reshape(shape) + self.drift[:, None] * self.slope.reshape(shape)
        return moves + matrices.identity(moves) * self.decay

    def __call__(self, values: Complex[Array, "nodes layers ..."]) -> Array:
        bends, slopes = jnp.tensordot(jnp.stack([self.bend, self.slope]).astype(complex), values, 1)
        return bends + self.drift[:, None] * slopes + self.decay[:, None] * values

    def further(self, values: Complex[Array, "nodes layers ..."], years: Array) -> Array:
        """The same `values`, with the derivatives of a step whose length is the change in `years`."""
        return _no_step(self, values, years - frozen(years))


@jax.custom_jvp
def _no_step(diffusion: _Diffusion, values: Array, years: Array) -> Array:
    """exp(years L) values at `years` = 0, so only its derivatives cost anything."""
    return values


@_no_step.defjvp
@standard_promotion()
def _no_step_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    def series(diffusion: _Diffusion, values: Array, years: Array) -> Array:
        return values + years * diffusion(values + years / 2 * diffusion(values))

    return jax.jvp(series, primals, tangents)


class _VarianceTransition(Transition):
    rest: Complex[Array, "..."]

    def __call__(self, spectrum: Spectrum) -> Spectrum:
        return matrices.apply(self.matrix, spectrum, _UNROLLED) * self.rest

    def times(self, factor: Array) -> Self:
        return dataclasses.replace(self, rest=self.rest * factor)

    def kept(self, wave: int, axis: int = 0) -> Array:
        """Nodes are not states of a chain, and only a whole row has a meaning."""
        return self.matrix[..., wave].sum(1) * self.rest[wave]


class _Remembered(_VarianceTransition):
    """Its matrix has no derivative in the `years`."""

    diffusion: _Diffusion
    years: Array

    def __call__(self, spectrum: Spectrum) -> Spectrum:
        return super().__call__(self.diffusion.further(spectrum, self.years))


class _VarianceGenerator(Generator):
    """Its `matrix` is that of the rest, and has one entry."""

    operator: "_VarianceOperator"
    years: Array

    def exact(self, counts: Array) -> Transition:
        rest, operator = super().exact(counts).matrix[:, 0, 0], self.operator
        if operator.known is None:
            steps = operator.doublings(self.years / counts[-1], len(counts))[::-1]
            return _VarianceTransition(operator.spread(steps), rest)
        diffusion = jax.tree.map(lambda x: jnp.broadcast_to(x, (len(counts), *x.shape)), operator.diffusion)
        return _Remembered(operator.spread(operator.recalled(self.years, counts)), rest, diffusion, self.years / counts)

    def implicit(self, count: Array) -> Transition:
        moves = self.operator.diffusion.matrix * (self.years / count)
        inverse = dense.inverse(matrices.identity(moves) * (1 - self.matrix[0] / count) - moves)
        return _VarianceTransition(inverse, jnp.ones(inverse.shape[2:]))


class _VarianceOperator(Operator):
    rest: Operator
    diffusion: _Diffusion
    sampled: _Diffusion
    """At the frequencies where exact steps are made. On a lattice, the others are interpolated."""
    known: tuple[Float[Array, " spans"], Complex[Array, "spans nodes nodes ..."]] | None = None

    @property
    def is_scalar(self) -> bool:
        return False

    def driftless(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        return self.rest.driftless(start, end)

    def jumps(self, start: ArrayLike, end: ArrayLike) -> Array | float:
        return self.rest.jumps(start, end)

    def __call__(self, start: ArrayLike, end: ArrayLike) -> Generator:
        return _VarianceGenerator(super().__call__(start, end).matrix, self, jnp.asarray(end) - start)

    def scaled_step(self, start: ArrayLike, end: ArrayLike) -> tuple[Array, Matrices]:
        rest, years = self(start, end).matrix[0, 0] + self.jumps(start, end), jnp.asarray(end) - start
        if self.known is None:
            return rest, self.spread(dense.exp(self.sampled.matrix * years))
        return rest, self.spread(self.sampled.further(self.recalled(years, np.ones(1))[0], years))

    def spread(self, sampled: Array) -> Array:
        return octaves.spread(sampled, self.omega.shape[-1])

    def expecting(self, spans: Array) -> Self:
        spans = frozen(spans)
        same = jnp.abs(spans[:, None] - spans) <= DATE_TOLERANCE

        def commonest(counts: Array, _: None) -> tuple[Array, Array]:
            best = counts.argmax()
            return jnp.where(same[best], 0, counts), jnp.where(counts[best] > 1, spans[best], -1.0)

        def step(years: Array) -> Matrices:
            return when(years > 0, lambda: dense.exp(matrix * years.clip(0)), jnp.zeros_like(matrix))

        if len(spans) < 4:
            return self
        matrix = self.sampled.matrix
        _, common = scan(commonest, same.sum(1) * (spans > DATE_TOLERANCE), None, length=_REMEMBERED)
        return dataclasses.replace(self, known=(common, in_turn(step, common)))

    def expecting_doublings(self, years: Array, count: int) -> Self:
        years = frozen(years)
        return dataclasses.replace(self, known=(years * 2.0 ** np.arange(count), self.doublings(years, count)))

    def doublings(self, years: Array, count: int) -> Complex[Array, "count nodes nodes ..."]:
        """The steps of so many `years`, of twice that, and so on."""
        return dense.exps(self.sampled.matrix * years, count)

    def recalled(self, years: Array, counts: Array | np.ndarray) -> Complex[Array, "levels nodes nodes ..."]:
        """The steps that cross these `years` in `counts`, which double. They are made afresh if they are not known."""
        assert self.known is not None
        (spans, steps), years, levels = self.known, frozen(years), len(counts)
        gaps = jnp.abs(spans[: len(spans) - levels + 1] * counts[-1] - years)
        found = steps[gaps.argmin() + np.arange(levels)[::-1]]
        return when(gaps.min() > DATE_TOLERANCE, lambda: self.doublings(years / counts[-1], levels)[::-1], found)


class VarianceGrid(Process):
    """It only steps. Tails and Europeans come from the closed form that it was made of."""

    model: StochasticVolatility
    axis: VarianceAxis
    rest: Process
    kinked: bool = eqx.field(static=True, default=False)
    """Whether today's values have an exercise boundary at each variance, whose jump in gamma must not reach `v0`."""

    @property
    def has_variance(self) -> bool:
        return True

    @property
    def states(self) -> int:
        return self.axis.count

    @property
    def knots(self) -> Array:
        return self.rest.knots

    @property
    def jump_times(self) -> Array:
        return self.rest.jump_times

    @property
    def smooth(self) -> bool:
        return self.rest.smooth

    def seen(self, values: Array) -> Array:
        return jnp.tensordot(self.axis.weights(self.model.v0[None], self.kinked), values, 1)

    @property
    def shown_variances(self) -> Array:
        return self.axis.shown(self.model.v0)

    def shown(self, values: Array) -> Array:
        return jnp.tensordot(self.axis.weights(self.shown_variances), values, 1)

    def moment_margins(self) -> Array:
        return self.rest.moment_margins()

    def operator(self, omega: Frequencies) -> _VarianceOperator:
        diffusion = _Diffusion(self.model, self.axis, omega[0])
        return _VarianceOperator(self.carry, omega, self.rest.operator(omega), diffusion, diffusion)

    def layered_operator(self, omega: Frequencies) -> Operator:
        sampled = _Diffusion(self.model, self.axis, octaves.samples(omega[0]))
        return dataclasses.replace(self.operator(omega), sampled=sampled)
