"""What is asked of one solve, and what it answers."""

from typing import NamedTuple

from jaxtyping import Array, ArrayLike


class Request(NamedTuple):
    """Its numbers. The size of the lattice is a shape, and is asked for apart."""

    coarsening: ArrayLike = 1.0
    """How many times further apart the nodes are than they need be, and the steps too if they are unsettled."""
    step_factor: ArrayLike = 1.0
    scope: ArrayLike = 1.0
    """How far apart the spots that one solve serves may be, against the usual."""
    turned: ArrayLike = False
    """Whether to face the far edge of an exercise region."""


class Estimate(NamedTuple):
    value: Array
    in_time: Array
    """The change at a lower order in time, with its sign, which is about the error from the steps."""
    in_space: Array
    """Likewise for the nodes."""
    allowed: Array
    """The error that was promised."""
    coarseness: Array
    """The share of the change on a coarser lattice that may be error too, or 0 if there is no need to look."""
    room: Array
    """How many times its steps this size allows, or 0 if no size allows more."""
    served: Array
    """Whether the solve was for this spot at all."""
    turns: Array
    """Whether the spot needs a solve that is `turned`."""
    grid: Array
    """The `points`, `steps` and `variances` of the `Grid` that repeats the solve. Any that plays no part is 0."""
