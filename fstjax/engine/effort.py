"""How many time steps an American call or put needs, judged from the model before anything is solved.

Neither the strike nor the spot enters, so a strip still shares one solve. The constants were fitted to keep the error
in time under half the bound, on seeded draws like those of benchmarks/sweep.py.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .dynamics import Dynamics, Symbol
from .window import frozen

_WAVES = np.append(0, np.geomspace(1 / 2048, 1 / 8, 33))  # as shares of the lattice's top frequency


def rounds(dynamics: Dynamics, time: Array, spacing: Array) -> Float[Array, ""]:
    """Steps in each segment on the coarsest level.

    An implicit step smears whatever drifts. So the count rises with the size of the early-exercise premium, and with
    the Péclet number: how far waves turn, against how far they decay. With no diffusion that has no limit, and
    matters less.
    """
    dynamics, time, spacing = frozen((dynamics, time, spacing))
    own = jnp.diagonal(Symbol(dynamics, jnp.pi / spacing * _WAVES[None] - 0.5j)(0.0, time))
    peclet = (jnp.abs(own.imag) / jnp.sqrt(2 * jnp.abs(own.real - own.real[0]) + 1)).max()
    least = 1.1 if len(dynamics.regimes) > 1 and dynamics.smooth else 3.1  # for the Greeks next to the boundary
    root = jnp.sqrt(dynamics.most_carry(time))
    return jnp.nan_to_num(least + 4 * root + peclet * (0.6 + 2 * root) / (1 if dynamics.smooth else 6))
