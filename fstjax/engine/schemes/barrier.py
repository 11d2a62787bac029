"""Implicit steps that watch barriers continuously, and are exact when the price jumps over them."""

from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..._jax.control import each, in_turn
from ...contracts.events import AnyEvent, Exercise, Touch, changes
from ...contracts.lists import date_count
from ...numerics import matrices, wiener_hopf
from ...numerics.lattice import FADE, lagrange, take
from ...numerics.matrices import Matrices
from ..outline import Outline
from ..plan import Plan
from ..processes import Generator, Process, Transition
from ..rules import Rules, Values
from ..waves import Waves
from .base import Readings, Scheme, Step, Tick, implicit_weight
from .stepped import exercised_today

if TYPE_CHECKING:
    from ..readoff import Point, Readoff


class BarrierScheme(Scheme):
    """What a hit gives is stepped freely, and the excess over it is killed at the barriers.

    The error is a series in whole powers of dt under any model. The whole step uses the warped frequencies. With a
    barrier midway between nodes, that makes the error in space of order h^2, even where the value is singular there.
    """

    def __init__(self, rules: Rules, process: Process, plan: Plan, turned: ArrayLike) -> None:
        super().__init__(rules, process, plan, turned)
        (touch,) = self.imposed(rules.outline)
        assert isinstance(touch, Touch)
        self.touch, self.operator = touch, process.operator(wiener_hopf.warped_frequencies(rules.lattice))
        self.beyond = {inward: inward * (rules.nodes[0] - at) < 0 for inward, at in touch.barriers.items()}
        self.alive = ~jnp.stack(list(self.beyond.values())).any(0)
        self.killed = rules.outline.events[touch].changed
        self.rights = [right for right in rules.outline.rights if right.layer in self.killed]

    @classmethod
    def suits(cls, outline: Outline, process: Process) -> bool:
        return process.assets == 1 and len(cls.imposed(outline)) == 1

    @classmethod
    def imposed(cls, outline: Outline) -> list[AnyEvent]:
        return [event for event in outline.continuous if isinstance(event, Touch)]

    @classmethod
    def planned(cls, outline: Outline, process: Process, dates: int) -> Plan:
        if len(outline.continuous) > 1:
            return Plan((4096, 16384, 65536), (1, 1.5, 2), tuple((np.arange(1, 8) / 8) ** 3), 4, 8)
        return Plan((2048, 8192, 32768), (1, 2, 3, 4), (), 4, 16)

    def wanted_rounds(self, waves: Waves, maturity: Array) -> tuple[Array, Array]:
        """With no diffusion, paths that barely jump carry the payoff's kink along the drift, however slow that is."""
        peclet = jnp.nan_to_num(waves.peclet)
        rounds = 3 + peclet**2 / 2.5 if self.process.smooth else 4 + 4 * jnp.minimum(peclet, 3)
        return rounds / (len(self.plan.grading) + 1), rounds > 4

    def coarseness(self, waves: Waves, shortest: Array) -> Array:
        """An error of order h^2 is a third of that change. It is of that order where a diffusion smooths each cell."""
        return jnp.where(self.process.smooth & (waves.top_decay > 2000) & (not self.rules.unimposed), 0.5, 1.0)

    def prepare(self, start: Array, end: Array, counts: Array, previous: Step | None) -> Step:
        generator, clear = self.operator(start, end), jnp.ones(1, bool)
        if self.rights:  # their gain jumps at a barrier, which is no kink to correct
            index = jnp.arange(self.lattice.shape[0])
            clear = jnp.stack([inward * (index - self._last_alive(inward)) >= 6 for inward in self.beyond]).all(0)

        # With no right between them, kinks are corrected only on dates, however the rates and the model cut time.
        outline = self.rules.outline
        dates = jnp.array([1, *map(date_count, outline.dated.values())]).max()
        apart = (outline.contract.maturity - self.process.today) / dates

        def level(count: Array) -> Step:
            resolvent = generator.implicit(count)
            factors = self._factors(generator, count, resolvent)
            steps = 1.0 if self.rules.unimposed else jnp.maximum(count * apart / (end - start), 1)
            return Step(resolvent, implicit_weight(resolvent, self.lattice, steps)[:, None] * clear, factors)

        return in_turn(level, counts)

    def _factors(self, generator: Generator, count: Array, resolvent: Transition) -> Any:
        implicit = matrices.identity(generator.matrix) - generator.matrix / count
        return [wiener_hopf.factorise(implicit, self.lattice, inward) for inward in self.beyond]

    def step(self, carried: Values, step: Step, tick: Tick) -> tuple[Values, None]:
        rules, layout = self.rules, self.rules.layout
        if rules.unimposed:
            carried = jnp.where(tick.taken == 0, carried, rules.between_steps(carried, tick.later, step.weight))
        parts = {name: carried[:, layout.rows(name)] for name in layout.shapes}
        hit, copied = self._on_hit(carried, tick.later)
        stepped = {name: self._free(part, step) for name, part in parts.items() if name not in self.killed}
        for name in self.killed:
            given = parts[copied[name]] if name in copied else hit[name]
            free = stepped[copied[name]] if name in copied else self._free(given, step)
            stepped[name] = free + self.alive * self._surviving(self.alive * (parts[name] - given), step)
        values = jnp.concatenate([stepped[name] for name in layout.shapes], axis=1)
        for right in self.rights:
            if right.dates is None:
                values = self._on_arrival(values, right, step, tick.earlier)
        return values, None

    def _on_hit(self, values: Values, time: Array) -> tuple[dict[str, Array], dict[str, str]]:
        """What a hit gives, with one node if it is the same at all; or the name of the free layer that it copies."""
        rules, copied = self.rules, {}

        def one(rows: Array) -> dict[str, Array]:
            layers = rules.layout.unpack(rows)
            given = self.touch.rule(layers, rules.moment(rules.nodes, time, rules.reader(rows)))
            free = {id(layer): name for name, layer in layers.items() if name not in self.killed}
            copied.update({name: free[id(value)] for name, value in given.items() if id(value) in free})
            nodes = {name: 1 if jnp.shape(value)[-1:] in ((), (1,)) else None for name, value in given.items()}
            return {
                name: hit.reshape(-1, rows.shape[-1])[:, : nodes[name]] for name, hit in changes(given, layers).items()
            }

        return each(one, values), copied

    def _free(self, values: Values, step: Step) -> Values:
        if values.shape[-1] == 1:
            return matrices.apply(step.transition.matrix[..., -2:-1].real, values)
        return self.lattice.from_fourier(step.transition(self.lattice.to_fourier(values)))

    def _surviving(self, values: Values, step: Step) -> Values:
        """Each barrier takes away the paths that reach it. Those that reach both in one step are a further O(dt^2)."""
        lattice, spectrum = self.lattice, self.lattice.to_fourier(values)
        halfway = jnp.stack([matrices.apply(first, spectrum) for first, _ in step.factors], axis=2)
        reached = lattice.to_fourier(jnp.stack(list(self.beyond.values())) * lattice.from_fourier(halfway))
        lost = sum(matrices.apply(second, reached[:, :, k]) for k, (_, second) in enumerate(step.factors))
        return lattice.from_fourier(step.transition(spectrum) - lost)

    def _last_alive(self, inward: int) -> Array:
        """The live node next to the barrier with this key, or the end of the lattice if there is no such barrier."""
        dead = self.beyond[inward].sum() if inward in self.beyond else jnp.zeros((), int)
        return dead if inward > 0 else self.lattice.shape[0] - 1 - dead

    def _on_arrival(self, values: Values, right: Exercise, step: Step, time: Array) -> Values:
        """Add what it gains to exercise on arriving at a barrier, rather than hit it.

        The chance of arriving without a jump is proportional to the kernel of the second factor.
        """
        size, rows, sign = self.lattice.shape[0], self.rules.layout.rows(right.layer), -1 if right.issuer else 1
        for inward, (_, second) in zip(self.beyond, step.factors, strict=True):
            node = self._last_alive(inward).clip(2, size - 3)

            def at_barrier(values: Array, node: Array = node, inward: int = inward) -> Array:
                return 1.5 * values[..., node] - 0.5 * values[..., node + inward]

            gain = at_barrier(self.rules.gain(right, values, time)).reshape(len(values), -1)
            in_window = (node > 2 * FADE * size) & (node < (1 - 2 * FADE) * size)
            arrival = self._arrival(second, inward * (node - jnp.arange(size)))
            scale = matrices.inverse(jnp.where(in_window, at_barrier(arrival), jnp.eye(len(values))))
            added = jnp.einsum("ijx,jk,kr->irx", arrival, scale, sign * in_window * jnp.maximum(gain, 0))
            values = values.at[:, rows.stop - gain.shape[1] : rows.stop].add(self.alive * added)
        return values

    def _arrival(self, second: Matrices, depth: Array) -> Float[Array, "states states nodes"]:
        impulse = 1.5 * (depth == 1) - 0.5 * (depth == 2)  # centred on the barrier, yet wholly beyond it
        return self.lattice.from_fourier(second * self.lattice.to_fourier(impulse))

    def gains(self, carried: Array, gains: Array | None, time: Array) -> Array:
        gain = super().gains(carried, gains, time)
        return jnp.where(self.alive, gain, -jnp.abs(gain)) if self.rights else gain

    def read(self, values: Readings, spot: Array) -> Array:
        """A killed layer has a corner at a barrier, so only live nodes are read. They alternate next to it."""
        filtered = values[..., 2:-2] - jnp.diff(values, 4) / 16
        first, last = self._last_alive(1), self._last_alive(-1) - 4
        position = jnp.clip(self.lattice.position(spot[0]) - 2, first - 3, last + 3)
        (indices, weights), (fewer, rougher) = (lagrange(position, first, last, order) for order in (6, 4))
        live = jnp.concatenate([take(filtered[:2], indices) @ weights, take(filtered[2:], fewer) @ rougher])
        killed = np.concatenate(
            [
                np.full(np.prod(shape, dtype=int), name in self.killed)
                for name, shape in self.rules.layout.shapes.items()
            ]
        )
        return live if killed.all() else jnp.where(killed, live, super().read(values, spot))

    def price_row(self, readoff: "Readoff", point: "Point", known: Array) -> Readings:
        return exercised_today(readoff, point, known + point.rest)
