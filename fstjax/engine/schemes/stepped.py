"""Exact steps, with the events of every instant applied between them. It suits any contract."""

from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ...contracts.events import PRICE, Exercise
from ..outline import Outline
from ..plan import Plan
from ..processes import Process
from ..rules import Values
from ..waves import Waves
from .base import Readings, Step, Tick
from .exact import ExactScheme

if TYPE_CHECKING:
    from ..readoff import Point, Readoff

_MISPLACED = 0.5  # how many cells a boundary may be off


class SteppedScheme(ExactScheme):
    """That leaves a layer of width sqrt(dt) at each boundary, so the steps shorten towards today.

    A barrier, or an exercise value that may jump, adds an error of order sqrt(dt).
    """

    @classmethod
    def suits(cls, outline: Outline, process: Process) -> bool:
        return True

    @classmethod
    def planned(cls, outline: Outline, process: Process, dates: int) -> Plan:
        smooth = all(isinstance(event, Exercise) and not outline.events[event].jumps for event in outline.continuous)
        if process.assets == 3:
            return Plan((72,), (1, 1.5), (0.25,), 2, 2) if smooth else Plan((96,), (0.5, 1, 1.5), (), 3, 3)
        if process.assets == 2 and smooth:
            return Plan((512 if process.has_jumps else 384,), (1, 1.5, 2), (0.02, 0.15, 0.5), 2, 2)
        if process.assets == 2:
            return Plan((512,), (0.5, 1, 1.5, 2), (0.04, 0.25), 4, 4)
        sizes, grading = (4096, 16384, 65536), tuple((np.arange(1, 8) / 8) ** 3)
        return Plan(sizes, (1, 1.5, 2), grading, 4, 8) if smooth else Plan(sizes, (0.5, 1, 1.5, 2), grading, 2, 4)

    def coarseness(self, waves: Waves, shortest: Array) -> Array:
        """A barrier or a jump, met at every step, leaves an error of low order in space."""
        low_order = len(self.lattice.shape) == 1 or min(self.plan.orders, default=1) < 1
        return jnp.ones(()) if low_order else super().coarseness(waves, shortest)

    def step(self, carried: Values, step: Step, tick: Tick) -> tuple[Values, None]:
        carried = jnp.where(tick.taken == 0, carried, self.rules.between_steps(carried, tick.later, step.weight))
        return super().step(carried, step, tick)

    def price_row(self, readoff: "Readoff", point: "Point", known: Array) -> Readings:
        return exercised_today(readoff, point, known + point.rest)


def exercised_today(readoff: "Readoff", point: "Point", held: Readings) -> Readings:
    """Where a right is used, extrapolation gives the exercise value only to within noise, and noise has a gamma."""
    rules, spot = readoff.scheme.rules, point.spot
    finest = rules.lattice.read(readoff.levels[-1, :, rules.outline.price_row], spot)
    for right in rules.outline.rights:
        if right.dates is None and right.layer == PRICE:
            offered, sign = readoff.exercise_value(right, point)[0], -1 if right.issuer else 1
            acts = ((sign * (offered - held[0]) > 0) | (sign * (offered - finest) > 0)) & (offered != 0)
            beyond = jnp.where(sign * (held[0] - offered) > 0, held[0], offered)
            misplaced = offered + sign * _MISPLACED**2 * _time_value_nearby(readoff, right, spot)
            held = jnp.where(acts, jnp.stack([offered, beyond, misplaced]), held)
    return held


def _time_value_nearby(readoff: "Readoff", right: Exercise, spot: Array) -> Array | float:
    """The most that waiting gains one cell away. It grows as the square of the distance from the boundary.

    If a coarse lattice puts the boundary too far out, every reading just inside it is the exercise value, and agrees.
    """
    rules = readoff.scheme.rules
    if len(rules.lattice.shape) > 1 or rules.outline.events[right].jumps:
        return 0.0

    def time_value(at: Array) -> Array:
        point = readoff.at(at)
        held = point.rows[0, :, rules.outline.price_row]
        return (held - readoff.exercise_value(right, point)[0]) * (-1 if right.issuer else 1)

    return jax.vmap(time_value)(spot * jnp.exp(rules.lattice.spacing * np.array([[-1], [1]]))).max(0).clip(0)
