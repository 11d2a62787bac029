"""Nodes evenly spaced in the log of each spot, and the passage to Fourier space and back.

The FFT treats values as periodic, and option values are not. On one axis, the straight line in the spot through the
two end values is taken out and propagated exactly, as two more frequencies: omega = 0 for cash, and omega = -i for
the share. What is left is at most a multiple of min(spot, 1), whatever the tails. On several axes, values are faded
out at the edges.

With a `SpotMap` the nodes are evenly spaced in some other state, whose exponential takes the spot's place in all that.
"""

import copy
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float, Int

from .elementary import horner, inverse

FADE = 0.04
"""The share of each axis, at either end, over which values fade."""

STENCIL = 8

CASH, SHARE = -2, -1
"""The places of omega = 0 and omega = -i, which follow the FFT's own frequencies on one axis."""

Stencil = tuple[Int[Array, "assets points order"], Float[Array, "assets points order"]]
"""For each node of each axis, the indices and the weights that read somewhere else on that axis."""
SpotMap = Callable[[Array, int], Array]
"""From states on one axis, and which axis that is, to spots. It rises."""

Samples = TypeVar("Samples", np.ndarray, Array)


def smooth_step(t: Samples) -> Samples:
    """Rises from 0 at t <= 0 to 1 at t >= 1, with three continuous derivatives."""
    t = t.clip(0, 1)
    return t**4 * (35 - 84 * t + 70 * t**2 - 20 * t**3)


def filtered(values: Float[Array, "... nodes"]) -> Float[Array, "... nodes"]:
    """Without the shortest wave along the last axis. The filter is of order 8, and leaves four nodes at each end."""
    size = values.shape[-1] - 8
    ripple = sum((-1) ** k * math.comb(8, k) / 256 * values[..., k : k + size] for k in range(9))
    return values - jnp.pad(ripple, [(0, 0)] * (values.ndim - 1) + [(4, 4)])


def take(values: Array, indices: Array | np.ndarray) -> Array:
    """From the last axis. The indices are known to be in range, which spares each a test."""
    return values.at[..., indices.astype(np.uint32)].get(mode="promise_in_bounds")


