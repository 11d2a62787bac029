"""A Markov chain of Lévy models. A Lévy model alone is a chain of one state."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..market import Market
from ..numerics import matrices
from ..numerics.elementary import complex_exp
from ..numerics.matrices import Matrices
from .base import Carry, Frequencies, Operator, Process

if TYPE_CHECKING:
    from ..models.base import LevyModel, Model
    from ..models.multi_asset import JointLevyModel
    from ..models.regimes import RegimeSwitching


class Yearly(Operator):
    exponents: Matrices
    """A + diag(Psi), for a year."""

    def driftless(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        return (jnp.asarray(end) - start) * self.exponents


class Chain(Process):
    """A Lévy model, of one asset or several."""

    convexity: Float[Array, "assets states"]
    """How fast each share would grow with no drift. Taking it off makes the law risk-neutral."""

    def __init__(self, model: Model, market: Market, today: ArrayLike) -> None:
        self.model, self.today = model, today
        self.carry = Carry(market.rate, market.dividend_yield, len(self.regimes), model._assets())
        self.convexity = self._exponents(jnp.asarray(-1j * np.eye(self.assets))).sum(1).real.T

    @property
    def regimes(self) -> Sequence[Any]:
        return (self.model,)

    @property
    def smooth(self) -> bool:
        return all(regime.smooth for regime in self.regimes)

    @property
    def has_jumps(self) -> bool:
        return any(regime._has_jumps() for regime in self.regimes)

    def moment_margins(self) -> Array:
        return self._each(_moment_margins).min(0)

    def operator(self, omega: Frequencies) -> Operator:
        exponents, shape = self._exponents(omega), (-1,) + (1,) * (omega.ndim - 1)
        drift = sum(1j * wave * growth.reshape(shape) for wave, growth in zip(omega, self.convexity, strict=True))
        return Yearly(self.carry, omega, exponents - matrices.identity(exponents) * drift)

    def _each(self, function: Callable[[LevyModel | JointLevyModel], Array]) -> Array:
        """`function` of every regime, stacked."""
        return function(self.regimes[0])[None]

    def _own_exponents(self, omega: Frequencies) -> Complex[Array, "states ..."]:
        return self._each(lambda regime: regime._joint_exponent(omega).astype(complex))

    def _exponents(self, omega: Frequencies) -> Matrices:
        return self._own_exponents(omega)[None]


class Regimes(Chain):
    model: RegimeSwitching

    @property
    def regimes(self) -> Sequence[Any]:
        return self.model.regimes

    @property
    def initial(self) -> Array:
        return self.model.initial / self.model.initial.sum()

    def _each(self, function: Callable[[LevyModel | JointLevyModel], Array]) -> Array:
        return self.model._map(function)

    def _exponents(self, omega: Frequencies) -> Matrices:
        size = len(own := self._own_exponents(omega))
        # The diagonal is rebuilt from the rates, so that the derivative in one rate keeps the chain a chain.
        eye = np.eye(size)
        rates = self.model.generator * (1 - eye)
        switches = (rates - rates.sum(1) * eye).reshape(size, size, *(1,) * (own.ndim - 1))
        if (jumps := self.model.switch_jumps) is not None:
            jumps = jnp.broadcast_to(jumps.reshape(size, size, -1), (size, size, self.assets))
            switches = switches * complex_exp(1j * jnp.tensordot(jumps * (1 - eye)[..., None], omega, 1))
        return switches + matrices.identity(switches) * own


def _moment_margins(regime: LevyModel | JointLevyModel) -> Float[Array, "assets 2"]:
    return jnp.array([[-jnp.asarray(lower), jnp.asarray(upper) - 1] for lower, upper in regime._strips()], dtype=float)
