"""How much of its plan an American call or put needs, judged from the model before anything is solved.

Neither the strike nor the spot enters, so a strip still shares one solve. The constants keep the error under half its
bound, and Greeks within theirs, on seeded draws like those of benchmarks/sweep.py.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from .dynamics import Dynamics, Symbol
from .window import frozen

_WAVES = np.geomspace(1 / 2048, 1, 45)  # as shares of the lattice's top frequency
_LEAST_DECAY = (16 * math.pi) ** 2 / 2  # that of a diffusion whose deviation at maturity is 16 cells


def _survey(dynamics: Dynamics, time: Array, spacing: Array) -> tuple[Array, Float[Array, "regimes waves"], Array]:
    """The most that early exercise can be worth, and how far each wave decays and turns by maturity."""
    dynamics, time, spacing = frozen((dynamics, time, spacing))
    omega = jnp.pi / spacing * np.append(0, _WAVES) - 0.5j
    own: Complex[Array, "regimes waves"] = jnp.diagonal(Symbol(dynamics, omega[None])(0.0, time)).T
    return dynamics.most_carry(time), jnp.abs(own.real[:, 1:] - own.real[:, :1]), jnp.abs(own.imag[:, 1:])


def rounds(dynamics: Dynamics, time: Array, spacing: Array) -> Float[Array, ""]:
    """Steps in each segment on the coarsest level.

    An implicit step smears whatever drifts, so beside the premium's size it is the drift against the diffusion, or
    Péclet number, that counts. Without a diffusion that number has no limit, and matters less.
    """
    premium, decay, turn = _survey(dynamics, time, spacing)
    peclet = (turn / jnp.sqrt(2 * decay + 1))[:, _WAVES <= 1 / 8].max()
    least = (0.4 if len(dynamics.regimes) > 1 else 1.1) + (0 if dynamics.smooth else 1)
    root = jnp.sqrt(premium)
    return jnp.nan_to_num(least + 4 * root + peclet * (0.6 + 2 * root) / (1 if dynamics.smooth else 6))


def resolves(dynamics: Dynamics, time: Array, spacing: Array) -> Bool[Array, ""]:
    """Whether cells of this size are small beside the diffusion, and it outweighs both interest and drift in them."""
    premium, decay, turn = _survey(dynamics, time, spacing)
    return (decay[:, -1] > jnp.maximum(jnp.maximum(_LEAST_DECAY, 5e4 * premium), 30 * turn[:, -1])).all()
