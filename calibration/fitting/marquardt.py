"""Levenberg-Marquardt in a box, as an optax transformation.

It needs one evaluation a step: the state keeps the best point so far, and after a step that failed, the next update
leads from there. A model leaves real quotes with large errors, which slow Gauss-Newton steps to a linear rate, so the
curvature that they miss is learnt from the gradients (Dennis, Gay and Welsch, 1981) and used when it predicts better.
The algebra is NumPy's: the matrices have a dozen rows, and compiling it would cost more than the whole fit.
"""

from typing import Any, NamedTuple

import numpy as np
import optax

from ..quotes.black import Floats
from .objective import Local

_LONGEST_STEP = 1.5


class State(NamedTuple):
    """`damping` is relative to the loss, and `missed` is the estimate of the Hessian less the curvature."""

    best: Local | None
    damping: float
    growth: float
    missed: Floats
    augmented: bool


def box_step(grad: Floats, hessian: Floats, lower: Floats, upper: Floats) -> Floats:
    """Minimise a convex quadratic between bounds that hold zero, by the active-set method."""
    step = np.zeros_like(grad)
    held = ((lower >= 0) & (grad > 0)) | ((upper <= 0) & (grad < 0))
    for _ in range(4 * len(grad)):
        move = np.zeros_like(grad)
        move[~held] = -np.linalg.solve(hessian[~held][:, ~held], (grad + hessian @ step)[~held])
        wall = np.where(move > 0, upper, lower)
        reach = np.divide(wall - step, move, out=np.full_like(move, np.inf), where=np.abs(move) > 1e-200)
        k = np.argmin(reach)
        if reach[k] < 1:
            step = np.clip(step + reach[k] * move, lower, upper)
            step[k], held[k] = wall[k], True
            continue
        step += move
        inward = np.where(step >= upper, 1, -1) * (grad + hessian @ step) * held
        if inward.max() <= 0:
            break
        held[np.argmax(inward)] = False
    return step


def gain(grad: Floats, hessian: Floats, step: Floats) -> float:
    """The fall in the loss that a quadratic model predicts."""
    return float(-step @ (grad + hessian @ step / 2))


def damped(hessian: Floats, damping: float) -> Floats:
    """Positive definite, however flat or concave the loss is."""
    values, vectors = np.linalg.eigh(hessian)
    return (vectors * (np.abs(values) + damping + 1e-14 * np.abs(values).max() + 1e-200)) @ vectors.T


def _learn(missed: Floats, old: Local, new: Local) -> Floats:
    step, change = new.point - old.point, new.grad - old.grad
    if (bend := step @ change) <= 0:
        return missed
    wanted = change - (old.curvature + new.curvature) @ step / 2
    missed = missed * min(1.0, abs(float(step @ wanted)) / max(abs(float(step @ missed @ step)), 1e-300))
    gap, direction = wanted - missed @ step, change / bend
    return missed + np.outer(gap, direction) + np.outer(direction, gap) - (gap @ step) * np.outer(direction, direction)


def _judge(state: State, trial: Local) -> State:
    if (best := state.best) is None:
        return state._replace(best=trial)
    step, fall = trial.point - best.point, best.value - trial.value
    plain, richer = (gain(best.grad, best.curvature + extra, step) for extra in (0, state.missed))
    augmented = abs(fall - richer) < abs(fall - plain) and abs(fall) < 0.02 * best.value
    if not fall > 0:
        damping = min(max(state.damping, 1e-4) * state.growth, 1e30)
        return state._replace(damping=damping, growth=min(2 * state.growth, 64), augmented=augmented)
    quality = min(fall / max(richer if state.augmented else plain, 1e-100), 1.0)
    damping = state.damping * max(0.2, 1 - (2 * quality - 1) ** 3)
    return State(trial, damping, 4.0, _learn(state.missed, best, trial), augmented)


def marquardt(lower: Floats, upper: Floats, damping: float = 1.0) -> optax.GradientTransformationExtraArgs:
    """Its `update` takes the loss as `value=` and the Gauss-Newton matrix as `curvature=`."""

    def init(point: Floats) -> State:
        return State(None, damping, 4.0, np.zeros((len(point), len(point))), False)

    def update(
        gradient: Floats, state: State, point: Floats, *, value: float, curvature: Floats, **_: Any
    ) -> tuple[Floats, State]:
        state = _judge(state, Local(point, value, gradient, curvature))
        best = state.best
        assert best is not None
        hessian = damped(best.curvature + state.augmented * state.missed, state.damping * best.value)
        room = np.maximum(lower - best.point, -_LONGEST_STEP), np.minimum(upper - best.point, _LONGEST_STEP)
        return best.point + box_step(best.grad, hessian, *room) - point, state

    return optax.GradientTransformationExtraArgs(init, update)
