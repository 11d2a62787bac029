"""A Markov chain of Lévy models. A Lévy model alone is a chain of one state."""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ...market import Market
from ...models.base import LevyModel, Model
from ...models.multi_asset import JointLevyModel
from ...models.regimes import RegimeSwitching, asset_count
from ...models.stack import Stack
from ...numerics import matrices
from ...numerics.elementary import complex_exp
from ...numerics.matrices import Matrices
from .base import Carry, Frequencies, Operator, Process

Regime = LevyModel | JointLevyModel


class Yearly(Operator):
    exponents: Matrices
    """A + diag(Psi), for a year."""

    def driftless(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        return (jnp.asarray(end) - start) * self.exponents


class Chain(Process):
    convexity: Float[Array, "assets states"]
    """How fast each share would grow with no drift. Taking it off makes the law risk-neutral."""

    def __init__(self, model: Model, market: Market, today: ArrayLike) -> None:
        self.model, self.today = model, today
        self.carry = Carry(market.rate, market.dividend_yield, len(self.regimes), asset_count(model))
        self.convexity = self._exponents(jnp.asarray(-1j * np.eye(self.assets))).sum(1).real.T

    @property
    def regimes(self) -> Sequence[Any]:
        return self.model.regimes if isinstance(self.model, RegimeSwitching) else (self.model,)

    @property
    def initial(self) -> Array:
        return self.model.initial / self.model.initial.sum() if isinstance(self.model, RegimeSwitching) else jnp.ones(1)

    @property
    def smooth(self) -> bool:
        return all(regime.smooth for regime in self.regimes)

    @property
    def has_jumps(self) -> bool:
        return any(regime._has_jumps() for regime in self.regimes)

    def moment_margins(self) -> Array:
        return _each(_moment_margins, self.regimes).min(0)

    def operator(self, omega: Frequencies) -> Operator:
        exponents, shape = self._exponents(omega), (-1,) + (1,) * (omega.ndim - 1)
        drift = sum(1j * wave * growth.reshape(shape) for wave, growth in zip(omega, self.convexity, strict=True))
        return Yearly(self.carry, omega, exponents - matrices.identity(exponents) * drift)

    def _exponents(self, omega: Frequencies) -> Matrices:
        def exponent(regime: Regime) -> Array:
            return regime.exponent(omega[0] if isinstance(regime, LevyModel) else omega).astype(complex)

        own = _each(exponent, self.regimes)
        if not isinstance(self.model, RegimeSwitching):
            return own[None]
        size = len(own)
        # The diagonal is rebuilt from the rates, so that the derivative in one rate keeps the chain a chain.
        eye = np.eye(size)
        rates = self.model.generator * (1 - eye)
        switches = (rates - rates.sum(1) * eye).reshape(size, size, *(1,) * (own.ndim - 1))
        if (jumps := self.model.switch_jumps) is not None:
            jumps = jnp.broadcast_to(jumps.reshape(size, size, -1), (size, size, self.assets))
            switches = switches * complex_exp(1j * jnp.tensordot(jumps * (1 - eye)[..., None], omega, 1))
        return switches + matrices.identity(switches) * own


def _each(function: Callable[[Regime], Array], regimes: Sequence[Regime]) -> Array:
    """`function` of every regime, stacked. Regimes of one family are evaluated together, however many they are."""
    return function(regimes[0])[None] if len(regimes) == 1 else Stack.of(regimes).map(function, together=True)


def _moment_margins(regime: Regime) -> Float[Array, "assets 2"]:
    strips = regime.strips() if isinstance(regime, JointLevyModel) else [regime.strip()]
    return jnp.array([[-jnp.asarray(lower), jnp.asarray(upper) - 1] for lower, upper in strips], dtype=float)
