"""How many time steps early exercise needs, judged from the model before anything is solved.

A strip's lattice depends on neither the strike nor the spot, so it still shares one solve. The constants were fitted to
keep the error in time under half the bound, on seeded draws like those of benchmarks/sweep.py.
"""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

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
        omega = jnp.diag(jnp.pi / spacing)[..., None] * _WAVES - 0.5j / len(spacing)
        own = jnp.diagonal(Symbol(dynamics, omega)(0.0, time))
        self.decay, self.turn = jnp.abs(own.real - own.real[:, :1]), jnp.abs(own.imag)
        self.peclet = (self.turn / jnp.sqrt(2 * self.decay + 1))[:, :-1].max() / (1 if dynamics.smooth else 6)


def rounds(dynamics: Dynamics, time: Array, waves: Waves) -> Float[Array, ""]:
    """Steps in each segment on the coarsest level.

    An implicit step smears whatever drifts. So the count rises with the size of the early-exercise premium, and with
    the Péclet number.
    """
    dynamics, time = frozen((dynamics, time))
    switching, root = len(dynamics.regimes) > 1, jnp.sqrt(dynamics.most_carry(time))
    least = 1.1 if switching and dynamics.smooth else 3.1  # for the Greeks next to the boundary
    return jnp.nan_to_num(least + 4 * root + waves.peclet * (0.6 + 2 * root) + switching * 6 * root**4)


def is_unsettled(dynamics: Dynamics, wanted: Array) -> Bool[Array, ""]:
    """Under regimes, the error of a solve that wants many rounds is not yet the series that extrapolation assumes."""
    return (len(dynamics.regimes) > 1) & (wanted > 7)
