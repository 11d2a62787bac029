"""The inverse of a Laplace transform at one point, by the trapezoid rule on a vertical line with Euler's averaging."""

import math

import numpy as np

NODES = 48
_AVERAGED = 16
_DAMPING = 9.0  # aliasing is exp(-2 * 9)

POINTS = _DAMPING + 1j * np.pi * np.arange(NODES)
"""The points s of the line, for an inverse at 1. For one at u they are divided by u."""


def inversion(nodes: int) -> np.ndarray:
    """Weights on the real parts, and then the imaginary parts, of s times the transform. The first `nodes` are used."""
    tail = np.cumsum([math.comb(_AVERAGED, k) for k in range(_AVERAGED)])[::-1] / 2**_AVERAGED
    kept = np.concatenate([[0.5], np.ones(nodes - _AVERAGED - 1), tail, np.zeros(NODES - nodes)])
    weights = kept * np.exp(POINTS) / POINTS
    return np.concatenate([weights.real, -weights.imag])
