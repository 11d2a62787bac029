"""For each kind of scheme: the sizes and steps to start with, and how far its error estimate can be trusted.

The thresholds here are rules of thumb. `benchmarks/sweep.py` checks that they leave no error unreported.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..._jax.control import frozen
from ...contracts.events import AnyEvent, Exercise, Touch
from ...market import Market
from ...processes import Process
from ..outline import Outline
from ..schedule import count_dates
from . import tuning
from .plan import Plan
from .waves import Waves

MANY_DATES = 100
"""So many dates, or more, start on a finer lattice."""

_TOWARDS_TODAY = tuple((np.arange(1, 8) / 8) ** 3)
_VARIANCE_SAFETY = 1.3  # next to a boundary, errors swing with the spot
_FIRST_SIZE_SAFETY = 5.0  # on 256 points, seeded draws were off by up to four times the change that shows
_READ_SAFETY = 10.0  # at a kink that stays sharp, a read is off by much the same on lattices of neighbouring sizes
_SLOW_SAFETY = 2.5  # where an error falls slowly or changes sign, a coarser solve can be closer than this one


class Outlook(NamedTuple):
    """What can be told of a solve before it runs."""

    coarseness: ArrayLike
    """The share of the change on a lattice twice as coarse that may be error, or 0 if there is no need to look."""
    steps: ArrayLike = 0.0
    """Those that the model calls for between two cuts, on the coarsest level."""
    erratic: Array | bool = False
    """Whether the error may not yet be a series in the step, even with those."""
    safety_factor: ArrayLike = 1.0
    """For the estimate of the error in time."""


@dataclasses.dataclass(frozen=True)
class Planner:
    """For exact steps from date to date. Subclasses plan for events of every instant."""

    outline: Outline
    process: Process
    market: Market

    @property
    def dates(self) -> int:
        return count_dates(self.outline, self.market) + len(self.process.jump_times)

    @property
    def only_kinks(self) -> bool:
        """Whether every event of every instant is a right whose value has no jump."""
        events = self.outline.events
        return all(isinstance(event, Exercise) and not events[event].jumps for event in self.outline.continuous)

    def imposed(self) -> list[AnyEvent]:
        """The events of every instant that the scheme imposes within a step. The others come between steps."""
        return []

    def plan(self) -> Plan:
        """The sizes, orders and steps at standard accuracy."""
        process, dates = self.process, self.dates
        if process.assets == 3:
            return Plan((96 if dates else 160,))
        if process.assets == 2:
            points = (512 if process.has_jumps else 384) if dates else (1024 if process.has_jumps else 512)
            return Plan((points, 2 * points))
        first = 8192 if dates == 0 else 2048 if dates < MANY_DATES else 4096
        first //= 2 if dates and self.outline.contract.error_bound() >= 1e-5 else 1
        return Plan(tuple(size for size in (first, 4 * first, 16 * first, 64 * first) if size <= 131072))

    def rate_knots(self, plan: Plan, maturity: Array, step_factor: ArrayLike) -> Array:
        """The times at which a change in the rates needs a cut. An exact step needs only their integral."""
        return self.process.carry.knots if plan.orders else jnp.zeros(0)

    def outlook(self, plan: Plan, points: Array | int, waves: Waves, shortest: Array) -> Outlook:
        """For a lattice of so many `points`, and dates that are at least the `shortest` share of the life apart."""
        if self.process.assets > 1:
            return Outlook(self._kinks_last(waves, shortest))
        # The closer the dates, the less each changes. Once kinks are fully corrected, errors fall fast.
        decay = waves.top_decay * shortest
        tightness = max(1e-6 / plan.bound, 1) ** 0.3
        if any(traits.reads for traits in self.outline.events.values()):  # no later step averages a read's error
            return Outlook(jnp.where(decay > 40 * tightness, 0.0, jnp.where(decay > 5, 1.0, _READ_SAFETY)))
        safe = jnp.clip(100 * jnp.sqrt(shortest), 6, 40) * tightness
        return Outlook(jnp.where(decay > safe, 0.0, jnp.where(decay > 5, 0.25, 1.0)))

    def _kinks_last(self, waves: Waves, shortest: Array) -> Array:
        """1 if a kink may stay sharp from one date to the next, and else 0."""
        return 1.0 * (waves.decay[:, -1].min() * shortest < (15 if self.process.assets == 1 else 2))


class SteppedPlanner(Planner):
    """Events between exact steps leave a layer of width sqrt(dt) at each boundary, so steps shorten towards today.

    A barrier, or an exercise value that may jump, adds an error of order sqrt(dt), and one of low order in space.
    """

    def plan(self) -> Plan:
        assets, smooth = self.process.assets, self.only_kinks
        if assets == 3:
            return Plan((72,), (1, 1.5), (0.25,), 2, 2) if smooth else Plan((96,), (0.5, 1, 1.5), (), 3, 3)
        if assets == 2 and smooth:
            return Plan((512 if self.process.has_jumps else 384,), (1, 1.5, 2), (0.02, 0.15, 0.5), 2, 2)
        if assets == 2:
            return Plan((512,), (0.5, 1, 1.5, 2), (0.04, 0.25), 4, 4)
        orders, steps = ((1, 1.5, 2), 4) if smooth else ((0.5, 1, 1.5, 2), 2)
        return Plan((4096, 16384, 65536), orders, _TOWARDS_TODAY, steps, 2 * steps)

    def outlook(self, plan: Plan, points: Array | int, waves: Waves, shortest: Array) -> Outlook:
        return Outlook(self._kinks_last(waves, shortest) if self.process.assets > 1 and self.only_kinks else 1.0)


class PaperPlanner(SteppedPlanner):
    def imposed(self) -> list[AnyEvent]:
        return [event for event in self.outline.continuous if isinstance(event, Touch) and event.on is None]


class ExercisePlanner(Planner):
    """The boundary is singular at maturity, so the steps shorten towards it."""

    def imposed(self) -> list[AnyEvent]:
        return self.outline.continuous

    def plan(self) -> Plan:
        plain = not self.dates and not any(traits.reads for traits in self.outline.events.values())
        sizes = (1440, 2560, 16384, 65536) if plain and self.process.smooth else (2560, 6144, 24576, 98304)
        if self.process.states > 1:
            plan = Plan(sizes, (1, 1.5, 2, 3), (0.4, 0.75, 0.95), 2 if plain else 3, 8, greeks_step_scale=1.5)
        else:
            plan = Plan(sizes, (1, 2, 2.5), (0.6, 0.93), 2 if plain else 4, 8, greeks_step_scale=2)
        return dataclasses.replace(plan, gamma_doublings=3)

    def rate_knots(self, plan: Plan, maturity: Array, step_factor: ArrayLike) -> Array:
        """Only sharp ones, such as a dividend's spike in the yield. The scheme allows for the others."""
        return self.process.carry.sharp_knots(self.process.today, maturity, 30 * plan.bound / step_factor**2)

    def outlook(self, plan: Plan, points: Array | int, waves: Waves, shortest: Array) -> Outlook:
        """The count of steps rises with the size of the early-exercise premium, and with the Péclet number."""
        process, outline, peclet = frozen(self.process), self.outline, waves.peclet
        switching, root = process.states > 1, jnp.sqrt(process.carry.most(process.today, waves.time))
        steps = jnp.nan_to_num(1.2 + 2 * root + peclet * (0.3 + root) + switching * 3 * root**4)

        # A drift can squeeze the layer next to the boundary into a few cells. The read-off's estimate knows no dates.
        coarseness = 1.0 * (process.smooth & (waves.turn[:, -1] > waves.decay[:, -1] / 4).any())
        if self.market.dividends or outline.dated or outline.events[outline.continuous[0]].reads:
            coarseness = jnp.maximum(coarseness, self._kinks_last(waves, shortest) if process.smooth else 1.0)
        # Levels that all smear a drifting kink agree better than they should.
        safety_factor = tuning.TIME_SAFETY * jnp.clip((peclet / 5) ** 3, 1, 8)
        return Outlook(coarseness, steps, (peclet > 5) | (switching & (steps > 3.5)), safety_factor)


