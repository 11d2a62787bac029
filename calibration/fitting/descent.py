"""The one loop that takes an optax optimiser's steps.

`descend` runs on the host for `calibrate`, and JAX traces it for `Objective.fit`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fstjax._jax.arrays import choose, namespace, repeat
from fstjax._jax.threads import one_blas_thread

from ..quotes.black import Floats
from .local import FitLoss, Local, Numbers, Stepper

STALLED_TOLERANCE = 1e-5
"""Where no step helps any more, what is left is the pricer's rounding or a kink, and this looser test applies."""


class Lowest(NamedTuple):
    point: Numbers
    value: Numbers


class DescentState(NamedTuple):
    """What one step hands to the next.

    Attributes:
        best: The lowest loss so far.
        trial: The next point to try.
        optimizer: The optimiser's own state.
        remaining: The share of the `best` loss that a step still promises to remove.
        steps: The count of trials after the start.
        failures: How many of the last trials in a row were no lower than the `best`.
    """

    best: Lowest
    trial: Numbers
    optimizer: Any
    remaining: Numbers = np.inf
    steps: Numbers = -1
    failures: Numbers = 0

    @classmethod
    def before(cls, point: Numbers, stepper: Stepper) -> "DescentState":
        """The start is the first trial, so a traced loop holds the loss only once."""
        return cls(Lowest(point, np.inf), point, stepper.initial)


def descend(
    loss: Callable[[Numbers], Local], stepper: Stepper, state: DescentState, until: int, tolerance: float
) -> DescentState:
    """Step until what is `remaining` is within the `tolerance`, no step helps, or `until` steps are taken in all."""
    xp = namespace(state.trial)

    def going(state: DescentState) -> Numbers:
        return (state.remaining > tolerance) & (state.steps < until) & (state.failures < stepper.patience)

    def step(state: DescentState) -> DescentState:
        at = loss(state.trial)
        trial, optimizer = stepper.step(at, state.optimizer)
        lower = at.value < state.best.value
        state = state._replace(trial=trial, optimizer=optimizer, steps=state.steps + 1, failures=state.failures + 1)
        if xp is np and not lower:
            return state
        better = state._replace(best=Lowest(at.point, at.value), remaining=stepper.remaining(at, optimizer), failures=0)
        return choose(xp, lower, better, state)

    return repeat(xp, going, step, state)


class Descent:
    """A descent on the host, by the loss's own optimiser. It can be resumed, so only good starts get many steps."""

    @one_blas_thread
    def __init__(self, objective: FitLoss, point: Floats, near: bool = False) -> None:
        self.objective, self._stepper = objective, objective.stepper(point, near)
        self._state = descend(objective, self._stepper, DescentState.before(point, self._stepper), 0, 0.0)

    @property
    def best(self) -> Lowest:
        return self._state.best

    @property
    def steps(self) -> int:
        return self._state.steps

    @property
    def remaining(self) -> float:
        return float(self._state.remaining)

    def converged(self, tolerance: float) -> bool:
        stalled = self._state.failures >= self._stepper.patience
        return self.remaining <= (max(tolerance, STALLED_TOLERANCE) if stalled else tolerance)

    @one_blas_thread
    def run(self, until: int, tolerance: float) -> "Descent":
        """Go on as `descend` does, unless the model is invalid at the start."""
        if np.isfinite(self.best.value):
            self._state = descend(self.objective, self._stepper, self._state, until, tolerance)
        return self
