"""How far a price may be off.

Every price comes with a read-off of lower order, which costs nothing. That sees the error in time, but little of the
error in space. So where the lattice may be too coarse for the model, the same compiled program is run again on coarser
ones. The thresholds were set on seeded draws like those of benchmarks/sweep.py, with many spots at the hard places.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from ..contracts.options import DATE_TOLERANCE
from .problem import Problem

UNSTRETCHED = np.ones(())
_STRETCHES = np.array(2.0), np.array(1.45)  # an error oscillates with the spot, so one comparison can agree by chance


class Estimate(NamedTuple):
    value: Array
    error: Array
    """How far the value may be off."""
    allowed: Array
    """The error that was promised."""
    coarse: Array
    """Whether the nodes or the steps may be too far apart, so that `error` is complete only once `rechecked`."""


def is_coarse(problem: Problem) -> Bool[Array, ""]:
    plan, waves, segments = problem.plan, problem.waves, problem.segments
    if plan.orders and not plan.side and (len(problem.lattice.shape) == 1 or plan.orders[0] < 1):
        return jnp.array(True)  # a barrier or a jump, met at every step, leaves an error of low order in space
    if plan.side and not problem.step.dynamics.smooth:
        return jnp.array(True)  # with no diffusion, the value is singular at the exercise boundary
    lengths = segments.end - segments.start
    shortest = jnp.where(lengths > DATE_TOLERANCE, lengths, jnp.inf).min() / problem.option.maturity
    decay, turn = waves.decay[:, -1], waves.turn[:, -1]
    # Either a kink outlives a segment, or the drift squeezes the layer next to the boundary into a few cells.
    sharp = (decay.min() * shortest < (15 if len(decay) == 1 else 2)) | (bool(plan.side) & (turn > decay / 4).any())
    return sharp | problem.unsettled


def understatement(problem: Problem) -> Float[Array, ""] | float:
    """What the free estimate is multiplied by. Levels that all smear a drifting kink agree better than they should."""
    return jnp.clip((problem.waves.peclet / 5) ** 3, 1, 15) if problem.plan.side else 1.0


def rechecked(estimate: Estimate, again: Callable[[ArrayLike], Estimate]) -> Estimate:
    """Add to a concrete estimate what coarser solves show. `again` solves with its nodes so many times as far apart."""
    value, error, allowed, unsure = (np.asarray(part) for part in estimate)
    coarse, spread = unsure, np.zeros(value.shape)
    for stretch in _STRETCHES:
        if not (unsure & (error + spread <= allowed)).any():
            break
        spread = np.fmax(spread, coarse * np.abs(np.asarray(again(stretch).value) - value))
        unsure = spread > allowed / 30
    return estimate._replace(error=error + spread)