class BarrierPlanner(Planner):
    def imposed(self) -> list[AnyEvent]:
        return [event for event in self.outline.continuous if isinstance(event, Touch)]

    def plan(self) -> Plan:
        if len(self.outline.continuous) > 1:
            return Plan((4096, 16384, 65536), (1, 1.5, 2), _TOWARDS_TODAY, 4, 8)
        return Plan((2048, 8192, 32768), (1, 2, 3, 4), (), 4, 16)

    def outlook(self, plan: Plan, points: Array | int, waves: Waves, shortest: Array) -> Outlook:
        # With no diffusion, paths that barely jump carry the payoff's kink along the drift, however slow that is.
        peclet = jnp.nan_to_num(waves.peclet)
        steps = 3 + peclet**2 / 2.5 if self.process.smooth else 4 + 4 * jnp.minimum(peclet, 3)
        # Where a diffusion smooths each cell the error is of order h^2, which is a third of the change.
        regular = self.process.smooth & (waves.top_decay > 2000) & (len(self.outline.continuous) == 1)
        return Outlook(jnp.where(regular, 0.5, 1.0), steps / (len(plan.grading) + 1), steps > 4)


def _graded(*lengths: int) -> tuple[float, ...]:
    """The cuts between spans of these lengths. As powers of 2, they let one run of squarings make every step."""
    return tuple(np.cumsum(lengths[:-1]) / sum(lengths))


