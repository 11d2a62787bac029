"""A model joined to a market: the risk-neutral, discounted law of the log-prices, in Fourier space."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..elementary import complex_exp
from ..market import Market, Rate, integral
from ..models.base import LevyModel, Model
from ..models.multi_asset import JointLevyModel
from ..models.regimes import RegimeSwitching, asset_count
from ..models.stochastic_volatility import StochasticVolatility
from . import matrices
from .matrices import Matrices

Frequencies = Complex[Array, "assets ..."]

_TILTS = np.geomspace(0.02, 2e5, 56)


class Dynamics(eqx.Module):
    """Every model is treated as a chain of one or more regimes on one or more assets."""

    model: Model
    rate: Rate
    dividend_yield: Rate
    convexity: Float[Array, "assets regimes"]
    """How fast each share would grow with no drift. Taking it off makes the law risk-neutral."""

    def __init__(self, model: Model, market: Market) -> None:
        self.model, self.rate, self.dividend_yield = model, market.rate, market.dividend_yield
        if isinstance(model, StochasticVolatility):
            self.convexity = jnp.zeros((1, 1))
        else:
            self.convexity = self.exponents(jnp.asarray(-1j * np.eye(self.assets))).sum(1).real.T

    @property
    def regimes(self) -> Sequence[Model]:
        return self.model.regimes if isinstance(self.model, RegimeSwitching) else (self.model,)

    @property
    def assets(self) -> int:
        return asset_count(self.model)

    @property
    def initial(self) -> Float[Array, " regimes"]:
        return self.model.initial / self.model.initial.sum() if isinstance(self.model, RegimeSwitching) else jnp.ones(1)

    @property
    def smooth(self) -> bool:
        return all(getattr(regime, "smooth", True) for regime in self.regimes)

    def accrued(
        self, start: ArrayLike, end: ArrayLike
    ) -> tuple[Float[Array, " regimes"], Float[Array, "assets regimes"]]:
        """The interest and the yields that accrue between two times."""
        interest, payout = (integral(r, start, end) for r in (self.rate, self.dividend_yield))
        size = len(self.regimes)
        payout = payout.reshape(-1, 1) if self.assets > 1 else payout
        return jnp.broadcast_to(interest, size), jnp.broadcast_to(payout, (self.assets, size))

    def most_carry(self, time: Array) -> Float[Array, ""]:
        """The most interest or yield that accrues by `time`. Early exercise is never worth more."""
        return jnp.maximum(*(jnp.abs(part).max() for part in self.accrued(0.0, time)))

    def exponents(self, omega: Frequencies) -> Matrices:
        """A + diag(Psi), for a year and with no drift."""
        own = jnp.stack([_exponent(regime, omega) for regime in self.regimes]).astype(complex)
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

    def transform(
        self, omega: Frequencies, time: ArrayLike
    ) -> tuple[Complex[Array, "..."], Complex[Array, "regimes ..."]]:
        """(s, f) with E[discount exp(i omega . X) | regime] = exp(s) f at `time`, and |f| <= 1."""
        scale, matrix = matrices.scaled_exp(Symbol(self, omega)(0.0, time))
        return scale, matrix.sum(1)

    def bond_and_share(self, time: ArrayLike) -> tuple[Float[Array, " regimes"], Float[Array, " regimes"]]:
        """Today's value of 1, and of one share per unit of spot, delivered at `time`. One asset only."""
        if not any(isinstance(r, jax.Array) and r.ndim for r in (self.rate, self.dividend_yield)):
            interest, payout = self.accrued(0.0, time)
            return jnp.exp(-interest), jnp.exp(-payout[0])
        scale, factor = self.transform(jnp.array([[0, -1j]]), time)
        values = (jnp.exp(scale) * factor).real
        return values[:, 0], values[:, 1]

    def tail_bounds(self, time: Array) -> tuple[Float[Array, "assets 2 tilts"], Float[Array, "assets 2 tilts"]]:
        """Powers p below 0 and above 1, and bounds on log E[discount exp(p X)] for each asset and any first regime.

        They give Chernoff's bound P(X > y) <= exp(log moment - p y), which sizes every grid from its tails.
        """
        room = jnp.stack([_room(regime) for regime in self.regimes]).min(0)[..., None]
        outward = 1 / (1 / room + 1 / _TILTS)
        powers = jnp.stack([-outward[:, 0], 1 + outward[:, 1]], axis=1)
        scale, factor = self.transform(powers * (-1j * np.eye(self.assets)[..., None, None]), time)
        moments = scale.real + jnp.log(jnp.maximum(jnp.abs(factor).max(0), 1e-12))
        finite = jnp.isfinite(moments)
        if isinstance(self.model, StochasticVolatility):
            finite &= self.model.has_moment(powers, time)
        return powers, jnp.where(finite, moments, jnp.inf)


class Symbol(eqx.Module):
    """The pricing operator's symbol, A + diag(Psi - r). The model is evaluated once, for any number of time spans."""

    dynamics: Dynamics
    omega: Frequencies
    exponents: Matrices | None

    def __init__(self, dynamics: Dynamics, omega: Frequencies) -> None:
        self.dynamics, self.omega = dynamics, omega
        self.exponents = None if isinstance(dynamics.model, StochasticVolatility) else dynamics.exponents(omega)

    def __call__(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        """Its integral from `start` to `end`."""
        dynamics, omega, elapsed = self.dynamics, self.omega, jnp.asarray(end) - start
        if isinstance(dynamics.model, StochasticVolatility):  # true only from today, hence European options only
            driftless = dynamics.model.log_transform(omega[0], elapsed)[None, None]
        else:
            assert self.exponents is not None
            driftless = elapsed * self.exponents
        interest, payout = dynamics.accrued(start, end)
        drift = interest - payout - elapsed * dynamics.convexity
        shape = (-1,) + (1,) * (omega.ndim - 1)
        own = sum((1j * omega[k] * drift[k].reshape(shape) for k in range(len(omega))), -interest.reshape(shape))
        return driftless + matrices.identity(driftless) * own


def _exponent(regime: Model, omega: Frequencies) -> Array:
    if isinstance(regime, LevyModel):
        return regime.exponent(omega[0])
    assert isinstance(regime, JointLevyModel)
    return regime.exponent(omega)


def _room(regime: Model) -> Float[Array, "assets 2"]:
    """How far each moment strip extends below 0 and above 1."""
    if isinstance(regime, JointLevyModel):
        strips = regime.strips()
    else:
        strips = [regime.strip() if isinstance(regime, LevyModel) else (-math.inf, math.inf)]
    return jnp.array([[-jnp.asarray(lower), jnp.asarray(upper) - 1] for lower, upper in strips], dtype=float)
