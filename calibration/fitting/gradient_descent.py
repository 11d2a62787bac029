"""A descent by any optax optimiser that needs only the loss and its gradient."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from ..quotes.black import Floats
from .descent import Descent, DescentState, Lowest, descend
from .local import FitLoss, Local, Numbers

_BETWEEN_TESTS = 20, 250  # the fewest and the most steps


def _step(objective: FitLoss, optimizer: Any, free: Array, state: Any, unit: Array) -> tuple[Array, Array, Any]:
    """The loss at these free numbers, the next ones, and the next state. The optimiser sees the loss over `unit`."""

    def loss(free: Array) -> Array:
        return objective.value(objective.space.at_angle(free), jnp.asarray(objective.targets.vol)) / unit

    value, grad = jax.value_and_grad(loss)(free)
    update, state = optimizer.update(grad, state, free, value=value, grad=grad, value_fn=loss)
    return value * unit, free + update, state


class _FreeSteps:
    """One program gives the loss, its gradient in reverse mode and the update. So a call is a whole step."""

    patience = 500

    def __init__(self, objective: FitLoss, optimizer: Any, free: Floats) -> None:
        extended = optax.with_extra_args_support(optimizer)
        try:
            start, search = extended.init(jnp.asarray(free)), functools.partial(extended.update, value_fn=jnp.sum)
            jax.eval_shape(search, free, start, free, value=free.sum(), grad=free)
        except (TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                "This optimizer needs more than the loss and its gradient, or parameters of a kind of its own, as "
                "lookahead, sam, sophia and inject_hyperparams(lbfgs) do. Choose another, such as optax.lbfgs(), or "
                "run it in your own loop on calibration.objective."
            ) from error
        # A weakly typed start would compile the step a second time.
        self.initial = self._state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), start)
        self._program = objective.programs.setdefault(optimizer, jax.jit(functools.partial(_step, objective, extended)))
        self._unit = np.maximum(self._program(free, self._state, np.ones(()))[0], 1e-300)  # the loss starts at 1

    def __call__(self, free: Floats) -> Local:
        value, self._next, self._state = self._program(free, self._state, np.asarray(self._unit))
        return Local(free, float(value), None, None)

    def step(self, at: Local, state: Any) -> tuple[Numbers, Any]:
        return np.asarray(self._next), self._state

    def remaining(self, at: Local, state: Any) -> float:
        return np.inf


class GradientDescent(Descent):
    """It moves free numbers, since such an optimiser knows no bounds.

    The test of convergence needs the curvature, which costs about a gradient for each parameter. So it comes only now
    and then.
    """

    def __init__(self, objective: FitLoss, point: Floats, optimizer: Any) -> None:
        free = objective.space.angle(point, margin=1e-6)  # a start on a bound would have no gradient to leave it by
        self.objective, self._steps = objective, _FreeSteps(objective, optimizer, free)
        self._state = descend(self._steps, self._steps, DescentState.before(free, self._steps), 0, 0.0)

    @property
    def best(self) -> Lowest:
        return Lowest(self.objective.space.at_angle(self._state.best.point), self._state.best.value)

    def converged(self, tolerance: float) -> bool:
        return self.remaining <= tolerance

    def run(self, until: int, tolerance: float) -> Descent:
        stride = int(np.clip(2 * len(self._state.trial), *_BETWEEN_TESTS))
        while np.isfinite(self.best.value) and self.steps < until and not self.converged(tolerance):
            state = self._state._replace(remaining=np.inf)
            self._state = descend(self._steps, self._steps, state, min(until, self.steps + stride), 0.0)
            self._state = self._state._replace(remaining=Descent(self.objective, self.best.point).remaining)
            if self._state.failures >= _FreeSteps.patience:
                break
        return self
