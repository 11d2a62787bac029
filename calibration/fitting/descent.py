"""One run of an optax optimiser from one start, and the test of convergence that all optimisers share."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from fstjax._jax.threads import one_blas_thread

from ..quotes.black import Floats
from .marquardt import levenberg_marquardt, promised
from .objective import Local, Objective

_PATIENCE = 8


def remaining(objective: Objective, local: Local) -> float:
    """The share of the loss that a step still promises to remove."""
    if not np.isfinite(local.value):
        return np.inf
    if not len(local.point):
        return 0.0
    noise = objective.resolution * (objective.resolution + 0.01 * np.sqrt(local.value))
    return max(promised(local, objective.space.lower, objective.space.upper) - noise, 0.0) / max(local.value, 1e-300)


class Descent:
    """It can be resumed, so that the search gives more steps only to the starts that deserve them."""

    def __init__(self, objective: Objective, point: Floats, optimizer: Any = None, near: bool = False) -> None:
        """`near` says that the point is close to a minimum, so the first step can be a bold one."""
        self.objective, self.steps, self._failures = objective, 0, 0
        space = objective.space
        self.best = self._latest = objective(point)
        self._stepper: _InBox | _Unbounded = (
            _InBox(levenberg_marquardt(space.lower, space.upper, 0.01 if near else 1.0), objective, point)
            if optimizer is None
            else _Unbounded(optimizer, objective, point)
        )

    def converged(self, tolerance: float) -> bool:
        # Where no step helps any more, what is left is the pricer's rounding or a kink, and a looser test applies.
        stalled = isinstance(self._stepper, _InBox) and self._failures >= _PATIENCE
        return remaining(self.objective, self.best) <= (max(tolerance, 1e-5) if stalled else tolerance)

    @one_blas_thread
    def run(self, until: int, tolerance: float) -> "Descent":
        """Step until converged, stuck, or `until` steps have been taken in all."""
        settled = self.converged(tolerance) or not np.isfinite(self.best.value)
        while not settled and self.steps < until and self._failures < self._stepper.patience:
            self._latest = self.objective(self._stepper.step(self._latest))
            self.steps, self._failures = self.steps + 1, self._failures + 1
            if self._latest.value < self.best.value:
                self.best, self._failures = self._latest, 0
                settled = self.converged(tolerance)
        return self


class _InBox:
    """The default optimiser, which knows the bounds."""

    patience = _PATIENCE

    def __init__(self, optimizer: Any, objective: Objective, point: Floats) -> None:
        self._optimizer, self._state, self._space = optimizer, optimizer.init(point), objective.space

    def step(self, at: Local) -> Floats:
        update, self._state = self._optimizer.update(
            at.grad, self._state, at.point, value=at.value, curvature=at.curvature
        )
        return np.clip(at.point + update, self._space.lower, self._space.upper)


class _Unbounded:
    """Any other optimiser. It moves an angle whose sine spans the box, and sees the loss as 1 at the start."""

    patience = 500

    def __init__(self, optimizer: Any, objective: Objective, point: Floats) -> None:
        space = objective.space
        self._optimizer, self._objective = optax.with_extra_args_support(optimizer), objective
        self._half = (space.upper - space.lower) / 2
        # A start exactly on a bound would have no gradient to leave it by.
        self._angle = jnp.asarray(space.angle(point, margin=1e-6))
        self._unit = max(objective(point).value, 1e-300)

        self._value_fn: Any = jax.custom_jvp(lambda angle: self._evaluate(angle)[0])

        @self._value_fn.defjvp
        def _(primals: Any, tangents: Any) -> Any:
            value, grad = self._evaluate(*primals)
            return value, grad @ tangents[0]

        try:
            self._state = self._optimizer.init(self._angle)
            self._update = self._search if self._has_line_search() else jax.jit(self._optimizer.update)
        except (TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                "This optimizer needs more than the loss and its gradient, or parameters of a kind of its own, as "
                "lookahead, sam, sophia and inject_hyperparams(lbfgs) do. Choose another, such as optax.lbfgs(), or "
                "run it in your own loop on calibration.objective."
            ) from error

    def _has_line_search(self) -> bool:
        tried = []

        def value_fn(angle: jax.Array) -> jax.Array:
            tried.append(True)
            return angle.sum()

        update = functools.partial(self._optimizer.update, value_fn=value_fn)
        jax.eval_shape(update, self._angle, self._state, self._angle, value=self._angle.sum(), grad=self._angle)
        return bool(tried)

    def _search(self, *given: Any, **known: jax.Array) -> Any:
        with jax.disable_jit():  # the search is then a Python loop over the compiled pricer
            return self._optimizer.update(*given, **known, value_fn=self._value_fn)

    def _point(self, angle: Any) -> Floats:
        return self._objective.space.at_angle(np.asarray(angle))

    def _evaluate(self, angle: Any) -> tuple[jax.Array, jax.Array]:
        with jax.disable_jit(False):
            local = self._objective(self._point(angle))
        grad = local.grad * np.cos(np.asarray(angle) / self._half)
        return jnp.asarray(np.float64(local.value / self._unit)), jnp.asarray(grad / self._unit)

    def step(self, _: Local) -> Floats:
        value, grad = self._evaluate(self._angle)
        update, self._state = self._update(grad, self._state, self._angle, value=value, grad=grad)
        self._angle = optax.apply_updates(self._angle, update)
        return self._point(self._angle) if jnp.isfinite(self._angle).all() else np.full(len(grad), np.nan)
