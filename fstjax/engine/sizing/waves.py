"""What a process does to the waves of a lattice. Step counts and errors are judged from it before a solve."""

import itertools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax.control import frozen
from ...numerics.elementary import once
from ...processes import Process

_SHARES = np.array([0, *np.geomspace(1 / 2048, 1 / 8, 33), 1 / 4, 1])  # of the lattice's top frequency


def _directions(assets: int) -> Float[np.ndarray, "assets directions"]:
    """The axes, and on several of them a fan between: a correlation near 1 leaves one direction unsmoothed."""
    across = np.linspace(-1, 1, {1: 1, 2: 33, 3: 9}[assets])
    others = list(itertools.product(across, repeat=assets - 1))
    return np.array([np.insert(np.array(other), axis, 1.0) for axis in range(assets) for other in others]).T


class Waves(eqx.Module):
    """How some waves of a lattice decay and turn, from today to the maturity, `time`."""

    time: Float[Array, ""]
    decay: Float[Array, "directions waves states"]
    """The log of the factor by which each shrinks, from today to the maturity. The last is eight cells long."""
    top_decay: Float[Array, ""]
    """The least of any wave that is two cells long."""
    turn: Float[Array, "directions waves states"]
    """Radians."""
    peclet: Float[Array, ""]
    """How far they turn, against how far they decay. With no diffusion that has no limit, and matters less."""

    def __init__(self, process: Process, time: Array, spacing: Float[Array, " assets"]) -> None:
        process, time, spacing = frozen((process, time, spacing))
        self.time = time
        omega = _directions(len(spacing))[..., None] * _SHARES * (jnp.pi / spacing)[:, None, None] - 0.5j / len(spacing)
        own = once(jnp.diagonal(process.operator(omega)(process.today, time).matrix))
        decay = jnp.abs(own.real - own.real[:, :1])
        self.decay, self.top_decay, self.turn = decay[:, :-1], decay[:, -1].min(), jnp.abs(own.imag[:, :-1])
        self.peclet = (self.turn / jnp.sqrt(2 * self.decay + 1))[:, :-1].max() / (1 if process.smooth else 6)
