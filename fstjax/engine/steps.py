"""The three ways of stepping back in time. Each multiplies in Fourier space; they differ in what they multiply by."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float

from ..models.catastrophe import Catastrophe
from . import losses, matrices, wiener_hopf
from .dynamics import Dynamics, Symbol
from .lattice import FADE, Lattice, smooth_step
from .matrices import Matrices

Values = Float[Array, "regimes layers *shape"]


class Multipliers(NamedTuple):
    """What the steps of one level use in one segment."""

    main: Any
    trust: Float[Array, " regimes"]
    """How far the step lets kinks be corrected; see `kinks`."""
    extreme: Complex[Array, "regimes waves"] | None = None
    """`ExerciseStep` only."""
    entry: Complex[Array, "regimes waves"] | None = None
    """1 / `extreme`, so that no step has to divide."""
    losses: Complex[Array, "2 nodes waves"] | None = None
    """Catastrophe options only: `main` at each point of the loss axis."""


def _trust(kept: Array) -> Array:
    """From the share of the shortest wave that a step keeps. A diffusion over one cell keeps exp(-4.9)."""
    return smooth_step((-jnp.log(jax.lax.stop_gradient(kept)) - 0.3) / 2.5)


def _implicit_trust(resolvent: Matrices, lattice: Lattice) -> Array:
    # An implicit step damps only as a power, so it is read at half the top frequency and compared with a Gaussian.
    return _trust(jnp.exp(2.5 * (1 - 1 / jnp.abs(matrices.diagonal(resolvent)[:, lattice.shape[0] // 4]))))


class Step(eqx.Module):
    lattice: Lattice
    operator: Symbol
    """At the lattice's frequencies, or for a `BarrierStep` at the warped ones."""
    trigger: Array | None = eqx.field(default=None, kw_only=True)

    @property
    def dynamics(self) -> Dynamics:
        return self.operator.dynamics

    @abc.abstractmethod
    def multipliers(self, start: Array, end: Array, counts: Array) -> Multipliers:
        """Stacked by level, where level k crosses the segment in `counts[k]` steps."""

    def __call__(self, values: Values, multipliers: Multipliers) -> Values:
        """v(t - dt) = irfft(rfft(v(t)) exp(Psi dt)): the paper's equation 16."""
        spectrum = self.lattice.to_fourier(values)
        if multipliers.losses is not None:
            return self.lattice.from_fourier(losses.propagate(spectrum, multipliers.main, multipliers.losses))
        return self.lattice.from_fourier(matrices.apply(multipliers.main, spectrum))

    def entering(self, multipliers: Multipliers, first: Array) -> Multipliers:
        """A step may carry values in a form of its own. The `first` of a segment then also puts them in that form."""
        return multipliers

    def leave(self, values: Values, multipliers: Multipliers) -> Values:
        """The values that carried ones stand for."""
        return values

    def spots(self, multipliers: Multipliers) -> Array:
        """The spots at which an offer is in the carried form."""
        return self.lattice.spots

    def symbol(self, start: Array, end: Array) -> Matrices:
        symbol = self.operator(start, end)
        if len(self.lattice.shape) > 1:
            return symbol
        # With no diffusion to smooth it, a kink that drifts by part of a cell rings across the whole lattice.
        # The shortest waves are damped as fast as they turn, and the others are untouched to order 16.
        turning = jax.lax.stop_gradient(jnp.abs(symbol[..., -3:-2].imag)) * matrices.identity(symbol)
        return symbol - turning * np.append(np.sin(self.lattice.angles()[0] / 2) ** 16, [0, 0])

    def loss_symbol(self, start: Array, end: Array) -> Complex[Array, "2 nodes waves"] | None:
        model = self.dynamics.model
        if self.trigger is None or not isinstance(model, Catastrophe):
            return None
        weighting = model.loss_exponent(self.lattice.frequencies()[0], losses.points(self.trigger))
        return self.symbol(start, end) + (end - start) * weighting


