"""European calls, puts and digitals on one asset: one step, summed only at the strikes asked for.

With x = log(forward / strike) and phi the transform of the log-price over its forward,

    E[min(exp(x + X), 1)] = exp(x / 2) / pi * Re integral_0^inf exp(i w x) phi(w - i / 2) / (w^2 + 1 / 4) dw.

The line Im = -1/2 is inside every moment strip, so a model need not be analytic anywhere else. A short-dated transform
barely decays, so a smooth partition splits the integral into bands. A higher band matters only near the density's
peak, and the trapezoid rule can take wider steps in it: a few hundred nodes a band reach frequencies of 1e9.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jaxtyping import Array, Complex, Float

from ..contracts.payoffs import Digital, Struck
from .dynamics import Dynamics

_SIDE = 16
_NODES = _SIDE**2
_WIDEST_RATIO = 8.0
_EDGE = 3.0  # a band's edge is an erfc this many of the next band's steps wide, which leaks exp(-(3 pi / 2)^2)
_LOG_TOLERANCE = math.log(1e11)
_PROBES = np.geomspace(1.0, 1e10, 64)


def _bands(dynamics: Dynamics, time: Array, carry: Array, count: int, stretch: float) -> tuple[Array, Array, Array]:
    """Each band's step, the x at which it matters, and the weights of its nodes."""
    powers, moments = dynamics.tail_bounds(time)
    reach = ((moments - powers * carry + _LOG_TOLERANCE) / jnp.abs(powers - 0.5)).min(-1).max()
    first = jnp.pi / stretch / jnp.clip(reach, 1e-7, 2 * _LOG_TOLERANCE)

    envelope, _ = dynamics.transform(jnp.asarray(_PROBES - 0.5j)[None], time)
    last = 1.5 * jnp.where(envelope.real > -_LOG_TOLERANCE - 2, _PROBES, 1.0).max() / (_NODES - 9 * _EDGE)
    ratio = jnp.clip((last / first) ** (1 / (count - 1)), 1.0, _WIDEST_RATIO)
    steps = first * ratio ** jnp.arange(count)

    widths = _EDGE * jnp.append(steps[1:], steps[-1])
    edges = _NODES * steps - 4.5 * widths
    nodes = steps[:, None] * jnp.arange(_NODES)
    below = jax.lax.erfc((nodes - edges[:, None]) / widths[:, None]) / 2
    taken = jax.lax.erfc((nodes[1:] - edges[:-1, None]) / widths[:-1, None]) / 2
    shares = below - jnp.concatenate([jnp.zeros((1, _NODES)).at[0, 0].set(0.5), taken])
    peaks = carry - jnp.interp(jnp.log(edges[:-1]), np.log(_PROBES), envelope.imag / _PROBES)
    return steps, jnp.append(0.0, peaks), shares * steps[:, None] / (jnp.pi * (nodes**2 + 0.25))


def _covered_call(x: Array, steps: Array, peaks: Array, terms: Complex[Array, "bands side side"]) -> Array:
    """E[min(exp(x + X), 1)]. The phases exp(i (16 a + b) step x) are a product of two short factors."""
    near = jnp.abs(x - peaks) * steps < jnp.pi
    inner = jnp.where(near[0], x, 0.0)
    angles = (inner * steps)[:, None] * jnp.arange(_SIDE)
    sums = (jnp.einsum("lab,lb->la", terms, jnp.exp(1j * angles)) * jnp.exp(1j * _SIDE * angles)).real.sum(-1)
    # The trapezoid rule adds copies of the answer a period apart. Out there it is exp(-|x| / 2): a geometric series.
    copies = 2 * jnp.cosh(inner / 2) / jnp.expm1(jnp.pi / steps[0])
    value = jnp.exp(inner / 2) * (jnp.where(near, sums, 0.0).sum() - copies)
    return jnp.where(near[0], value, jnp.exp(jnp.minimum(x, 0.0)))


def clip_value(value: Array, lower: Array | float, upper: Array | float = jnp.inf) -> Array:
    """Remove rounding noise that strays past a bound, and leave the derivatives as they are."""
    return stop_gradient(jnp.clip(value, lower, upper)) + (value - stop_gradient(value))


class EuropeanSum(eqx.Module):
    """All that the strikes of one maturity share, for one or more `views`: probabilities of today's regime."""

    bond: Float[Array, " views"]
    carry: Float[Array, " views"]
    shift: Float[Array, ""]
    steps: Float[Array, " bands"]
    peaks: Float[Array, " bands"]
    terms: Complex[Array, "views bands side side"]

    def __init__(
        self, dynamics: Dynamics, time: Array, views: Float[Array, "views regimes"], stretch: float = 1.0
    ) -> None:
        """A `stretch` above 1 moves every node and band, which gives an independent sum to check against."""
        self.bond, share = (views @ value for value in dynamics.bond_and_share(time))
        self.carry = jnp.log(share / self.bond)
        self.shift = stop_gradient(self.carry[0])
        count = 4 if dynamics.smooth else 9
        self.steps, self.peaks, quadrature = _bands(*stop_gradient((dynamics, time)), self.shift, count, stretch)

        omega = self.steps[:, None] * jnp.arange(_NODES) - 0.5j
        scale, factor = dynamics.transform(omega[None], time)
        mixed = sum(weights[:, None, None] * part for weights, part in zip(views.T, factor, strict=True))
        transform = jnp.exp(scale - 1j * omega * self.carry[:, None, None]) * mixed / self.bond[:, None, None]
        self.terms = (quadrature * transform).reshape(len(views), -1, _SIDE, _SIDE)

    def __call__(self, payoff: Struck, spot: Array) -> Float[Array, " views"]:
        def covered_at(x: Array) -> Array:
            peaks = self.peaks + (self.carry - self.shift)[:, None]
            return jax.vmap(_covered_call, (0, None, 0, 0))(x, self.steps, peaks, self.terms)

        x = jnp.log(spot / payoff.strike) + self.carry
        if isinstance(payoff, Digital):
            covered, slope = jax.jvp(covered_at, (x,), (jnp.ones_like(x),))
            above = clip_value(covered - slope, 0.0, 1.0)
            return payoff.cash * self.bond * (above if payoff.sign > 0 else 1 - above)
        forward = jnp.exp(x)
        covered = clip_value(covered_at(x), 0.0, jnp.minimum(forward, 1.0))
        return payoff.strike * self.bond * ((forward if payoff.sign > 0 else 1.0) - covered)
