"""A function's values at the nodes, when nothing says where its kinks and jumps are."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._jax.control import scan
from .lattice import Lattice, lagrange

_ORDER = 6
_HALVINGS = 24
_RANK_ONE_RULE = 89, (1, 34, 23)  # evenly spread points in a square or a cube: multiples of one vector, modulo 89


def sample(function: Callable[[Float[Array, "axes ..."]], Array], lattice: Lattice) -> Float[Array, "*shape"]:
    """Values that integrate as `function` does against anything smooth."""
    return _project(function, lattice) if len(lattice.shape) == 1 else _oversample(function, lattice)


def _project(function: Callable[[Array], Array], lattice: Lattice) -> Float[Array, " points"]:
    """Integrate a function against each node's interpolation weights, splitting every cell at its roughest point."""
    (size,), half = lattice.shape, _ORDER // 2

    def at(position: Array) -> Array:
        return function(lattice.spots_at(lattice.origin[0] + lattice.spacing[0] * position)[None])

    def narrow(left: Array, width: Array) -> tuple[Array, None]:
        """Keep the half, of three that overlap, with the largest second difference."""
        bends = jnp.abs(jnp.diff(jax.lax.stop_gradient(at(left[:, None] + width * np.linspace(0, 1, 5))), 2))
        return left + width / 4 * jnp.argmax(bends, axis=1), None

    corners = jnp.arange(-half, size + half - 1.0)
    splits, _ = scan(narrow, corners, 0.5 ** jnp.arange(_HALVINGS))
    split = (splits - corners + 0.5 ** (_HALVINGS + 1))[:, None]
    nodes, weights = np.polynomial.legendre.leggauss(4)
    offsets = jnp.concatenate([split * (1 + nodes) / 2, split + (1 - split) * (1 + nodes) / 2], axis=1)
    masses = at(corners[:, None] + offsets) * jnp.concatenate([split * weights, (1 - split) * weights], axis=1) / 2
    shares = (masses[..., None] * lagrange(offsets, 1 - half, half, _ORDER)[1]).sum(1)
    return jnp.asarray(sum(shares[_ORDER - 1 - k : _ORDER - 1 - k + size, k] for k in range(_ORDER)))


def _oversample(function: Callable[[Array], Array], lattice: Lattice) -> Float[Array, "*shape"]:
    """On several axes: average over points within each cell, then undo the average's blur."""
    axes = len(lattice.shape)
    count, generator = _RANK_ONE_RULE
    offsets = (np.outer(np.arange(count), generator[:axes]) % count + 0.5) / count - 0.5

    def add(total: Array, offset: Array) -> tuple[Array, None]:
        return total + function(lattice.shifted_spots(offset)), None

    values = scan(add, jnp.zeros(lattice.shape), jnp.asarray(offsets))[0] / count
    for axis in range(axes):
        pad = [(1, 1) if k == axis else (0, 0) for k in range(axes)]
        values -= jnp.pad(jnp.diff(values, 2, axis), pad) / 24
    return values
