"""What is asked of one solve, and what it answers."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike


class Request(NamedTuple):
    """The numbers that refinement changes from solve to solve. The lattice's size is a shape, and is asked apart."""

    coarsening: ArrayLike = 1.0
    """How many times further apart the nodes are than they need be, and the steps too if their error is erratic."""
    step_factor: ArrayLike = 1.0
    """What the usual count of steps is multiplied by."""
    scope: ArrayLike = 1.0
    """How far apart the spots that one solve serves may be, as a multiple of the usual distance."""
    far_edge: ArrayLike = False
    """Whether the steps are to be exact at the far edge of an exercise region that has two."""


class Estimate(NamedTuple):
    """The value at one spot from one solve, and all that refinement needs to judge it."""

    value: Array
    in_time: Array
    """The change at a lower order in time, with its sign, which is about the error from the steps."""
    in_space: Array
    """Likewise for the nodes."""
    allowed: Array
    """The error that was promised."""
    coarseness: Array
    """The share of the change on a coarser lattice that may be error too, or 0 if there is no need to look."""
    headroom: Array
    """How many times its steps this size of lattice allows, or 0 if no size allows more."""
    served: Array
    """Whether the solve was for this spot at all."""
    far_edge: Array
    """Whether the spot needs another solve, with `Request.far_edge`."""
    grid: Array
    """The `points`, `steps` and `variances` of the `Grid` that repeats the solve. Any that plays no part is 0."""

    @classmethod
    def exact(cls, value: ArrayLike, allowed: ArrayLike, coarseness: ArrayLike, served: Array) -> "Estimate":
        """That of a value which took no time steps and no read-off, so that only a coarser solve can check it."""
        value, zero, allowed, coarseness = (jnp.asarray(part, float) for part in (value, 0, allowed, coarseness))
        return cls(value, zero, zero, allowed, coarseness, zero, served, jnp.array(False), jnp.zeros(3))
