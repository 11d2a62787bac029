"""What the loop and the read-off ask of a scheme."""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from ...contracts.events import AnyEvent
from ...numerics import matrices
from ...numerics.lattice import STENCIL, Lattice, smooth_step
from ..outline import Outline
from ..plan import Plan
from ..processes import Generator, Operator, Process, Transition
from ..rules import Rules, Values, Weight
from ..waves import Waves

if TYPE_CHECKING:
    from ..readoff import Point, Readoff
    from .boundary import Boundary

Readings = Float[Array, "3 states ..."]
"""At full order, at a lower order in time, and at a lower order in space. The differences estimate the errors."""


class Tick(NamedTuple):
    """One of the `steps` across a segment, with so many `taken` before it."""

    start: Array
    end: Array
    steps: Array
    taken: Array

    @property
    def length(self) -> Array:
        return (self.end - self.start) / self.steps

    @property
    def later(self) -> Array:
        return self.end - self.taken * self.length

    @property
    def earlier(self) -> Array:
        return self.later - self.length


class Step(NamedTuple):
    """What the steps of one level use in one segment."""

    transition: Transition
    weight: Weight
    factors: Any = None
    """Whatever else the scheme needs."""


class Scheme(abc.ABC):
    """A scheme on one lattice. Its class methods are asked before there is one."""

    is_exact = False
    """Whether its steps are, so that a control variate is the same on every level."""

    def __init__(self, rules: Rules, process: Process, plan: Plan, turned: ArrayLike) -> None:
        self.rules, self.process, self.plan = rules, process, plan

    @classmethod
    @abc.abstractmethod
    def suits(cls, outline: Outline, process: Process) -> bool: ...

    @classmethod
    @abc.abstractmethod
    def planned(cls, outline: Outline, process: Process, dates: int) -> Plan:
        """Its sizes, orders and steps at standard accuracy."""

    @classmethod
    def imposed(cls, outline: Outline) -> list[AnyEvent]:
        """The events of every instant that it imposes within a step. The others are applied between steps."""
        return []

    @property
    def lattice(self) -> Lattice:
        return self.rules.lattice

    @classmethod
    def rate_knots(cls, process: Process, plan: Plan, maturity: Array, step_factor: ArrayLike) -> Array:
        """Where a change in the rates needs a cut. An exact step between dates needs only their integral."""
        return process.carry.knots if plan.orders else jnp.zeros(0)

    def wanted_rounds(self, waves: Waves, maturity: Array) -> tuple[Float[Array, ""], Bool[Array, ""]]:
        """The rounds that the model calls for, and whether the error may not yet be a series in the step even so."""
        return jnp.zeros(()), jnp.array(False)

    def coarseness(self, waves: Waves, shortest: Array) -> Float[Array, ""]:
        """The share of the change on a lattice twice as coarse that may be error, or 0 if there is no need to look.

        There is need if a kink may outlive the `shortest` share of the time to maturity.
        """
        return 1.0 * (waves.decay[:, -1].min() * shortest < (15 if len(self.lattice.shape) == 1 else 2))

    def safety_factor(self, waves: Waves) -> Float[Array, ""] | float:
        """For the estimate of the error in time."""
        return 1.0

    def space_error(self, readoff: "Readoff", spot: Array, waves: Waves, rounds: Array) -> Float[Array, " states"]:
        """Any error in space that a read-off of lower order does not show."""
        return jnp.zeros(len(self.process.initial))

    @abc.abstractmethod
    def prepare(self, start: Array, end: Array, counts: Array, previous: Step | None) -> Step:
        """Stacked by level, where level k crosses the segment in `counts[k]` steps."""

    def expect(self, spans: Float[Array, " segments"], rounds: Int[Array, " segments"]) -> None:  # noqa: B027
        """Before the loop, it is told how long each segment is, and how many rounds cross it."""

    def first_step(self) -> Step | None:
        """If `prepare` has a use for the `previous` segment's steps, what stands for them at first."""
        return None

    @abc.abstractmethod
    def step(self, carried: Array, step: Step, tick: Tick) -> tuple[Array, Array | None]:
        """One step back. Also returns the gain from exercise, if it imposes that."""

    def transition(self, step: Step, tick: Tick) -> Transition:
        """That of one step. All of a level's in a segment are usually the same."""
        return step.transition

    def final(self, values: Values) -> Values:
        """The values at maturity, as its first step needs them."""
        return values

    def pack(self, values: Values) -> Array:
        """Values in the form that is carried from one segment to the next."""
        return values

    def unpack(self, carried: Array) -> Values:
        return carried

    def enter(self, carried: Array, step: Step) -> Array:
        """Into the form that is carried from one step of a segment to the next."""
        return carried

    def leave(self, carried: Array, step: Step) -> Array:
        return carried

    def first_gains(self) -> Array | None:
        """What stands for the gains before any step."""
        return None

    def gains(self, carried: Array, gains: Array | None, time: Array) -> Float[Array, "states ... nodes"]:
        """What the contract's first right gains after a step."""
        return self.rules.gain(self.rules.outline.rights[0], self.unpack(carried), time)

    def smoothed(self, values: Readings) -> Readings:
        """Without any ripple that its steps leave."""
        return values

    def boundary(self, gains: Array | None) -> "Boundary | None":
        """Today's exercise boundary, from each level's last gains, if the scheme imposes one on the price."""
        return None

    def read(self, values: Readings, spot: Float[Array, " assets"]) -> Float[Array, "3 states rows"]:
        """Every row at one spot."""
        return self.lattice.read(values, spot, (STENCIL, STENCIL, STENCIL - 2))

    def price_row(self, readoff: "Readoff", point: "Point", known: Array) -> Readings:
        """The price's row at one spot, after any exercise that the scheme imposes. `known` is the control's value."""
        return known + point.rest


def damped(operator: Operator, lattice: Lattice, start: Array, end: Array) -> Generator:
    """With no diffusion to smooth it, a kink that drifts by part of a cell rings across the whole lattice.

    So the shortest waves are damped as fast as they turn. The others are untouched to order 16.
    """
    generator = operator(start, end)
    if len(lattice.shape) > 1:
        return generator
    turning = jax.lax.stop_gradient(jnp.abs(matrices.diagonal(generator.matrix)[:, -3:-2].imag))
    return generator.less(turning * np.append(np.sin(lattice.angles()[0] / 2) ** 16, [0, 0]))


def correction_weight(kept: Array) -> Array:
    """From the share of the shortest wave that a step keeps. A diffusion over one cell keeps exp(-4.9)."""
    return smooth_step((-jnp.log(jax.lax.stop_gradient(kept)) - 0.3) / 2.5)


def implicit_weight(resolvent: Transition, lattice: Lattice, steps: ArrayLike = 1.0) -> Array:
    """An implicit step damps only as a power, so it is read at half the top frequency and compared with a Gaussian.

    So many `steps` pass between two corrections.
    """
    kept = jnp.abs(resolvent.kept(lattice.shape[0] // 4))
    return correction_weight(jnp.exp(2.5 * steps * (1 - 1 / kept)))
