"""Implicit steps in which a right may be used at any instant, on one side of a boundary."""

import copy
import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from ...contracts.events import PRICE, AnyEvent, Exercise
from ...contracts.moment import Layers
from ...market import lowest
from ...numerics import kinks, wiener_hopf
from ...numerics.control import frozen, scan, when
from ..outline import Outline
from ..plan import Plan
from ..processes import Process
from ..rules import Rules, Values, by_state
from ..waves import Waves
from .base import Reading, Readings, Scheme, Step, damped, implicit_weight
from .boundary import Boundary

if TYPE_CHECKING:
    from ..readoff import Readoff


class ExerciseScheme(Scheme):
    """With E the average over the step's extreme, the solution is v' = E max(E^-1 (1 - dt L)^-1 v, E^-1 g).

    The loop carries the spectrum of E^-1 v, so a step costs what any other does. The exercise value g is linear in the
    spot, so E^-1 only rescales the spot. The error is a series in dt, dt^1.5, dt^2, with no layer at the boundary.
    """

    def __init__(self, rules: Rules, process: Process, plan: Plan) -> None:
        super().__init__(rules, process, plan)
        (right,) = rules.outline.continuous
        assert isinstance(right, Exercise)
        self.right, self.side = right, jnp.array(right.side)
        self.operator = process.layered_operator(rules.lattice.frequencies())
        self.warped = process.operator(wiener_hopf.warped_frequencies(rules.lattice))

    @classmethod
    def suits(cls, outline: Outline, assets: int) -> bool:
        right, *others = outline.continuous
        if assets > 1 or others or not isinstance(right, Exercise):
            return False
        return bool(right.side) and not right.issuer and not outline.events[right].kinked

    @classmethod
    def imposed(cls, outline: Outline) -> list[AnyEvent]:
        return outline.continuous

    @classmethod
    def planned(cls, outline: Outline, process: Process, dates: int) -> Plan:
        """The boundary is singular at maturity, so the steps shorten towards it."""
        sizes, least = (1024, 4096, 16384), 4 if dates or any(traits.reads for traits in outline.events.values()) else 1
        if process.states > 1:
            return Plan(sizes, (1, 1.5, 2, 3), (0.4, 0.75, 0.95), least, 12)
        return Plan(sizes, (1, 2, 3), (0.6, 0.93), least, 12)

    def wanted_rounds(self, waves: Waves, maturity: Array) -> tuple[Array, Array]:
        """The count rises with the size of the early-exercise premium, and with the Péclet number."""
        process, maturity = frozen((self.process, maturity))
        switching, root = process.states > 1, jnp.sqrt(process.carry.most(process.today, maturity))
        least = 1.1 if switching and process.smooth else 3.1  # for the Greeks next to the boundary
        rounds = jnp.nan_to_num(least + 4 * root + waves.peclet * (0.6 + 2 * root) + switching * 6 * root**4)
        return rounds, switching & (rounds > 7)

    def is_coarse(self, waves: Waves, shortest: Array) -> Array:
        """With no diffusion the value is singular at the boundary. A drift can squeeze it into a few cells there."""
        squeezed = (waves.turn[:, -1] > waves.decay[:, -1] / 4).any()
        return (not self.process.smooth) | squeezed | super().is_coarse(waves, shortest)

    def safety_factor(self, waves: Waves) -> Array:
        """Levels that all smear a drifting kink agree better than they should."""
        return jnp.clip((waves.peclet / 5) ** 3, 1, 15)

    def prepare(self, start: Array, end: Array, counts: Array) -> Step:
        generator, warped = damped(self.operator, self.lattice, start, end), self.warped(start, end)

        def level(count: Array) -> Step:
            resolvent = generator.implicit(count)
            weight = implicit_weight(resolvent, self.lattice)
            if self.process.states == 1:
                extreme = wiener_hopf.extreme(1 - warped.matrix[0] / count, self.lattice, self.side)
                return Step(resolvent, weight, extreme)
            # The extreme is that of a Lévy process whose step ends as one from this state does. That is right to O(dt)
            # whether switching is slow or fast beside the step.
            extreme = wiener_hopf.extreme(1 / warped.implicit(count).matrix.sum(1), self.lattice, self.side)
            return Step(
                dataclasses.replace(resolvent, matrix=resolvent.matrix * extreme / extreme[:, None]), weight, extreme
            )

        return jax.vmap(level)(counts)

    def pack(self, values: Values) -> Array:
        return self.lattice.to_fourier(values)

    def unpack(self, carried: Array) -> Values:
        return self.lattice.from_fourier(carried)

    def enter(self, carried: Array, step: Step) -> Array:
        return carried / step.factors[:, None]

    def leave(self, carried: Array, step: Step) -> Array:
        return carried * step.factors[:, None]

    def step(self, carried: Array, step: Step, time: Array, length: Array, first: Array) -> tuple[Array, Array]:
        def one(rows: Array, extreme: Array, weight: Array) -> tuple[Array, Array]:
            layers, name = self.rules.layout.unpack(rows), self.right.layer

            def exercised(layer: Array) -> tuple[Array, Array]:
                gain = self._gain(layers | {name: layer}, extreme, time - length)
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

        values, gains = by_state(one, self.unpack(step.transition(carried)), step.factors, step.weight)
        return self.pack(values), gains

    def _gain(self, layers: Layers, extreme: Complex[Array, " waves"], time: Array) -> Array:
        """In the carried form."""
        lattice = self.lattice

        def read(name: str, spots: Array) -> Array:
            return lattice.along(lattice.from_fourier(extreme * lattice.to_fourier(layers[name])), spots)

        return self.right.gain(layers, self.rules.moment(lattice.spots / extreme[-1].real, time, read))

    def first_gains(self) -> Array:
        shape = self.rules.layout.shapes[self.right.layer]
        shape = (shape[0] - 1, *shape[1:]) if self.right.ladder else shape
        return jnp.zeros((self.process.states, *shape, *self.lattice.shape))

    def gains(self, carried: Array, gains: Array | None, time: Array) -> Array:
        assert gains is not None
        return gains

    def read(self, values: Readings, spot: Array) -> Array:
        """Gamma jumps at the boundary, which leaves a ripple of the shortest wave. The filter is of order 8."""
        return super().read(values - jnp.pad(jnp.diff(values, 8), [(0, 0)] * 3 + [(4, 4)]) / 256, spot)

    def price_row(self, readoff: "Readoff", spot: Array, known: Array) -> Readings:
        if self.right.layer != PRICE:
            return super().price_row(readoff, spot, known)
        return Boundary(readoff, self.right, self.side).value(spot, known)

    def solved(
        self, solve: Callable[[Self, Array | bool], Any], read: Callable[[Self, Any], Reading]
    ) -> tuple[Readings, Array]:
        """If interest and yield are both negative at some time, the exercise region can have two edges.

        A step is exact at one. A second solve then serves the spots beyond the other.
        """
        if self.right.layer != PRICE or self.rules.outline.events[self.right].reads:
            return super().solved(solve, read)

        states = self.process.states

        def facing(side: Array) -> Self:
            turned = copy.copy(self)
            turned.side = side
            return turned

        def reading(side: Array, needed: Array, levels: Any) -> tuple[Readings, Array, Bool[Array, " states"]]:
            def work() -> tuple[Readings, Array, Array]:
                value, size, readoff, spot = read(facing(side), levels)
                return value, size, Boundary(readoff, self.right, side).is_ahead(spot)

            return when(needed, work, (jnp.zeros((3, states)), jnp.zeros(()), jnp.zeros(states, bool)))

        tasks = self.side * jnp.array([1, -1]), jnp.array([True, self._has_two_edges()])
        # The solves are a loop of their own, so that a derivative in the spot does not trace them again.
        levels = jax.lax.map(lambda task: solve(facing(task[0]), task[1]), tasks)
        values, sizes, ahead = jax.lax.map(lambda task: reading(*task), (*tasks, levels))
        return jnp.where(ahead[1], values[1], values[0]), sizes[0]

    def _has_two_edges(self) -> Float[Array, ""]:
        carry = frozen(self.process.carry)
        return (lowest(carry.rate) < 0) & (lowest(carry.dividend_yield) < 0)
