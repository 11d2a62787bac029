"""What the loop asks of a scheme."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ...numerics import matrices
from ...numerics.lattice import CASH, Lattice, smooth_step
from ...processes import Generator, Operator, Process, Transition
from ..outline import Outline
from ..problem import Problem
from ..readoff import Readoff
from ..rules import Rules, Values, Weight
from ..sizing.plan import Plan
from ..sizing.planners import Planner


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
    """What the steps of one level use in one segment. The loop sees the model only as these arrays."""

    transition: Transition
    """The free step."""
    weight: Weight
    """How far kinks may be corrected, from 0 to 1: only as far as a step smooths the correction's overshoot."""
    factors: Any = None
    """The Wiener-Hopf factors of an implicit step, or what else the scheme keeps from `prepare`."""


class Level(NamedTuple):
    """The solution so far, with steps of one length."""

    carried: Array
    """The layers, in the scheme's own form."""
    control: Complex[Array, "states 1 waves"] | None
    """The spectrum of a control variate. It takes the same steps, and so has much the same error."""
    gains: Float[Array, "states ... nodes"] | None = None
    """What exercise gained in the last step, if the scheme imposes it."""


class Scheme(abc.ABC):
    """How a problem steps back in time, on the lattice of one plan. A subclass writes the three abstract methods."""

    planner: ClassVar[type[Planner]]
    readoff: ClassVar[type[Readoff]]
    is_exact = False
    """Whether its steps are, so that a control variate is the same on every level."""
    leaves_ripple = False
    """Whether today's values hold the lattice's shortest wave, which must be filtered out of gamma."""
    first_step: Step | None = None
    """If `prepare` has a use for the `previous` segment's steps, what stands for them at first."""

    def __init__(self, problem: Problem, plan: Plan) -> None:
        self.problem, self.plan, self.process = problem, plan, problem.process
        axes = problem.axes
        self.lattice = Lattice(axes.origin, axes.spacing, plan.points, problem.damping, axes.readable)
        dividends = bool(problem.market.dividends)
        self.rules = Rules(problem.outline, self.lattice, problem.unimposed, dividends, plan.plain, problem.spots)
        if plan.nodes():
            self.process = self.process.on_grid(problem.horizon, plan.nodes(), problem.request.coarsening)

    @classmethod
    @abc.abstractmethod
    def suits(cls, outline: Outline, process: Process) -> bool:
        """Whether it can price this kind of contract."""

    @abc.abstractmethod
    def prepare(self, start: Array, end: Array, counts: Array, previous: Step | None) -> Step:
        """A segment's steps, stacked by level. Level k crosses it in `counts[k]` of them."""

    @abc.abstractmethod
    def step(self, carried: Array, step: Step, tick: Tick) -> tuple[Array, Array | None]:
        """The layers one step earlier; and the gain from exercise, if it imposes that."""

    def at_maturity(self, rows: Values) -> Level:
        """The level that the steps start from. `rows` are the layers at maturity, and then any control variate."""
        size = self.rules.layout.size
        control = self.lattice.to_fourier(rows[:, size:]) if self.problem.control is not None else None
        return Level(self.pack(rows[:, :size]), control)

    def transition(self, step: Step, tick: Tick) -> Transition:
        """The free step, with no event in it. All of a level's in a segment are usually the same."""
        return step.transition

    def pack(self, values: Values) -> Array:
        """Values in the form that is carried from one segment to the next."""
        return values

    def unpack(self, carried: Array) -> Values:
        """The inverse of `pack`."""
        return carried

    def enter(self, carried: Array, step: Step) -> Array:
        """From that form to the one that is carried from step to step within a segment."""
        return carried

    def leave(self, carried: Array, step: Step) -> Array:
        """The inverse of `enter`."""
        return carried

    def gains(self, level: Level, time: Array) -> Float[Array, "states ... nodes"]:
        """What using the contract's first right gains at each node, after a step."""
        right = self.rules.outline.rights[0]
        return self.rules.gain(right, level.carried, time) if level.gains is None else level.gains


def between_steps(rules: Rules, values: Values, step: Step, tick: Tick) -> Values:
    """After the events of every instant that no step imposes. Those at a segment's end came with its date."""
    if not rules.unimposed:
        return values
    return jnp.where(tick.taken == 0, values, rules.at_instant(values, tick.later, step.weight, rules.unimposed))


def damped(operator: Operator, lattice: Lattice, start: Array, end: Array) -> Generator:
    """With no diffusion to smooth it, a kink that drifts by part of a cell rings across the whole lattice.

    So the shortest waves are damped as fast as they turn. The others are untouched to order 16.
    """
    generator = operator(start, end)
    if len(lattice.shape) > 1:
        return generator
    turning = jax.lax.stop_gradient(jnp.abs(matrices.diagonal(generator.matrix)[:, CASH - 1 : CASH].imag))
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
