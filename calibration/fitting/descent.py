"""The one loop that takes an optax optimiser's steps, and the test of convergence that all optimisers share.

`descend` runs on the host for `calibrate`, and JAX traces it for `Objective.fit`.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from fstjax._jax.arrays import choose, namespace, repeat
from fstjax._jax.threads import one_blas_thread

from ..quotes.black import Floats
from .marquardt import Numbers, levenberg_marquardt, promised
from .objective import Local, SurfaceLoss
from .parameters.space import Box

STALLED_TOLERANCE = 1e-5
"""Where no step helps any more, what is left is the pricer's rounding or a kink, and this looser test applies."""


class DescentState(NamedTuple):
    """What one step hands to the next.

    Attributes:
        best: The lowest loss so far.
        latest: The loss at the last trial.
        optimizer: The optimiser's own state.
        remaining: The share of the `best` loss that a step still promises to remove.
        steps: The count of trials.
        failures: How many of the last trials in a row were no lower than the `best`.
    """

    best: Local
    latest: Local
    optimizer: Any
    remaining: Numbers
    steps: Numbers = 0
    failures: Numbers = 0


def descend(
    loss: Callable[[Numbers], Local],
    remaining: Callable[[Local], Numbers],
    stepper: "InBox | _Unbounded",
    state: DescentState,
    until: int,
    tolerance: float,
) -> DescentState:
    """Step until what is `remaining` is within the `tolerance`, no step helps, or `until` steps are taken in all."""
    xp = namespace(state.best)

    def going(state: DescentState) -> Numbers:
        return (state.remaining > tolerance) & (state.steps < until) & (state.failures < stepper.patience)

    def step(state: DescentState) -> DescentState:
        point, optimizer = stepper.step(state.latest, state.optimizer)
        trial = loss(point)
        lower = trial.value < state.best.value
        state = state._replace(latest=trial, optimizer=optimizer, steps=state.steps + 1, failures=state.failures + 1)
        if xp is np and not lower:
            return state
        return choose(xp, lower, state._replace(best=trial, remaining=remaining(trial), failures=0), state)

    return repeat(xp, going, step, state)


class Descent:
    """A descent on the host. It can be resumed, so the search gives more steps only to the starts that deserve them."""

    def __init__(self, objective: SurfaceLoss, point: Floats, optimizer: Any = None, near: bool = False) -> None:
        """`near` says that the point is close to a minimum, so the first step can be a bold one."""
        self.objective, first = objective, objective(point)
        self._stepper: InBox | _Unbounded = (
            InBox(objective.space, point, 0.01 if near else 1.0)
            if optimizer is None
            else _Unbounded(optimizer, objective, point)
        )
        self._state = DescentState(first, first, self._stepper.initial, self._remaining(first))

    @property
    def best(self) -> Local:
        return self._state.best

    @property
    def steps(self) -> int:
        return self._state.steps

    def converged(self, tolerance: float) -> bool:
        stalled = isinstance(self._stepper, InBox) and self._state.failures >= InBox.patience
        return self._state.remaining <= (max(tolerance, STALLED_TOLERANCE) if stalled else tolerance)

    @one_blas_thread
    def run(self, until: int, tolerance: float) -> "Descent":
        """Go on as `descend` does, unless the model is invalid at the start."""
        if np.isfinite(self.best.value):
            self._state = descend(self.objective, self._remaining, self._stepper, self._state, until, tolerance)
        return self

    @one_blas_thread
    def _remaining(self, local: Local) -> float:
        if not np.isfinite(local.value):
            return np.inf
        if not len(local.point):
            return 0.0
        space, resolution = self.objective.space, self.objective.resolution
        noise = resolution * (resolution + 0.01 * np.sqrt(local.value))
        return max(promised(local, space.lower, space.upper) - noise, 0.0) / max(local.value, 1e-300)


class InBox:
    """The default optimiser, which knows the bounds. `initial` is its state at `point`."""

    patience = 8

    def __init__(self, box: Box, point: Numbers, damping: float = 1.0) -> None:
        self._box, self._optimizer = box, levenberg_marquardt(box.lower, box.upper, damping)
        self.initial = self._optimizer.init(point)

    def step(self, at: Local, state: Any) -> tuple[Numbers, Any]:
        """The next point to try, and the next state. Until a finite loss has been seen, it stays where it is."""
        update, after = self._optimizer.update(at.grad, state, at.point, value=at.value, curvature=at.curvature)
        xp = namespace(at)
        moved = xp.clip(at.point + update, self._box.lower, self._box.upper)
        return choose(xp, xp.isfinite(after.best.value), (moved, after), (at.point, state))


class _Unbounded:
    """Any other optimiser. It moves an angle whose sine spans the box, and sees the loss as 1 at the start."""

    patience = 500

    def __init__(self, optimizer: Any, objective: SurfaceLoss, point: Floats) -> None:
        space = objective.space
        self._optimizer, self._objective = optax.with_extra_args_support(optimizer), objective
        self._half = (space.upper - space.lower) / 2
        # A start exactly on a bound would have no gradient to leave it by.
        angle = jnp.asarray(space.angle(point, margin=1e-6))
        self._unit = max(objective(point).value, 1e-300)

        self._value_fn: Any = jax.custom_jvp(lambda angle: self._evaluate(angle)[0])

        @self._value_fn.defjvp
        def _(primals: Any, tangents: Any) -> Any:
            value, grad = self._evaluate(*primals)
            return value, grad @ tangents[0]

        try:
            self.initial = angle, self._optimizer.init(angle)
            self._update = self._search if self._has_line_search(*self.initial) else jax.jit(self._optimizer.update)
        except (TypeError, ValueError, AttributeError) as error:
            raise ValueError(
                "This optimizer needs more than the loss and its gradient, or parameters of a kind of its own, as "
                "lookahead, sam, sophia and inject_hyperparams(lbfgs) do. Choose another, such as optax.lbfgs(), or "
                "run it in your own loop on calibration.objective."
            ) from error

    def _has_line_search(self, angle: jax.Array, state: Any) -> bool:
        tried = []

        def value_fn(angle: jax.Array) -> jax.Array:
            tried.append(True)
            return angle.sum()

        update = functools.partial(self._optimizer.update, value_fn=value_fn)
        jax.eval_shape(update, angle, state, angle, value=angle.sum(), grad=angle)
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

    def step(self, _: Local, state: tuple[Any, Any]) -> tuple[Floats, tuple[Any, Any]]:
        angle, own = state
        value, grad = self._evaluate(angle)
        update, own = self._update(grad, own, angle, value=value, grad=grad)
        angle = optax.apply_updates(angle, update)
        return self._point(angle) if jnp.isfinite(angle).all() else np.full(len(grad), np.nan), (angle, own)