@functools.partial(jax.jit, static_argnames="order")
def lagrange(
    position: Array, first: Array | int, last: Array | int, order: int | tuple[int, ...] = STENCIL
) -> tuple[Array, Array]:
    """Indices and weights, in a new last axis, that interpolate at `position` from nodes `first` to `last`.

    With several orders, the weights have a first axis for them, and all use the nodes of the highest.
    """
    size = int(np.max(order))
    start = jnp.clip(jnp.floor(jax.lax.stop_gradient(position)).astype(int) - (size // 2 - 1), first, last + 1 - size)

    def basis(order: int) -> np.ndarray:
        spare = size - order
        return np.pad(np.linalg.inv(np.vander(np.arange(order) - (order - 1) / 2)), ((spare, 0), (spare // 2,) * 2))

    powers = basis(order) if isinstance(order, int) else np.stack(list(map(basis, order)), axis=1)
    powers = powers.reshape(*powers.shape[:-1], *(1,) * position.ndim, size)
    return start[..., None] + np.arange(size), horner(powers, (position - start - (size - 1) / 2)[..., None])


@dataclasses.dataclass
class Axes:
    """Where the nodes lie, and interpolation between them. It holds no array over the nodes.

    So `points` may be traced, and the values that are read may have unused entries past the last node.
    """

    origin: Float[Array, " assets"]
    """The log-spot of each axis's first node."""
    spacing: Float[Array, " assets"]
    points: Array | int
    readable: Float[Array, " 2"] | None = None
    """The log-spots beyond which values are taken to be flat, if that is known to be so short of the ends."""
    spot_map: SpotMap | None = None
    """None if the states are the log-spots. With one, `span` is `readable`, so that it is the same at every time."""

    def spots_at(self, states: Array, axis: int = 0) -> Array:
        return jnp.exp(states) if self.spot_map is None else self.spot_map(states, axis)

    def beside(self, spot: Array, cells: np.ndarray) -> Array:
        """The spots that are so many cells from one on the first axis."""
        if self.spot_map is None:
            return spot * jnp.exp(self.spacing[0] * cells)
        return self.spots_at(self.origin[0] + self.spacing[0] * (self.position(spot) + cells))

    @property
    def span(self) -> tuple[Array, Array]:
        """The lowest and the highest spot on the first axis that are clear of the ends, where values fade."""
        if self.spot_map is not None and self.readable is not None:
            return jnp.exp(self.readable[0]), jnp.exp(self.readable[1])
        low, width = self.origin[0], self.spacing[0] * self.points
        low, high = low + 2 * FADE * width, low + (1 - 2 * FADE) * width
        if self.readable is not None:
            low, high = jnp.maximum(low, self.readable[0]), jnp.minimum(high, self.readable[1])
        return jnp.exp(low), jnp.exp(high)

    def first_inside(self, level: Array | None, inward: int) -> Array:
        """The index of the first node above `level` if `inward` is 1, or below it if -1. None is the axis's end."""
        position = -inward * jnp.inf if level is None else jax.lax.stop_gradient(self.position(level))
        return (jnp.ceil(position).clip(0, self.points) - (inward < 0)).astype(int)

    def position(self, spots: Array, axis: int = 0) -> Array:
        """Where spots fall on an axis, in cells from its first node."""
        if self.spot_map is None:
            return (jnp.log(spots) - self.origin[axis]) / self.spacing[axis]
        first, width = self.origin[axis], self.spacing[axis] * (self.points - 1)
        return (self.points - 1) * inverse(lambda share: self.spots_at(first + width * share, axis), spots)

    def _stencil(self, spots: Array, axis: int, orders: int | tuple[int, ...]) -> tuple[Array, Array]:
        """Beyond the lattice's ends, values are constant."""
        last = self.points - 1
        inside = jnp.maximum(spots, jnp.exp(self.origin[axis])) if self.spot_map is None else spots
        return lagrange(jnp.minimum(self.position(inside, axis), last), 0, last, orders)

    def along(self, values: Float[Array, "... points"], spots: Array, axis: int = 0) -> Array:
        """Interpolate the last axis of `values`, which is the lattice's `axis`."""
        indices, weights = self._stencil(spots, axis, STENCIL)
        return (take(values, indices) * weights).sum(-1)

    def read(
        self, values: Float[Array, "..."], spot: Float[Array, " assets"], orders: int | tuple[int, ...] = STENCIL
    ) -> Float[Array, "..."]:
        """At one spot. Several `orders` are one for each entry of the first axis.

        A `spot_map` moves with today's spot, so that stays at one state, and its place has no derivative.
        """
        for axis in reversed(range(len(spot))):
            indices, weights = self._stencil(spot[axis], axis, orders)
            weights = weights if self.spot_map is None else jax.lax.stop_gradient(weights)
            weights = weights.reshape(-1, *(1,) * (values.ndim - 2), STENCIL) if weights.ndim > 1 else weights
            values = (take(values, indices) * weights).sum(-1)
        return values


class Lattice(Axes):
    """The nodes themselves. Values are divided by `growth`, the spots to the powers `damping`, before each FFT.

    A wrap at either end then costs the same.
    """

    points: int

    def __init__(
        self, origin: Array, spacing: Array, points: int, damping: Array, readable: Array | None = None
    ) -> None:
        super().__init__(origin, spacing, points, readable)
        self.damping = damping
        self.shape = shape = (points,) * len(origin)
        axes = [jnp.exp(origin[k] + spacing[k] * jnp.arange(size)) for k, size in enumerate(shape)]
        self.spots = self._levels = jnp.stack(jnp.meshgrid(*axes, indexing="ij"))
        growths = [jnp.exp(damping[k] * spacing[k] * (jnp.arange(size) - size / 2)) for k, size in enumerate(shape)]
        self.growth = functools.reduce(lambda left, right: left[..., None] * right, growths)
        self._shrinking = 1 / self.growth
        # From the values at the two ends of one axis to the cash and the shares of the line through them.
        ends = jnp.exp(origin[0] + spacing[0] * np.array([points - 1, 0]))
        self._line = jnp.stack([ends, -np.ones(2)], axis=1) / ((ends[0] - ends[1]) * np.array([[1], [-1]]))

    @property
    def states(self) -> Float[Array, "assets points"]:
        """Those of each axis's nodes."""
        return self.origin[:, None] + self.spacing[:, None] * np.arange(self.points)

    def shifted_spots(self, cells: Float[Array, " assets"]) -> Float[Array, "assets *shape"]:
        """The spots at so many cells from each node."""
        states = self.states + (self.spacing * cells)[:, None]
        return jnp.stack(jnp.meshgrid(*map(self.spots_at, states, range(len(states))), indexing="ij"))

    def mapped(self, spot_map: SpotMap) -> Self:
        """The same nodes, standing for other spots."""
        other = copy.copy(self)
        other.spot_map = spot_map
        other.spots = other.shifted_spots(jnp.zeros(len(self.shape)))
        return other

    def stencil(self, states: Float[Array, "assets points"]) -> Stencil:
        """Beyond the lattice's ends, values are constant."""
        places = (states - self.origin[:, None]) / self.spacing[:, None]
        return lagrange(places.clip(0, self.points - 1), 0, self.points - 1)

    def at_stencil(self, values: Float[Array, "..."], stencil: Stencil) -> Float[Array, "..."]:
        """Values whose last axes run over the nodes, each read where the stencil has it."""
        if len(self.shape) == 1:
            return (take(values, stencil[0][0]) * stencil[1][0]).sum(-1)
        # On several axes a dense product is faster than a gather.
        dense = ((stencil[0][..., None] == np.arange(self.points)) * stencil[1][..., None]).sum(-2)
        for matrix in dense:
            values = jnp.tensordot(values, matrix, (values.ndim - len(dense), 1))
        return values

    def angles(self) -> list[np.ndarray]:
        """Each axis's phase per cell, in radians, in the order of a real FFT."""
        turns = [np.fft.fftfreq(size) for size in self.shape[:-1]] + [np.fft.rfftfreq(self.shape[-1])]
        return [2 * np.pi * turn for turn in np.meshgrid(*turns, indexing="ij", sparse=True)]

    def frequencies(self, angles: list[np.ndarray] | None = None) -> Complex[Array, "assets ..."]:
        waves = [angle / self.spacing[k] - 1j * self.damping[k] for k, angle in enumerate(angles or self.angles())]
        if len(self.shape) > 1:
            return jnp.stack(jnp.broadcast_arrays(*waves))
        return jnp.concatenate([waves[0], jnp.array([0, -1j])])[None]

    def _fade(self) -> np.ndarray:
        edges = [np.minimum(np.arange(size), np.arange(size)[::-1]) for size in self.shape]
        fades = [smooth_step((edge - 1) / (FADE * len(edge))) for edge in edges]
        return functools.reduce(np.multiply.outer, fades)

    def to_fourier(self, values: Float[Array, "..."]) -> Complex[Array, "..."]:
        """The spectrum of values whose last axes run over the nodes, at the lattice's `frequencies`."""
        if len(self.shape) > 1:
            return jnp.fft.rfftn(values * (self._fade() * self._shrinking), axes=range(-len(self.shape), 0))
        line = values[..., :1] * self._line[0] + values[..., -1:] * self._line[1]
        rest = (values - line[..., :1] - line[..., 1:] * self._levels[0]) * self._shrinking
        return jnp.concatenate([jnp.fft.rfft(rest), line], axis=-1)

    def from_fourier(self, spectrum: Complex[Array, "..."]) -> Float[Array, "..."]:
        """The inverse of `to_fourier`, but for the fading at the ends."""
        if len(self.shape) > 1:
            return jnp.fft.irfftn(spectrum, self.shape, axes=range(-len(self.shape), 0)) * self.growth
        line = spectrum[..., CASH:SHARE].real + spectrum[..., SHARE:].real * self._levels[0]
        return line + jnp.fft.irfft(spectrum[..., :CASH], self.shape[0]) * (self.growth * self._fade())
