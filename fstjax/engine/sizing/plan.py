"""How finely a solve may be done. It depends on the kinds of the inputs, and on none of their numbers."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._jax.control import varied

_STAGED_SIZES = 3  # in one program under `jit`. Each is compiled, whether or not the numbers need it.
_MOST_STEPS = 3000
_FEWEST_VARIANCES = 16  # with fewer, a coarser solve often agrees with a wrong price
MOST_VARIANCES = 40
_MOST_POINTS_FOR_GREEKS = 32768
ZOOM, _MOST_ZOOMED_CELLS = 32, 16384


@dataclasses.dataclass(frozen=True)
class Plan:
    sizes: tuple[int, ...]
    """The nodes on each axis. A solve starts with the first, and moves on if its error calls for it."""
    orders: tuple[float, ...] = ()
    """The powers of the time step that extrapolation removes. There is one more level than this."""
    grading: tuple[float, ...] = ()
    """Extra cuts, as shares of the time to maturity."""
    steps: int = 1
    """The fewest steps between two of those cuts, on the coarsest level."""
    most_steps: int = 1
    """The most, on the first size. If that is no more than `steps`, the model has no say in them."""
    step_scale: float = 1
    """What the steps that a model calls for are multiplied by."""
    greeks_step_scale: float = 1
    """How many times the steps of a price the Greeks take."""
    bound: float = 0
    """The promised error, as a share of the contract's scale."""
    slope_level: int = 0
    """The first of the sizes whose derivatives are as good as its prices. Autodiff uses no smaller one."""
    gamma_doublings: int = 1
    """How many times second derivatives double the nodes of a price."""
    sliding: bool = False
    """See `Grid.sliding`."""
    plain: bool = False
    """The paper's scheme."""
    variances: int | None = 0
    """The nodes in a variance. 0 if there is no such grid, and None if they grow with the lattice."""
    zooms: bool = False
    """Whether one more refinement level follows the last size, outside `jit`. See `zoom`."""

    @property
    def points(self) -> int:
        return self.sizes[0]

    def nodes(self, points: int | None = None) -> int:
        """In the variance, beside a lattice of so many `points`. Their error falls fast, so they grow slowly."""
        if self.variances is not None:
            return self.variances
        return min(max(2 * round(3 * math.log2(points or self.points)) - 32, _FEWEST_VARIANCES), MOST_VARIANCES)

    @property
    def zoomed_cells(self) -> int:
        """Those of the last size that `zoom` cuts up. They must hold most paths, but a barrier's steps are many."""
        return min(self.sizes[-1] // (16 if self.orders else 4) // 2 * 2, _MOST_ZOOMED_CELLS)

    @property
    def ratios(self) -> np.ndarray:
        """Each level's steps, for one of the coarsest."""
        return 2 ** np.arange(len(self.orders) + 1)

    @property
    def adapts(self) -> bool:
        return self.most_steps > self.steps

    def at(self, level: int) -> "Plan":
        """At this refinement `level`, or its last. Each allows four times the steps of the one before, to a limit."""
        level = min(level, len(self.sizes) - 1)
        limit = _MOST_STEPS // (self.ratios.sum() * (len(self.grading) + 1)) if self.adapts else 0
        most = max(min(self.most_steps * 4**level, int(limit)), self.most_steps)
        return dataclasses.replace(self, sizes=self.sizes[level:], most_steps=most, slope_level=0)

    def finer(self, sizes: tuple[int, ...], factor: float) -> "Plan":
        """On these sizes, with `factor` times the steps."""
        if not self.orders:
            return dataclasses.replace(self, sizes=sizes)
        steps = math.ceil(self.steps * factor)
        most = math.ceil(self.most_steps * max(factor, 1)) if self.adapts else steps
        return dataclasses.replace(self, sizes=sizes, steps=steps, most_steps=most, step_scale=self.step_scale * factor)

    def for_greeks(self, order: int) -> "Plan":
        """For derivatives up to this `order`, which need more nodes and steps than prices do."""
        most, doublings = max(self.points, _MOST_POINTS_FOR_GREEKS), self.gamma_doublings if order > 1 else 1
        sizes = {min(2 ** int(math.log2(size) + doublings), most) for size in self.sizes}
        return dataclasses.replace(self.finer(tuple(sorted(sizes)), self.greeks_step_scale), slope_level=0)


class Candidates:
    """The plans that one program holds, a size in each, of which the refinement `level` picks one.

    A level that is a Python integer holds its own size alone. Under `jit` it is an array.
    """

    def __init__(self, plan: Plan, level: Array | int) -> None:
        sizes = len(plan.sizes)
        self.reachable = sizes + plan.zooms if isinstance(level, int) else min(sizes, _STAGED_SIZES)
        self.zoomed = isinstance(level, int) and plan.zooms and level >= sizes
        self.slope_level = min(plan.slope_level, len(plan.sizes) - 1)
        self.levels = [level] if isinstance(level, int) else list(range(self.reachable))
        self.plans, self._level = [plan.at(each) for each in self.levels], level

    def number(self, of: Callable[[Plan], int]) -> Array | int:
        """A number `of` the plan that is picked."""
        numbers = [of(plan) for plan in self.plans]
        return numbers[0] if len(set(numbers)) == 1 else jnp.asarray(numbers).at[self._level].get(mode="clip")

    def run(self, work: Callable[[int], Any]) -> Any:
        """`work` on the index of the plan that is picked. Its results have the same shapes for all."""
        first, *others = (lambda k=k: varied(work(k)) for k in range(len(self.plans)))
        # With no checkpoint, reverse mode would fill the memory of the large sizes even where the first one ran.
        return jax.lax.switch(self._level, [first, *map(jax.checkpoint, others)]) if others else first()


def extrapolation(orders: tuple[float, ...]) -> np.ndarray:
    """Richardson's weights for levels whose steps halve, coarsest first."""
    lengths = 0.5 ** np.arange(len(orders) + 1)
    return np.linalg.solve([lengths**order for order in (0, *orders)], np.eye(len(lengths))[0])
