"""Wiener-Hopf factors of one implicit time step, by FFT.

An implicit step, (1 - dt L) v' = v, is an exact step of exponentially distributed length (Carr's randomisation). Over
such a step the path's extreme and its return from that extreme are independent, so the step is a product of two
convolutions: one looks only up the lattice, and one only down. A boundary is imposed exactly between them.

The symbol is sampled at the warped frequencies 2 / h tan(angle / 2). The warp covers the whole line and maps each
half-plane to one side of the unit circle, so splitting the lattice's lags gives the factors of the line itself.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

from .._jax.control import frozen, varied
from . import matrices
from .elementary import complex_exp, complex_log, once
from .lattice import FADE, Lattice, smooth_step, take
from .matrices import Matrices, inverse, product

_NEWTON_STEPS = 12  # each doubles the square root of the switches per time step that can be factored
_SETTLED = 1e-5


def warped_angles(lattice: Lattice) -> np.ndarray:
    """The last is kept short of pi, where the warp is infinite."""
    return np.minimum(lattice.angles()[0], np.pi * (1 - 1 / lattice.shape[0]))


def warped_frequencies(lattice: Lattice) -> Complex[Array, "1 waves"]:
    return lattice.frequencies([2 * np.tan(warped_angles(lattice) / 2)])


class _Lags:
    """The lags of a convolution on the lattice, sorted into those that look up and those that look down."""

    def __init__(self, lattice: Lattice) -> None:
        (self.size,), damping, spacing = lattice.shape, lattice.damping[0], lattice.spacing[0]
        index = jnp.arange(self.size)
        # Lags wrap round where the window does. The cut is smooth, because the warp leaves a tail (-1)^lag / lag.
        self.down = smooth_step(0.5 + (index / self.size - (1 - damping)) / FADE)
        # Cash decays up the damped lattice and the share decays down it, so each has a convergent sum on one side.
        self.on_cash = (1 - self.down) * jnp.exp(-damping * spacing * index)
        self.on_share = self.down.at[0].set(1.0) * jnp.exp(-(1 - damping) * spacing * (-index % self.size))

    def kernel(self, symbol: Array) -> Array:
        return jnp.fft.irfft(symbol.conj(), self.size)

    def towards(self, side: Array | int) -> Array:
        """The share of each lag that looks towards `side`. That of lag 0 is a half."""
        return jnp.where(side > 0, 1 - self.down, self.down).at[0].set(0.5)


def _part(symbol: Array, shares: Array) -> Array:
    """The symbol of these shares of another's lags."""
    return jnp.fft.rfft(jnp.fft.irfft(symbol.conj(), len(shares)) * shares).conj()


def extreme(
    implicit: Complex[Array, "regimes waves"], lattice: Lattice, side: Array
) -> Complex[Array, "regimes waves"]:
    """Each regime's transform of the step's extreme towards `side`, at the lattice's frequencies.

    `implicit` is 1 - dt Psi at the warped frequencies.
    """
    lags, logs = _Lags(lattice), complex_log(once(implicit))
    kernel = lags.kernel(logs[:, :-2])
    sums = kernel @ jnp.where(np.arange(lags.size)[:, None] > 0, jnp.stack([lags.on_cash, lags.on_share], 1), 0.5)
    ends = jnp.where(side * np.array([1, -1]) > 0, sums, logs[:, -2:] - sums)  # for cash, and for the share
    indices, weights = _unwarping(lags.size)
    waves = (take(jnp.fft.rfft(kernel * lags.towards(side)).conj(), indices) * weights).sum(-1)
    return complex_exp(once(ends[:, :1] - jnp.concatenate([waves, ends], axis=1)))


def _unwarping(size: int) -> tuple[np.ndarray, np.ndarray]:
    """The indices and weights of the four warped frequencies that interpolate each of a lattice's own."""
    positions = np.arctan(np.pi * np.fft.rfftfreq(size)) / np.pi * size
    start = np.maximum(positions.astype(int) - 1, 0)
    weights = np.vander(positions - start, 4) @ np.linalg.inv(np.vander(np.arange(4)))
    return start[:, None] + np.arange(4), weights


def factorise(implicit: Matrices, lattice: Lattice, side: int) -> tuple[Matrices, Matrices]:
    """(first, second) with implicit^-1 = second first, where `first` looks only towards `side` and `second` away.

    All three are at the warped frequencies.
    """
    lags, waves, eye = _Lags(lattice), implicit[..., :-2], matrices.identity(implicit)
    logs = complex_log(matrices.diagonal(waves))
    ahead = _part(logs, shares := lags.towards(side))
    first, second = eye * complex_exp(-ahead), eye * complex_exp(ahead - logs)

    if len(implicit) > 1:  # regimes do not commute, so the logarithm only gives a first guess
        first, second = _newton(waves, *frozen((first, second, shares)))

    up, down = (first, second) if side > 0 else (second, first)
    # With no diffusion, aliasing adds (-1)^lag / size to every lag. Half of the first empty lag cancels that in a sum.
    on_cash, on_share = lags.on_cash.at[-1].set(0.5), lags.on_share.at[1].set(0.5)
    known = jnp.stack([lags.kernel(up) @ on_cash, lags.kernel(down) @ on_share], axis=-1)
    is_first, ends = np.array([side > 0, side < 0]), implicit[..., -2:]
    return (
        jnp.concatenate([first, jnp.where(is_first, known, inverse(product(ends, known)))], axis=-1),
        jnp.concatenate([second, jnp.where(is_first, inverse(product(known, ends)), known)], axis=-1),
    )


@jax.custom_jvp
def _newton(whole: Matrices, first: Matrices, second: Matrices, shares: Array) -> tuple[Matrices, Matrices]:
    """From a first guess, make first whole second the identity. Each step squares the residual."""
    eye = matrices.identity(whole)

    def improved(state: Any) -> Any:
        first, second, _, count = state
        rest = product(product(first, whole), second) - eye
        ahead, residual = _part(rest, shares), (rest.real**2 + rest.imag**2).max()
        return product(inverse(eye + ahead), first), product(second, inverse(eye + rest - ahead)), residual, count + 1

    start = varied((first, second, jnp.ones(()), jnp.zeros((), int)))
    with jax.disable_jit(False):
        found = jax.lax.while_loop(lambda state: (state[2] > _SETTLED**2) & (state[3] < _NEWTON_STEPS), improved, start)
    return found[0], found[1]


@_newton.defjvp
def _newton_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Any, Any]:
    """One more step, linearised. So no derivative goes through the loop."""
    first, second = _newton(*primals)
    rest = product(product(first, tangents[0]), second)
    ahead = _part(rest, primals[3])
    return (first, second), (-product(ahead, first), product(second, ahead - rest))