def _variance_coarseness(waves: Waves, usual: ArrayLike) -> Array:
    """With a correlation near -1 or 1, short waves last, and errors fall slowly."""
    return jnp.where(waves.top_decay > 15, usual, _SLOW_SAFETY)


class VarianceDatesPlanner(Planner):
    """On a grid in the variance every node in the spot costs a matrix, so the lattices are smaller."""

    def plan(self) -> Plan:
        return Plan((1024, 4096, 16384))

    def outlook(self, plan: Plan, points: Array | int, waves: Waves, shortest: Array) -> Outlook:
        """Nothing smooths a kink while the variance is near 0, and only a second solve shows the variance's error."""
        return Outlook(_SLOW_SAFETY)


class VarianceSteppedPlanner(Planner):
    def plan(self) -> Plan:
        if not self.only_kinks:
            return Plan((1024, 4096), (0.5, 1, 1.5, 2), _graded(1, 4, 16), 2, 4)
        plan = Plan((256, 1024, 2048, 4096), (1, 1.5, 2), _graded(1, 4, 16, 32), 1, 2)
        # On the first size, an error shows reliably only for a right to a payoff, beside its control variate.
        simple = self.outline.layout.size == 1 and self.outline.contract.control_variate() is not None
        return dataclasses.replace(plan, slope_level=1) if simple else plan.at(1)

    def rate_knots(self, plan: Plan, maturity: Array, step_factor: ArrayLike) -> Array:
        """Only sharp ones, such as a dividend's spike in the yield. Each step takes its own integral of the rates."""
        return self.process.carry.sharp_knots(self.process.today, maturity, 15 * plan.bound / step_factor**2)

    def outlook(self, plan: Plan, points: Array | int, waves: Waves, shortest: Array) -> Outlook:
        """Next to a boundary the error is no series in the step, so the coarser solve takes fewer steps too."""
        usual = jnp.where((points >= 1024) & self.only_kinks, _VARIANCE_SAFETY / 2, _VARIANCE_SAFETY)
        coarseness = jnp.where(points < 512, _FIRST_SIZE_SAFETY, _variance_coarseness(waves, usual))
        safety_factor = jnp.where(points < 512, _FIRST_SIZE_SAFETY, _VARIANCE_SAFETY)
        return Outlook(coarseness, 1.0 + ((points >= 1024) & (points < 4096)), True, safety_factor)


class VarianceBarrierPlanner(BarrierPlanner):
    def plan(self) -> Plan:
        if len(self.outline.continuous) > 1:
            return Plan((1024, 4096), (1, 1.5, 2), (0.04, 0.25), 4, 6)
        return Plan((1024, 4096, 16384), (1, 2, 3), (), 6, 12)

    def outlook(self, plan: Plan, points: Array | int, waves: Waves, shortest: Array) -> Outlook:
        return Outlook(_variance_coarseness(waves, 1.0))


class MappedDatesPlanner(Planner):
    """A map can be steep anywhere, and only a coarser solve shows whether the nodes follow it."""

    def plan(self) -> Plan:
        return Plan({1: (1024, 4096, 16384, 65536), 2: (256, 512, 1024), 3: (96, 144)}[self.process.assets])

    def outlook(self, plan: Plan, points: Array | int, waves: Waves, shortest: Array) -> Outlook:
        return Outlook(1.0 if self.process.assets == 1 else 0.25)


class MappedSteppedPlanner(SteppedPlanner):
    def plan(self) -> Plan:
        if self.process.assets > 1:
            return super().plan()
        if self.only_kinks:
            return Plan((512, 2048, 8192), (1, 1.5, 2), _graded(1, 4, 16, 32), 2, 4)
        return Plan((1024, 4096, 16384), (0.5, 1, 1.5, 2), _graded(1, 4, 16), 2, 4)

    def outlook(self, plan: Plan, points: Array | int, waves: Waves, shortest: Array) -> Outlook:
        return Outlook(1.0 if self.process.assets == 1 else 0.25)
