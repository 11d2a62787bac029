"""Implicit steps that watch barriers continuously, and are exact when the price jumps over them."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._jax.control import each, in_turn
from ...contracts.events import Exercise, Touch, changes
from ...contracts.lists import date_count
from ...numerics import matrices, wiener_hopf
from ...numerics.lattice import CASH, FADE, SHARE
from ...numerics.matrices import Matrices
from ...processes import Generator, Process, Transition
from ..outline import Outline
from ..problem import Problem
from ..readoff import BarrierReadoff
from ..rules import Values
from ..sizing.plan import Plan
from ..sizing.planners import BarrierPlanner
from .base import Level, Scheme, Step, Tick, between_steps, implicit_weight


class BarrierScheme(Scheme):
    """What a hit gives is stepped freely, and the excess over it is killed at the barriers.

    The error is a series in whole powers of dt under any model. The whole step uses the warped frequencies. With a
    barrier midway between nodes, that makes the error in space of order h^2, even where the value is singular there.
    """

    planner, readoff = BarrierPlanner, BarrierReadoff

    def __init__(self, problem: Problem, plan: Plan) -> None:
        super().__init__(problem, plan)
        (touch,), outline, lattice = problem.imposed, problem.outline, self.lattice
        assert isinstance(touch, Touch)
        self.touch, self.operator = touch, self.process.operator(wiener_hopf.warped_frequencies(lattice))
        # Both are keyed by the direction in which the contract lives, as `Touch.barriers` is.
        self.last_alive = {inward: lattice.first_inside(at, inward) for inward, at in touch.barriers.items()}
        self.beyond = {inward: inward * (jnp.arange(lattice.points) - at) < 0 for inward, at in self.last_alive.items()}
        self.alive = ~jnp.stack(list(self.beyond.values())).any(0)
        self.killed = outline.events[touch].changed
        self.rights = [right for right in outline.rights if right.layer in self.killed]

    @classmethod
    def suits(cls, outline: Outline, process: Process) -> bool:
        return process.assets == 1 and sum(isinstance(event, Touch) for event in outline.continuous) == 1

    def prepare(self, start: Array, end: Array, counts: Array, previous: Step | None) -> Step:
        generator, clear = self.operator(start, end), jnp.ones(1, bool)
        if self.rights:  # their gain jumps at a barrier, which is no kink to correct
            index = jnp.arange(self.lattice.shape[0])
            clear = jnp.stack([inward * (index - self.last_alive[inward]) >= 6 for inward in self.beyond]).all(0)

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
        carried, layout = between_steps(self.rules, carried, step, tick), self.rules.layout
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
            given = self.touch.rule(layers, rules.moment(rules.nodes, time, rows))
            free = {id(layer): name for name, layer in layers.items() if name not in self.killed}
            copied.update({name: free[id(value)] for name, value in given.items() if id(value) in free})
            nodes = {name: 1 if jnp.shape(value)[-1:] in ((), (1,)) else None for name, value in given.items()}
            return {
                name: hit.reshape(-1, rows.shape[-1])[:, : nodes[name]] for name, hit in changes(given, layers).items()
            }

        return each(one, values), copied

    def _free(self, values: Values, step: Step) -> Values:
        if values.shape[-1] == 1:
            return matrices.apply(step.transition.matrix[..., CASH:SHARE].real, values)
        return self.lattice.from_fourier(step.transition(self.lattice.to_fourier(values)))

    def _surviving(self, values: Values, step: Step) -> Values:
        """Each barrier takes away the paths that reach it. Those that reach both in one step are a further O(dt^2)."""
        lattice, spectrum = self.lattice, self.lattice.to_fourier(values)
        halfway = jnp.stack([matrices.apply(first, spectrum) for first, _ in step.factors], axis=2)
        reached = lattice.to_fourier(jnp.stack(list(self.beyond.values())) * lattice.from_fourier(halfway))
        lost = sum(matrices.apply(second, reached[:, :, k]) for k, (_, second) in enumerate(step.factors))
        return lattice.from_fourier(step.transition(spectrum) - lost)

    def _on_arrival(self, values: Values, right: Exercise, step: Step, time: Array) -> Values:
        """Add what it gains to exercise on arriving at a barrier, rather than hit it.

        The chance of arriving without a jump is proportional to the kernel of the second factor.
        """
        size, rows, sign = self.lattice.shape[0], self.rules.layout.rows(right.layer), -1 if right.issuer else 1
        for inward, (_, second) in zip(self.beyond, step.factors, strict=True):
            node = self.last_alive[inward].clip(2, size - 3)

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

    def gains(self, level: Level, time: Array) -> Array:
        gain = super().gains(level, time)
        return jnp.where(self.alive, gain, -jnp.abs(gain)) if self.rights else gain
