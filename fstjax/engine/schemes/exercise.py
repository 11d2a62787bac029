"""Implicit steps in which a right may be used at any instant, on one side of a boundary."""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex

from ..._jax.control import each, scan
from ...contracts.events import Exercise
from ...contracts.moment import Layers
from ...numerics import kinks, wiener_hopf
from ...numerics.elementary import once
from ...numerics.lattice import SHARE, filtered
from ...processes import Process
from ..outline import Outline
from ..problem import Problem
from ..readoff import ExerciseReadoff
from ..rules import Values, pointwise
from ..sizing.plan import Plan
from ..sizing.planners import ExercisePlanner
from .base import Level, Scheme, Step, Tick, damped, implicit_weight


class ExerciseScheme(Scheme):
    """Let E average a function over a path's extreme (for a put, its minimum) in an exponentially distributed time.

    With L the pricing operator and g the exercise value, a step is v' = E max(E^-1 (1 - dt L)^-1 v, E^-1 g).

    The loop carries the spectrum of E^-1 v, so a step costs what any other does. Since g is linear in the spot, E^-1
    only rescales the spot in it. The error is a series in powers of dt, with no layer at the boundary.
    """

    planner, readoff = ExercisePlanner, ExerciseReadoff
    leaves_ripple = True  # gamma jumps at the boundary

    def __init__(self, problem: Problem, plan: Plan) -> None:
        super().__init__(problem, plan)
        (right,) = problem.imposed
        assert isinstance(right, Exercise)
        self.right, self.side = right, jnp.where(problem.request.far_edge, -right.side, right.side)
        self.operator = self.process.layered_operator(self.lattice.frequencies())
        self.warped = self.process.operator(wiener_hopf.warped_frequencies(self.lattice))

    @classmethod
    def suits(cls, outline: Outline, process: Process) -> bool:
        right, *others = outline.continuous
        if process.assets > 1 or others or not isinstance(right, Exercise):
            return False
        return right._has_side and not right.issuer and not outline.events[right].kinked

    def prepare(self, start: Array, end: Array, counts: Array, previous: Step | None) -> Step:
        generator, warped = jax.tree.map(
            once, (damped(self.operator, self.lattice, start, end), self.warped(start, end))
        )

        def level(count: Array) -> Step:
            resolvent = generator.implicit(count)
            weight = implicit_weight(resolvent, self.lattice)
            if self.process.states == 1:
                extreme = wiener_hopf.extreme(1 - warped.matrix[0] * (1 / count), self.lattice, self.side)
                return Step(resolvent, weight, extreme)
            # The extreme is that of a Lévy process whose step ends as one from this state does. That is right to O(dt)
            # whether switching is slow or fast beside the step.
            extreme = wiener_hopf.extreme(1 / warped.implicit(count).matrix.sum(1), self.lattice, self.side)
            return Step(
                dataclasses.replace(resolvent, matrix=resolvent.matrix * extreme / extreme[:, None]), weight, extreme
            )

        return jax.vmap(level)(counts)

    def at_maturity(self, rows: Values) -> Level:
        """A short implicit step lets the shortest wave ring everywhere, and exercise would cut off its troughs."""
        shape = self.rules.layout.shapes[self.right.layer]
        shape = (shape[0] - 1, *shape[1:]) if self.right.ladder else shape
        gains = jnp.zeros((self.process.states, *shape, *self.lattice.shape))
        spectra, size = self.pack(filtered(rows) if self.process.smooth else rows), self.rules.layout.size
        return Level(spectra[:, :size], None if self.problem.control is None else spectra[:, size:], gains)

    def pack(self, values: Values) -> Array:
        return self.lattice.to_fourier(values)

    def unpack(self, carried: Array) -> Values:
        return self.lattice.from_fourier(carried)

    def enter(self, carried: Array, step: Step) -> Array:
        return carried / step.factors[:, None]

    def leave(self, carried: Array, step: Step) -> Array:
        return carried * step.factors[:, None]

    def step(self, carried: Array, step: Step, tick: Tick) -> tuple[Array, Array]:
        def one(rows: Array, extreme: Array, weight: Array) -> tuple[Array, Array]:
            layers, name = self.rules.layout.unpack(rows), self.right.layer

            def exercised(layer: Array) -> tuple[Array, Array]:
                gain = self._gain(layers | {name: layer}, extreme, tick)
                return self.right.held({name: layer}) + kinks.ramp(gain, weight), gain

            def one_more(below: Array, held: Array) -> tuple[Array, tuple[Array, Array]]:
                (value,), (gain,) = exercised(jnp.stack([below, held]))
                return value, (value, gain)

            if self.right.ladder:  # each entry swaps into the one below as that is after its own exercise
                layer, gains = scan(one_more, layers[name][0], layers[name][1:])[1]
                layer = jnp.concatenate([layers[name][:1], layer])
            else:
                layer, gains = exercised(layers[name])
            return self.rules.layout.pack(layers | {name: layer}), gains

        values, gains = each(one, self.unpack(step.transition(carried)), step.factors, step.weight)
        return self.pack(values), gains

    def _gain(self, layers: Layers, extreme: Complex[Array, " waves"], tick: Tick) -> Array:
        """Exercise value less continuation value at each node, before the Wiener-Hopf factor E is applied.

        A segment's steps all take its mean rates. What the rates do within it rescales the spot and the values here.
        """
        lattice, carry, time = self.lattice, self.process.carry, tick.earlier
        interest = forward = jnp.ones(())
        if len(carry.knots):
            ahead = carry.ahead_of_mean(tick.start, tick.end, time, jnp.minimum(tick.length, 2 * (time - tick.start)))
            interest, forward = jnp.exp(ahead[0]), jnp.exp(ahead[0] - ahead[1])
            layers = {name: interest * layer for name, layer in layers.items()}

        def read(name: str, spots: Array) -> Array:
            return lattice.along(lattice.from_fourier(extreme * lattice.to_fourier(layers[name])), spots / forward)

        spots = lattice.spots * (forward / extreme[SHARE].real)
        return self.right.gain(layers, pointwise(spots, time, lattice.span, read)) / interest
