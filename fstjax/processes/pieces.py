"""A model that changes at known times."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from .._jax.control import scan, when
from ..market import Market
from ..numerics import matrices
from ..numerics.matrices import Matrices
from .base import Carry, Frequencies, Operator, Process, process_of

if TYPE_CHECKING:
    from ..models.composite import Piecewise


def clipped(knots: Array, start: ArrayLike, end: ArrayLike) -> Float[Array, " pieces+1"]:
    """The ends of each piece's part of a span. Where one meets a knot, the span's own end carries the derivative."""
    inner = jnp.where(knots <= start, start, jnp.where(knots >= end, end, knots))
    return jnp.concatenate([jnp.reshape(start, 1), inner, jnp.reshape(end, 1)])


class _ByPiece(Operator):
    knots: Array
    exponents: Complex[Array, "pieces states states ..."]

    def driftless(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        return jnp.tensordot(jnp.diff(clipped(self.knots, start, end)).astype(complex), self.exponents, 1)

    def scaled_step(self, start: ArrayLike, end: ArrayLike) -> tuple[Array, Matrices]:
        """Regime pieces do not commute, so their steps are multiplied in turn."""
        if self.carry.states == 1:
            return super().scaled_step(start, end)

        def later(so_far: tuple[Array, Matrices], span: tuple[Array, Array]) -> tuple[Any, None]:
            def joined() -> tuple[Array, Matrices]:
                scale, step = Operator.scaled_step(self, *span)
                return so_far[0] + scale, matrices.product(so_far[1], step)

            return when(span[1] > span[0], joined, so_far), None

        ends, blank = clipped(self.knots, start, end), jnp.zeros_like(self.exponents[0])
        return scan(later, (blank[0, 0], blank + matrices.identity(blank)), (ends[:-1], ends[1:]))[0]


class Pieces(Process):
    model: Piecewise

    def __init__(self, model: Piecewise, market: Market, today: ArrayLike) -> None:
        self.model, self.today = model, today
        self.carry = Carry(market.rate, market.dividend_yield, model._regimes(), model._assets())

    def _chain(self, piece: Any) -> Process:
        return process_of(piece, Market(np.ones(())))

    @property
    def initial(self) -> Array:
        return self._chain(self.model.models[0]).initial

    @property
    def knots(self) -> Array:
        return self.model.times[:-1]

    @property
    def commutes(self) -> bool:
        return self.states == 1

    @property
    def smooth(self) -> bool:
        return all(self._chain(piece).smooth for piece in self.model.models.samples)

    def moment_margins(self) -> Array:
        return self.model.models.map(lambda piece: self._chain(piece).moment_margins(), together=True).min(0)

    def operator(self, omega: Frequencies) -> Operator:
        exponents = self.model.models.map(lambda piece: self._chain(piece).operator(omega).driftless(0.0, 1.0))
        return _ByPiece(self.carry, omega, self.knots, exponents)
