"""The loss axis of a catastrophe option.

Losses only grow and are not periodic, so that axis takes a Laplace transform, not a Fourier one. Let u be the losses
still needed. For u < 0 the option is a plain put T, the last layer. The others hold the real and imaginary parts of
Y(s) = s * integral_0^inf exp(-s u) V(u) du at points s of a vertical line. One step is Y' = m(s) (Y - T) + m(0) T.
"""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex

NODES = 48
_AVERAGED = 16
_DAMPING = 9.0  # the line's distance from the axis, times the trigger: aliasing is exp(-2 * 9)
_POINTS = _DAMPING + 1j * np.pi * np.arange(NODES)


def points(trigger: Array) -> Complex[Array, "2 nodes 1"]:
    """The points s, and their conjugates."""
    return np.stack([_POINTS, _POINTS.conj()])[..., None] / jnp.maximum(trigger, 1e-100)


def propagate(
    spectrum: Complex[Array, "1 layers waves"], plain: Array, weighted: Complex[Array, "2 nodes waves"]
) -> Array:
    real, imaginary, triggered = jnp.split(spectrum[0], [NODES, 2 * NODES])
    above, below = (weighted[k] * (real - triggered + sign * imaginary) for k, sign in enumerate((1j, -1j)))
    triggered = plain[0] * triggered
    return jnp.concatenate([(above + below) / 2 + triggered, (above - below) / 2j, triggered])[None]


def inversion(nodes: int) -> np.ndarray:
    """The weights of the layers in V(trigger): the trapezoid rule on `nodes` points, with Euler's averaging."""
    tail = np.cumsum([math.comb(_AVERAGED, k) for k in range(_AVERAGED)])[::-1] / 2**_AVERAGED
    kept = np.concatenate([[0.5], np.ones(nodes - _AVERAGED - 1), tail, np.zeros(NODES - nodes)])
    weights = kept * np.exp(_POINTS) / _POINTS
    return np.concatenate([weights.real, -weights.imag, [0]])
