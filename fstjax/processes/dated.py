"""A jump on a known date, as a factor that does nothing at any other time."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from ..market import DATE_TOLERANCE
from ..numerics.matrices import Matrices
from .base import Frequencies, Operator, Process

if TYPE_CHECKING:
    from ..models.dated_jump import DatedJump


class _OnDate(Operator):
    time: Array
    log_transform: Complex[Array, "..."]

    def driftless(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        return jnp.zeros_like(self.log_transform)[None, None]

    def jumps(self, start: ArrayLike, end: ArrayLike) -> Array:
        due = self.time - DATE_TOLERANCE
        return jnp.where((due > start) & (due <= end), self.log_transform, 0)


class Dated(Process):
    model: DatedJump

    @property
    def jump_times(self) -> Array:
        return self.model.time[None]

    @property
    def knots(self) -> Array:
        return self.jump_times

    @property
    def smooth(self) -> bool:
        return True

    def operator(self, omega: Frequencies) -> Operator:
        return _OnDate(self.carry, omega, self.model.time, self.model.log_transform(omega[0]))
