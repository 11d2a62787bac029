"""Insured losses, as an axis that is carried in layers.

Losses only grow and are not periodic, so their axis takes a Laplace transform, not a Fourier one. Let u be the losses
still needed. For u < 0 the value is T, the last layer. The others hold the real and imaginary parts of
Y(s) = s * integral_0^inf exp(-s u) V(u) du at points s of a vertical line. One step is Y' = m(s) (Y - T) + m(0) T.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from ..models.catastrophe import Catastrophe
from ..numerics.laplace import NODES, POINTS
from ..numerics.matrices import Matrices
from ..processes.base import Frequencies, Generator, Operator, Process, Spectrum, Transition
from ..processes.chain import Chain

ByPoint = Complex[Array, "2 nodes waves"]
"""At each point s, and at its conjugate."""


class _LossTransition(Transition):
    weighted: ByPoint

    def __call__(self, spectrum: Spectrum) -> Spectrum:
        real, imaginary, past = jnp.split(spectrum[0], [NODES, 2 * NODES])
        above, below = (self.weighted[k] * (real - past + sign * imaginary) for k, sign in enumerate((1j, -1j)))
        past = self.matrix[0] * past
        return jnp.concatenate([(above + below) / 2 + past, (above - below) / 2j, past])[None]


class _LossGenerator(Generator):
    weighting: ByPoint

    def exact(self, counts: Array) -> Transition:
        weighted = jnp.exp((self.matrix + self.weighting) / counts[:, None, None, None])
        return _LossTransition(super().exact(counts).matrix, weighted)

    def implicit(self, count: Array) -> Transition:
        return _LossTransition(super().implicit(count).matrix, 1 / (1 - (self.matrix + self.weighting) / count))


class _LossOperator(Operator):
    plain: Operator
    weighting: ByPoint

    @property
    def is_scalar(self) -> bool:
        return False

    def driftless(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        return self.plain.driftless(start, end)

    def __call__(self, start: ArrayLike, end: ArrayLike) -> Generator:
        return _LossGenerator(super().__call__(start, end).matrix, (jnp.asarray(end) - start) * self.weighting)


class _WithLosses(Chain):
    model: Catastrophe
    trigger: Array

    def __init__(self, chain: Chain, trigger: Array) -> None:
        assert isinstance(chain.model, Catastrophe)
        self.model, self.carry, self.today, self.convexity = chain.model, chain.carry, chain.today, chain.convexity
        self.trigger = trigger

    def layered_operator(self, omega: Frequencies) -> Operator:
        points = np.stack([POINTS, POINTS.conj()])[..., None] / jnp.maximum(self.trigger, 1e-100)
        return _LossOperator(self.carry, omega, self.operator(omega), self.model.loss_exponent(omega[0], points))


def with_losses(process: Process, trigger: Array) -> Process:
    if not (isinstance(process, Chain) and isinstance(process.model, Catastrophe)):
        raise ValueError(f"CatastrophePut needs a Catastrophe model: {type(process.model).__name__} is not supported.")
    return _WithLosses(process, trigger)
