"""A time step that watches a barrier continuously, and is exact when the price jumps over it.

The step is implicit: (1 - dt L) v' = v where the option is alive. That is an exact step of exponentially distributed
length (Carr's randomisation), so its error is a series in whole powers of dt under any model. For a lower barrier, write
1 - dt L = U D, where U looks only up the lattice and D only down. Then v' = D^-1 [alive U^-1 v].

Frequencies are warped to 2 / h tan(angle / 2). This keeps up and down apart on the lattice just as they are on the
line, so with the barrier midway between nodes the error is of order h^2, even where the value is singular there.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from . import matrices
from .conditions import Values
from .dynamics import Dynamics
from .lattice import FADE, Lattice, smooth_step
from .matrices import Matrices, inverse, product

_NEWTON_STEPS = 8


class BarrierStep(eqx.Module):
    """Layer 0 holds what a hit gives, and layer 1 the option."""

    dynamics: Dynamics
    lattice: Lattice
    beyond: dict[int, Bool[Array, " points"]]
    """The nodes past each barrier, keyed by the direction in which the option is alive: +1 for a lower barrier."""

    def multipliers(self, start: Array, end: Array, counts: np.ndarray) -> Array:
        angles = np.minimum(self.lattice.angles()[0], np.pi * (1 - 1 / self.lattice.shape[0]))
        symbol = self.dynamics.symbol(self.lattice.frequencies([2 * np.tan(angles / 2)]), start, end)

        def factors(count: Array) -> Array:
            implicit = matrices.identity(symbol) - symbol / count
            return jnp.stack([inverse(implicit), *(f for side in self.beyond for f in self._factorise(implicit, side))])

        return jax.lax.map(factors, counts)

    def smoothing(self, multiplier: Array) -> Array:
        # Read at half the highest frequency, because the warp sends the highest to infinity.
        return 2.5 * (1 / jnp.abs(matrices.diagonal(multiplier[0])[:, self.lattice.shape[0] // 4]) - 1)

    def _factorise(self, implicit: Matrices, side: int) -> tuple[Matrices, Matrices]:
        """(first, second) with implicit^-1 = second first, where `first` looks only towards `side`."""
        size, damping = self.lattice.shape[0], self.lattice.damping
        # Lags wrap round where the window does. The cut is smooth, because the warp leaves a tail (-1)^lag / lag.
        index = jnp.arange(size)
        wrapped = smooth_step(0.5 + (index / size - (1 - damping)) / FADE)
        upward = (1 - wrapped).at[0].set(0.5)
        share = upward if side > 0 else 1 - upward

        def kernel(symbol: Array) -> Array:
            return jnp.fft.irfft(symbol.conj(), size)

        def part(symbol: Array) -> Array:
            return jnp.fft.rfft(kernel(symbol) * share).conj()

        waves, eye = implicit[..., :-2], matrices.identity(implicit)
        logs = jnp.log(matrices.diagonal(waves))
        first, second = eye * jnp.exp(-part(logs)), eye * jnp.exp(part(logs) - logs)

        def newton(pair: tuple[Matrices, Matrices], _: None) -> tuple[tuple[Matrices, Matrices], None]:
            first, second = pair
            rest = product(product(first, waves), second) - eye
            ahead = part(rest)
            return (product(inverse(eye + ahead), first), product(second, inverse(eye + rest - ahead))), None

        if len(implicit) > 1:  # regimes do not commute, so the logarithm only gives a first guess
            (first, second), _ = jax.lax.scan(newton, (first, second), length=_NEWTON_STEPS)

        # Cash decays up the damped lattice and the share decays down it, so each has a convergent sum under one factor.
        step = self.lattice.spacing[0]
        on_cash = (1 - wrapped) * jnp.exp(-damping * step * index)
        on_share = wrapped.at[0].set(1.0) * jnp.exp(-(1 - damping) * step * (-index % size))
        up, down = (first, second) if side > 0 else (second, first)
        known = jnp.stack([kernel(up) @ on_cash, kernel(down) @ on_share], axis=-1)
        first_is_known = np.array([side > 0, side < 0])
        ends = implicit[..., -2:]
        return (
            jnp.concatenate([first, jnp.where(first_is_known, known, inverse(product(ends, known)))], axis=-1),
            jnp.concatenate([second, jnp.where(first_is_known, inverse(product(known, ends)), known)], axis=-1),
        )

    def __call__(self, values: Values, multiplier: Array) -> Values:
        lattice, beyond = self.lattice, jnp.stack(list(self.beyond.values()))
        alive = ~beyond.any(0)
        spectrum = lattice.to_fourier(jnp.stack([values[:, 0], alive * (values[:, 1] - values[:, 0])], axis=1))
        free = matrices.apply(multiplier[0], spectrum)
        # Each barrier takes away the paths that reach it. Those that reach both in one step are a further O(dt^2).
        halfway = jnp.stack([matrices.apply(first, spectrum[:, 1]) for first in multiplier[1::2]], axis=1)
        reached = lattice.to_fourier(beyond * lattice.from_fourier(halfway))
        lost = sum(matrices.apply(second, reached[:, k]) for k, second in enumerate(multiplier[2::2]))
        stepped = lattice.from_fourier(jnp.stack([free[:, 0], free[:, 1] - lost], axis=1))
        return jnp.stack([stepped[:, 0], stepped[:, 0] + alive * stepped[:, 1]], axis=1)
