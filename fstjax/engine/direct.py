"""European calls, puts and digitals on one asset: one step, summed only at the strikes asked for.

With x = log(forward / strike) and phi the transform of the log-price over its forward,

    E[min(exp(x + X), 1)] = exp(x / 2) / pi * Re integral_0^inf exp(i w x) phi(w - i / 2) / (w^2 + 1 / 4) dw.

The line Im = -1/2 is inside every moment strip, so a model need not be analytic anywhere else. A short-dated transform
barely decays, so a smooth partition splits the integral into bands. A higher band matters only near the density's
peak, and the trapezoid rule can take wider steps in it: a few hundred nodes a band reach frequencies of 1e9.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from .._jax.control import frozen, in_turn, when
from ..numerics.elementary import clip_value, complex_exp, once, polynomial_exp
from ..numerics.lattice import lagrange
from ..processes import Process

_SIDE = 16
_NODES = _SIDE**2
_WIDEST_RATIO = 8.0  # of one band's step to the step below it, when there are not enough bands for a smaller one
_EDGE = 3.0  # a band's edge is an erfc this many of the next band's steps wide, which leaks exp(-(3 pi / 2)^2)
_LOG_TOLERANCE = math.log(1e11)
_PROBES = np.geomspace(1.0, 1e10, 64)


class _Bands(NamedTuple):
    """Bands 0 to `top` are used, and their steps rise in a fixed ratio."""

    first: Float[Array, ""]
    log_ratio: Float[Array, ""]
    top: Float[Array, ""]
    peaks: Float[Array, " bands"]
    """The x at which each band above the first matters."""

    def step(self, rank: Array) -> Array:
        return self.first * jnp.exp(self.log_ratio * jnp.minimum(rank, self.top))

    def edge(self, rank: Array) -> tuple[Array, Array]:
        """The frequency at which a band hands over to the next, and the width of the overlap."""
        width = _EDGE * self.step(rank + 1)
        return _NODES * self.step(rank) - 4.5 * width, width

    def weights(self, rank: Array) -> Float[Array, " nodes"]:
        rank = rank.astype(float)  # `each` counts without a sign, which spares each index a test
        nodes, (edges, widths) = self.step(rank) * np.arange(float(_NODES)), self.edge(rank - np.array([[1], [0]]))
        taken, below = jax.lax.erfc((nodes - edges) / widths) / 2
        shares = below - jnp.where(rank > 0, taken, (nodes == 0) / 2)
        return shares * self.step(rank) / (jnp.pi * (nodes**2 + 0.25))

    def each(self, function: Callable[[Array], Array], blank: Array, skips: bool) -> Array:
        """`function` of each band that is used, and `blank` for the others. Skipping those takes longer to compile."""
        ranks = jnp.arange(len(self.peaks), dtype=np.uint32)
        if skips:
            return in_turn(lambda rank: when(rank <= self.top, lambda: function(rank), blank), ranks)
        return jax.vmap(lambda rank: jnp.where(rank <= self.top, function(rank), blank))(ranks)


def _bands(process: Process, time: Array, carry: Array, coarsening: ArrayLike) -> _Bands:
    powers, moments = process.tail_bounds(time)
    reach = ((moments - powers * carry + _LOG_TOLERANCE) / jnp.abs(powers - 0.5)).min(-1).max()
    first = jnp.pi / jnp.clip(reach, 1e-7, 2 * _LOG_TOLERANCE) / coarsening

    envelope, _ = process.transform(jnp.asarray(_PROBES[None] - 0.5j), time)
    last = 1.5 * jnp.where(envelope.real > -_LOG_TOLERANCE - 2, _PROBES, 1.0).max() / (_NODES - 9 * _EDGE)
    (count, usual_ratio), span = (4, 2) if process.smooth else (9, 4), jnp.log(last / first).clip(0)
    top = jnp.minimum(jnp.ceil(span / math.log(usual_ratio)), count - 1)
    bands = _Bands(first, jnp.minimum(span / top.clip(1), math.log(_WIDEST_RATIO)), top, jnp.zeros(count))

    place = jnp.log(bands.edge(jnp.arange(count) - 1)[0]) / math.log(_PROBES[1])
    indices, weights = lagrange(place.clip(0, len(_PROBES) - 1), 0, len(_PROBES) - 1, order=2)
    return bands._replace(peaks=carry - ((envelope.imag / _PROBES)[indices] * weights).sum(-1))


class DirectSum(eqx.Module):
    """All that the strikes of one maturity share, for one or more `views`: probabilities of today's state."""

    bond: Float[Array, " views"]
    carry: Float[Array, " views"]
    bands: _Bands
    terms: Complex[Array, "bands views side side"]
    skips: bool = eqx.field(static=True)

    def __init__(
        self,
        process: Process,
        time: Array,
        views: Float[Array, "views states"],
        coarsening: ArrayLike = 1.0,
        skips: bool = True,
    ) -> None:
        """A `coarsening` above 1 moves every node and band, which gives an independent sum to check against."""
        bond, share = (views @ value for value in process.bond_and_share(time))
        carry = jnp.log(share / bond)
        bands = _bands(*frozen((process, time, carry[0])), coarsening)

        def terms(rank: Array) -> Array:
            omega = bands.step(rank) * np.arange(float(_NODES)) - 0.5j
            scale, factor = process.transform(omega[None], time)
            mixed = sum(weights[:, None] * part for weights, part in zip(views.T / bond, factor, strict=True))
            return once(bands.weights(rank)) * complex_exp(once(scale - 1j * omega * carry[:, None])) * mixed

        blank = jnp.zeros((len(views), _NODES), complex)
        self.terms = bands.each(terms, blank, skips).reshape(-1, len(views), _SIDE, _SIDE)
        self.bond, self.carry, self.bands, self.skips = bond, carry, bands, skips

    def is_coarse(self) -> Bool[Array, ""]:
        """Whether the transform still ripples late in the first band: the density then has several sharp peaks."""
        sizes = (jnp.abs(self.terms[0]).reshape(-1, _NODES) / self.bands.weights(jnp.zeros(())))[:, 64:160]
        return jnp.abs(jnp.diff(sizes, 8)).max() > 1e-6

    def _covered(self, x: Float[Array, " views"]) -> Float[Array, " views"]:
        """E[min(exp(x + X), 1)]. The phases exp(i (16 a + b) step x) are a product of two short factors."""
        bands, inside = self.bands, jnp.abs(x) * self.bands.first < jnp.pi
        inner, shifts = jnp.where(inside, x, 0.0), self.carry - self.carry[0]

        def part(rank: Array) -> Array:
            angles = (inner * bands.step(rank))[:, None] * np.outer([1, _SIDE], np.arange(float(_SIDE)))[:, None]
            fine, rough = once(polynomial_exp(jax.lax.complex(0 * angles, angles)))
            near = (rank == 0) | (jnp.abs(x - bands.peaks[rank] - shifts) * bands.step(rank) < jnp.pi)
            return jnp.where(near, (jnp.einsum("vab,vb->va", self.terms[rank], fine) * rough).real.sum(-1), 0.0)

        # The trapezoid rule adds copies of the answer a period apart. Out there it is exp(-|x| / 2), which sums.
        copies = 2 * jnp.cosh(inner / 2) / jnp.expm1(jnp.pi / bands.first)
        total = bands.each(part, jnp.zeros(len(x)), self.skips).sum(0) - copies
        return jnp.where(inside, jnp.exp(inner / 2) * total, jnp.exp(jnp.minimum(x, 0.0)))

    def ramp(self, spot: Array, sign: int) -> Float[Array, " views"]:
        """The value of max(sign (S - 1), 0)."""
        x = jnp.log(spot) + self.carry
        forward = jnp.exp(x)
        covered = clip_value(self._covered(x), 0.0, jnp.minimum(forward, 1))
        return self.bond * (_by_sign(sign, forward, 1.0) - covered)

    def step(self, spot: Array, sign: int) -> Float[Array, " views"]:
        """The value of 1 where sign (S - 1) > 0."""
        x = jnp.log(spot) + self.carry
        covered, slope = jax.jvp(self._covered, (x,), (jnp.ones_like(x),))
        above = clip_value(covered - slope, 0.0, 1.0)
        return self.bond * _by_sign(sign, above, 1 - above)


def _by_sign(sign: int | Array, for_call: Array, for_put: Array | float) -> Array | float:
    return (for_call if sign > 0 else for_put) if isinstance(sign, int) else jnp.where(sign > 0, for_call, for_put)
