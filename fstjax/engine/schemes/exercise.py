"""Implicit steps in which a right may be used at any instant, on one side of a boundary."""

import dataclasses
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from ..._jax.control import each, frozen, scan
from ...contracts.events import PRICE, AnyEvent, Exercise
from ...contracts.moment import Layers
from ...numerics import kinks, wiener_hopf
from ...numerics.elementary import once
from ...numerics.lattice import filtered, take
from ..outline import Outline
from ..plan import Plan
from ..processes import Process
from ..rules import Rules, Values
from ..waves import Waves
from .base import Readings, Scheme, Step, Tick, damped, implicit_weight
from .boundary import Boundary

if TYPE_CHECKING:
    from ..readoff import Point, Readoff


class ExerciseScheme(Scheme):
    """With E the average over the step's extreme, the solution is v' = E max(E^-1 (1 - dt L)^-1 v, E^-1 g).

    The loop carries the spectrum of E^-1 v, so a step costs what any other does. The exercise value g is linear in the
    spot, so E^-1 only rescales the spot. The error is a series in dt, dt^1.5, dt^2, with no layer at the boundary.
    """

    def __init__(self, rules: Rules, process: Process, plan: Plan, turned: ArrayLike) -> None:
        super().__init__(rules, process, plan, turned)
        (right,) = rules.outline.continuous
        assert isinstance(right, Exercise)
        self.right, self.side = right, jnp.where(turned, -right.side, right.side)
        self.turned = turned
        self.operator = process.layered_operator(rules.lattice.frequencies())
        self.warped = process.operator(wiener_hopf.warped_frequencies(rules.lattice))

    @classmethod
    def suits(cls, outline: Outline, process: Process) -> bool:
        right, *others = outline.continuous
        if process.assets > 1 or others or not isinstance(right, Exercise):
            return False
        return bool(right.side) and not right.issuer and not outline.events[right].kinked

    @classmethod
    def imposed(cls, outline: Outline) -> list[AnyEvent]:
        return outline.continuous

    @classmethod
    def planned(cls, outline: Outline, process: Process, dates: int) -> Plan:
        """The boundary is singular at maturity, so the steps shorten towards it."""
        plain = not dates and not any(traits.reads for traits in outline.events.values())
        sizes = (1280, 2560, 16384, 65536) if plain and process.smooth else (2560, 6144, 24576, 98304)
        if process.states > 1:
            plan = Plan(sizes, (1, 1.5, 2, 3), (0.4, 0.75, 0.95), 2 if plain else 3, 8, greeks_care=1.5)
        else:
            plan = Plan(sizes, (1, 2, 2.5), (0.6, 0.93), 2 if plain else 4, 8, greeks_care=2)
        return dataclasses.replace(plan, gamma_doublings=3)

    @classmethod
    def rate_knots(cls, process: Process, plan: Plan, maturity: Array, step_factor: ArrayLike) -> Array:
        """Only sharp ones, such as a dividend's spike in the yield. See `_gain` for the others."""
        return process.carry.sharp_knots(process.today, maturity, 30 * plan.bound / step_factor**2)

    def wanted_rounds(self, waves: Waves, maturity: Array) -> tuple[Array, Array]:
        """The count rises with the size of the early-exercise premium, and with the Péclet number."""
        process, maturity = frozen((self.process, maturity))
        switching, root = process.states > 1, jnp.sqrt(process.carry.most(process.today, maturity))
        rounds = jnp.nan_to_num(1.2 + 2 * root + waves.peclet * (0.3 + root) + switching * 3 * root**4)
        return rounds, (waves.peclet > 5) | (switching & (rounds > 3.5))

    def coarseness(self, waves: Waves, shortest: Array) -> Array:
        """A drift can squeeze the layer next to the boundary into a few cells. `space_error` knows no dates."""
        squeezed = self.process.smooth & (waves.turn[:, -1] > waves.decay[:, -1] / 4).any()
        rules = self.rules
        if rules.dividends or rules.outline.dated or rules.outline.events[self.right].reads:
            return jnp.where(squeezed | (not self.process.smooth), 1.0, super().coarseness(waves, shortest))
        return 1.0 * squeezed

    def safety_factor(self, waves: Waves) -> Array:
        """Levels that all smear a drifting kink agree better than they should."""
        return 2 * jnp.clip((waves.peclet / 5) ** 3, 1, 8)

    def space_error(self, readoff: "Readoff", spot: Array, waves: Waves, rounds: Array) -> Array:
        """Two errors of order h^2, each a share of gamma times h^2. The shares were fitted on seeded draws.

        A step too short to smooth a cell leaves the payoff's kink ringing, and exercise cuts off the troughs. And the
        boundary is blurred, the more so where the value is singular there.
        """
        rows, step = readoff.values[0, :, self.rules.outline.price_row], self.lattice.spacing[0]
        position, boundary = self.lattice.position(spot[0]), readoff.boundary

        def greatest_bend(centre: Array, offsets: np.ndarray) -> Array:
            """The largest second difference, less a straight line's, at these `offsets` from each state's `centre`."""
            nodes = (jnp.nan_to_num(centre).astype(int)[:, None] + offsets).clip(0, rows.shape[-1] - 3)
            low, middle, high = (jax.vmap(take)(rows, nodes + k) for k in range(3))
            return jnp.abs(low - 2 * middle + high - jnp.tanh(step / 2) * (high - low)).max(-1)

        here = greatest_bend(jnp.full(len(rows), position), np.arange(-3, 4))
        ringing = 0.16 * here / (1 + (waves.decay[0, -1] / (70 * rounds)) ** 4)
        if boundary is None:
            return ringing
        corner, cells = greatest_bend(boundary.edge, np.arange(-15, 17)), boundary.inward * (position - boundary.edge)
        far = cells.clip(0)
        share = 0.07 / (1 + (far / 12) ** 4) if self.process.smooth else 0.3 / (1 + far / 3 + (far / 10) ** 2)
        return jnp.where(boundary.found, (ringing + share * corner) * (cells > -3), ringing)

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

    def final(self, values: Values) -> Values:
        """A short implicit step lets the shortest wave ring everywhere, and exercise would cut off its troughs."""
        return filtered(values) if self.process.smooth else values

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
        """In the carried form.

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

        spots = lattice.spots * (forward / extreme[-1].real)
        return self.right.gain(layers, self.rules.moment(spots, time, read)) / interest

    def first_gains(self) -> Array:
        shape = self.rules.layout.shapes[self.right.layer]
        shape = (shape[0] - 1, *shape[1:]) if self.right.ladder else shape
        return jnp.zeros((self.process.states, *shape, *self.lattice.shape))

    def gains(self, carried: Array, gains: Array | None, time: Array) -> Array:
        assert gains is not None
        return gains

    def smoothed(self, values: Readings) -> Readings:
        """Gamma jumps at the boundary, which leaves a ripple of the shortest wave."""
        return filtered(values)

    def boundary(self, gains: Array | None) -> Boundary | None:
        return None if gains is None or self.right.layer != PRICE else Boundary(self, gains)

    def price_row(self, readoff: "Readoff", point: "Point", known: Array) -> Readings:
        return known + point.rest if readoff.boundary is None else readoff.boundary.value(readoff, point, known)