class ExactStep(Step):
    """Exact in time between dates, and spectrally accurate in space."""

    def multipliers(self, start: Array, end: Array, counts: Array) -> Multipliers:
        finest_first = [matrices.exp(self.symbol(start, end) / counts[-1])]
        for _ in range(len(counts) - 1):
            finest_first.append(matrices.product(finest_first[-1], finest_first[-1]))
        main = jnp.stack(finest_first[::-1])
        kept, shape = jax.vmap(matrices.diagonal)(main), self.lattice.shape
        faces = [jnp.take(kept, size // 2, axis + 2).reshape(*kept.shape[:2], -1) for axis, size in enumerate(shape)]
        weighted = self.loss_symbol(start, end)
        trust = _trust(jnp.abs(jnp.concatenate(faces, axis=-1)).max(-1))
        return Multipliers(main, trust, losses=None if weighted is None else jnp.exp(weighted)[None])


class ExerciseStep(Step):
    """An implicit step in which the holder may act at any instant, on one side of a boundary.

    With E the average over the step's extreme, the solution is v' = E max(E^-1 (1 - dt L)^-1 v, E^-1 offer). The scan
    carries E^-1 v, so a step costs what any other does. An offer is linear in the spot, so E^-1 only rescales the spot.
    The error is a series in dt, dt^1.5, dt^2, with no layer next to the boundary.
    """

    warped: Symbol
    side: Array
    """On which side of the boundary the holder acts: -1 at lower spots, +1 at higher ones."""

    def multipliers(self, start: Array, end: Array, counts: Array) -> Multipliers:
        symbol, weighted = self.symbol(start, end), self.loss_symbol(start, end)
        warped = self.warped(start, end)

        def level(count: Array) -> Multipliers:
            resolvent = matrices.inverse(matrices.identity(symbol) - symbol / count)
            # With regimes, the extreme is that of a Lévy process whose step ends as one from this regime does.
            # That is right to O(dt) whether switching is slow or fast beside the step.
            ending = matrices.inverse(matrices.identity(warped) - warped / count).sum(1)
            extreme = wiener_hopf.extreme(1 / ending, self.lattice, self.side)
            entry = 1 / extreme
            main = resolvent if len(extreme) == 1 else resolvent * extreme * entry[:, None]
            trust = _implicit_trust(resolvent, self.lattice)
            return Multipliers(main, trust, extreme, entry, None if weighted is None else 1 / (1 - weighted / count))

        return jax.vmap(level)(counts)

    def spots(self, multipliers: Multipliers) -> Float[Array, "1 regimes 1 points"]:
        assert multipliers.entry is not None
        return self.lattice.spots * multipliers.entry[None, :, None, -1:].real

    def entering(self, multipliers: Multipliers, first: Array) -> Multipliers:
        assert multipliers.entry is not None
        scale = jnp.where(first, multipliers.entry, 1.0)
        main, weighted = jax.tree.map(lambda multiplier: multiplier * scale, (multipliers.main, multipliers.losses))
        return multipliers._replace(main=main, losses=weighted)

    def leave(self, values: Values, multipliers: Multipliers) -> Values:
        assert multipliers.extreme is not None
        return self.lattice.from_fourier(multipliers.extreme[:, None] * self.lattice.to_fourier(values))


class BarrierStep(Step):
    """An implicit step that watches barriers continuously, and is exact when the price jumps over them.

    Layer 0 holds what a hit gives, and layer 1 the option. The error is a series in whole powers of dt under any model.
    The whole step uses the warped frequencies. With a barrier midway between nodes, that makes the error in space of
    order h^2, even where the value is singular at the barrier.
    """

    beyond: dict[int, Bool[Array, " points"]]
    """The nodes past each barrier, keyed by the direction in which the option is alive: +1 for a lower barrier."""
    last_offers: dict[int, Array]
    """What an American holder gets by exercising just short of each barrier. Empty for other options."""

    def multipliers(self, start: Array, end: Array, counts: Array) -> Multipliers:
        symbol = self.operator(start, end)

        def level(count: Array) -> Multipliers:
            implicit = matrices.identity(symbol) - symbol / count
            resolvent = matrices.inverse(implicit)
            factors = [wiener_hopf.factorise(implicit, self.lattice, side) for side in self.beyond]
            return Multipliers((resolvent, factors), _implicit_trust(resolvent, self.lattice))

        return jax.lax.map(level, counts)

    @property
    def alive(self) -> Bool[Array, " points"]:
        return ~jnp.stack(list(self.beyond.values())).any(0)

    def last_alive(self, side: int) -> Array:
        """The live node next to the barrier with this key, or the end of the lattice if there is no such barrier."""
        size = self.lattice.shape[0]
        dead = self.beyond[side].sum() if side in self.beyond else jnp.zeros((), int)
        return dead if side > 0 else size - 1 - dead

    def __call__(self, values: Values, multipliers: Multipliers) -> Values:
        lattice, (resolvent, factors) = self.lattice, multipliers.main
        spectrum = lattice.to_fourier(jnp.stack([values[:, 0], self.alive * (values[:, 1] - values[:, 0])], axis=1))
        free = matrices.apply(resolvent, spectrum)
        # Each barrier takes away the paths that reach it. Those that reach both in one step are a further O(dt^2).
        halfway = jnp.stack([matrices.apply(first, spectrum[:, 1]) for first, _ in factors], axis=1)
        reached = lattice.to_fourier(jnp.stack(list(self.beyond.values())) * lattice.from_fourier(halfway))
        lost = sum(matrices.apply(second, reached[:, k]) for k, (_, second) in enumerate(factors))
        stepped = lattice.from_fourier(jnp.stack([free[:, 0], free[:, 1] - lost], axis=1))
        own = stepped[:, 0] + self.alive * stepped[:, 1]
        for side, offer in self.last_offers.items():
            own += self._last_moment(own, side, offer, factors[list(self.beyond).index(side)][1])
        return jnp.stack([stepped[:, 0], own], axis=1)

    def _last_moment(self, values: Float[Array, "regimes points"], side: int, offer: Array, second: Matrices) -> Array:
        """What it adds to exercise on arriving at a barrier, rather than be knocked out.

        The chance of arriving without a jump is proportional to the kernel of the second factor.
        """
        size = self.lattice.shape[0]
        first_alive = self.last_alive(side).clip(2, size - 3)

        def at_barrier(values: Array) -> Array:
            return 1.5 * values[..., first_alive] - 0.5 * values[..., first_alive + side]

        depth = side * (first_alive - jnp.arange(size))
        impulse = 1.5 * (depth == 1) - 0.5 * (depth == 2)  # centred on the barrier, yet wholly beyond it
        arrival = self.lattice.from_fourier(second * self.lattice.to_fourier(impulse))
        in_window = (first_alive > 2 * FADE * size) & (first_alive < (1 - 2 * FADE) * size)
        scale = jnp.where(in_window, at_barrier(arrival), jnp.eye(len(values)))
        shortfall = in_window * jnp.maximum(offer - at_barrier(values), 0)
        return self.alive * jnp.einsum("ijx,jk,k->ix", arrival, matrices.inverse(scale), shortfall)
