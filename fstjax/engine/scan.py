"""The one scan: apply the contract's condition, then step back in time through Fourier space.

    v(t - dt) = irfft(rfft(v(t)) * exp(Psi dt))        (the paper's equation 16)

Values have axes for regimes, layers and assets. Several levels, each with twice the steps of the one before, go
through each segment together, so that they share one evaluation of the model and can be extrapolated at the end.
"""

from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..contracts.options import DATE_TOLERANCE
from . import matrices
from .conditions import Conditions, Values
from .dynamics import Dynamics
from .lattice import Lattice, smooth_step
from .schedule import Segments


class Step(Protocol):
    dynamics: Dynamics

    def smoothing(self, multiplier: Array) -> Float[Array, " regimes"]:
        """By how many e-folds one step damps the shortest waves of the lattice."""

    def multipliers(self, start: Array, end: Array, counts: np.ndarray) -> Array:
        """What one step multiplies by, for each level, when level k crosses the segment in `counts[k]` steps."""

    def __call__(self, values: Values, multiplier: Array) -> Values: ...


class ExactStep(eqx.Module):
    """Exact in time, and spectrally accurate in space."""

    dynamics: Dynamics
    lattice: Lattice

    def symbol(self, start: Array, end: Array) -> Array:
        symbol = self.dynamics.symbol(self.lattice.frequencies(), start, end)
        if len(self.lattice.shape) > 1:
            return symbol
        # With no diffusion to smooth it, a kink that drifts by part of a cell rings across the whole lattice.
        # The shortest waves are damped as fast as they turn, and the others are untouched to order 16.
        turning = jax.lax.stop_gradient(jnp.abs(symbol[..., -3:-2].imag)) * matrices.identity(symbol)
        return symbol - turning * np.append(np.sin(self.lattice.angles()[0] / 2) ** 16, [0, 0])

    def multipliers(self, start: Array, end: Array, counts: np.ndarray) -> Array:
        finest_first = [matrices.exp(self.symbol(start, end) / counts[-1])]
        for _ in counts[1:]:
            finest_first.append(matrices.product(finest_first[-1], finest_first[-1]))
        return jnp.stack(finest_first[::-1])

    def smoothing(self, multiplier: Array) -> Array:
        kept = matrices.diagonal(multiplier)
        if len(self.lattice.shape) == 1:
            return -jnp.log(jnp.abs(kept[:, -3]))
        faces = [jnp.take(kept, size // 2, axis + 1) for axis, size in enumerate(self.lattice.shape)]
        return -jnp.log(jnp.concatenate([jnp.abs(face).reshape(len(kept), -1) for face in faces], axis=1).max(1))

    def __call__(self, values: Values, multiplier: Array) -> Values:
        return self.lattice.from_fourier(matrices.apply(multiplier, self.lattice.to_fourier(values)))


def roll_back(
    conditions: Conditions,
    step: Step,
    segments: Segments,
    counts: np.ndarray,
    observe: Callable[[Values, Array], Any] = lambda values, time: None,
) -> tuple[Float[Array, "levels regimes layers *shape"], Any]:
    """Today's values before any exercise today, and what `observe` saw before each step's condition."""
    level_of_step = np.repeat(np.arange(len(counts)), counts)
    share_of_step = np.concatenate([np.arange(count) / count for count in counts])

    def cross(levels: Array, segment: Segments) -> tuple[Array, Any]:
        multipliers = step.multipliers(segment.start, segment.end, counts)
        trusts = smooth_step((jax.vmap(step.smoothing)(jax.lax.stop_gradient(multipliers)) - 0.3) / 2.5)
        dated = jax.vmap(lambda values, trust: conditions.trusting(trust).on_date(values, segment))(levels, trusts)

        def one_step(state: Array, place: tuple[Array, Array]) -> tuple[Array, Any]:
            level, share = place
            time = segment.end - share * (segment.end - segment.start)
            values = state[level]
            seen = observe(jnp.where(share > 0, values, levels[level]), time)
            if counts[-1] > 1:
                values = jnp.where(share > 0, conditions.trusting(trusts[level]).between_dates(values), values)
            return state.at[level].set(step(values, multipliers[level])), seen

        return jax.lax.scan(jax.checkpoint(one_step), dated, (level_of_step, share_of_step))

    def cross_if_needed(levels: Array, segment: Segments) -> tuple[Array, Any]:
        def skip(levels: Array, segment: Segments) -> tuple[Array, Any]:
            shapes = jax.eval_shape(observe, levels[0], segment.end)
            return levels, jax.tree.map(lambda x: jnp.zeros((len(level_of_step), *x.shape), x.dtype), shapes)

        return jax.lax.cond(segment.end - segment.start > DATE_TOLERANCE, cross, skip, levels, segment)

    terminal = conditions.at_maturity()
    levels = jnp.broadcast_to(terminal, (len(counts), len(step.dynamics.regimes), *terminal.shape))
    # Reverse mode keeps one set of values for each segment, and recomputes the steps inside it.
    return jax.lax.scan(jax.checkpoint(cross_if_needed), levels, segments, reverse=True)
