"""Steps of a `JointLevyModel` that gives only its exponent. One FFT gives the chance of each cell of a grid."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from .._jax.control import frozen
from ..numerics.elementary import complex_exp
from ..processes import Process
from . import quantiles
from .samplers import Move, Sampler
from .uniforms import Draw

POINTS = {2: 512, 3: 64}
"""On each axis, by the number of assets."""
_UNRESOLVED = 1e-4  # of a wave two cells long. A step that keeps more of one is too sharp for the grid.


class Cells(Sampler):
    """For a Lévy process with no rates. A move is even within its cell, and derivatives are likelihood ratios."""

    cells: Float[Array, " assets"]
    lowest: Float[Array, " assets"]
    yearly: Complex[Array, "..."]
    """The exponent, at the grid's frequencies."""

    def __init__(self, process: Process, spans: Float[Array, " steps"]) -> None:
        size, points = process.assets, POINTS[process.assets]
        powers, moments = frozen(process).tail_bounds(jnp.ones(()))
        ends = jnp.stack([quantiles.extent(p, spans[:, None, None] * m) for p, m in zip(powers, moments, strict=True)])
        self.tables, self.draws, self.lowest = spans, size + 1, ends[:, 0]
        self.cells = (ends[:, 1] - ends[:, 0]) / points
        omega = jnp.stack(jnp.broadcast_arrays(*(angle / self.cells[k] for k, angle in enumerate(self._angles))))
        self.yearly = process.operator(omega.astype(complex)).driftless(0.0, 1.0)[0, 0]

    @property
    def _angles(self) -> list[np.ndarray]:
        size = len(self.cells)
        turns = [np.fft.fftfreq(POINTS[size])] * (size - 1) + [np.fft.rfftfreq(POINTS[size])]
        return [2 * np.pi * turn for turn in np.meshgrid(*turns, indexing="ij", sparse=True)]

    def step(self, hidden: Any, tables: Any, draw: Draw) -> Move:
        size, transform = len(self.cells), complex_exp(tables * self.yearly)
        shape, firsts = (POINTS[size],) * size, self.lowest / self.cells
        # Spreading each move over its cell multiplies the transform by a sinc, which is taken out beforehand.
        factors = (
            jnp.exp(-1j * angle * firsts[k]) / np.sinc(angle / (2 * np.pi)) for k, angle in enumerate(self._angles)
        )
        masses = jnp.fft.irfftn(functools.reduce(jnp.multiply, factors, transform).conj(), shape, range(size)).reshape(
            -1
        )
        rising = jnp.cumsum(frozen(masses).clip(0))
        index = jnp.searchsorted(rising, draw(0) * rising[-1]).clip(max=len(rising) - 1)
        places = jnp.stack([own + draw(1 + k) - 0.5 for k, own in enumerate(jnp.unravel_index(index, shape))])
        left = jnp.stack([jnp.abs(jnp.take(frozen(transform), shape[0] // 2, axis)).max() for axis in range(size)])
        own = masses[index]
        weight = jnp.where(left.max() < _UNRESOLVED, 1 + (own - frozen(own)) / frozen(own).clip(1e-300), jnp.nan)
        return Move((), self.lowest[:, None] + self.cells[:, None] * places + 0 * weight, weight)
