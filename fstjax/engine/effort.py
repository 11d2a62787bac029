"""How many implicit steps a solve needs, judged from the model beforehand. Such a step smears whatever drifts.

A strip's lattice depends on neither the strike nor the spot, so it still shares one solve. The constants were fitted to
keep the error in time under half the bound, on seeded draws like those of benchmarks/sweep.py.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..elementary import once
from .dynamics import Dynamics, Symbol
from .window import frozen

_WAVES = np.array([0, *np.geomspace(1 / 2048, 1 / 8, 33), 1 / 4])  # as shares of the lattice's top frequency


class Waves(eqx.Module):
    """What the model does to waves along each axis of a lattice, from today to the maturity."""

    decay: Float[Array, "assets waves regimes"]
    """The log of the factor by which each shrinks. The last is eight cells long."""
    turn: Float[Array, "assets waves regimes"]
    """Radians."""
    peclet: Float[Array, ""]
    """How far they turn, against how far they decay. With no diffusion that has no limit, and matters less."""

    def __init__(self, dynamics: Dynamics, time: Array, spacing: Float[Array, " assets"]) -> None:
        dynamics, time, spacing = frozen((dynamics, time, spacing))
        omega = np.eye(len(spacing))[..., None] * _WAVES * (jnp.pi / spacing)[:, None] - 0.5j / len(spacing)
        own = once(jnp.diagonal(Symbol(dynamics, omega)(0.0, time)))
        self.decay, self.turn = jnp.abs(own.real - own.real[:, :1]), jnp.abs(own.imag)
        self.peclet = (self.turn / jnp.sqrt(2 * self.decay + 1))[:, :-1].max() / (1 if dynamics.smooth else 6)


class Effort(NamedTuple):
    rounds: Float[Array, ""]
    """Steps in each segment on the coarsest level."""
    unsettled: Bool[Array, ""]
    """Whether the error may not yet be the series that extrapolation assumes, so that only fewer steps can show it."""


def for_exercise(dynamics: Dynamics, time: Array, waves: Waves) -> Effort:
    """The count rises with the size of the early-exercise premium, and with the Péclet number."""
    dynamics, time = frozen((dynamics, time))
    switching, root = len(dynamics.regimes) > 1, jnp.sqrt(dynamics.most_carry(time))
    least = 1.1 if switching and dynamics.smooth else 3.1  # for the Greeks next to the boundary
    rounds = jnp.nan_to_num(least + 4 * root + waves.peclet * (0.6 + 2 * root) + switching * 6 * root**4)
    return Effort(rounds, switching & (rounds > 7))


def for_barrier(dynamics: Dynamics, waves: Waves) -> Effort:
    """With no diffusion, the paths that barely jump carry the payoff's kink along the drift, however slow that is."""
    peclet = jnp.nan_to_num(waves.peclet)
    rounds = 3 + peclet**2 / 2.5 if dynamics.smooth else 4 + 4 * jnp.minimum(peclet, 3)
    return Effort(rounds, rounds > 4)
