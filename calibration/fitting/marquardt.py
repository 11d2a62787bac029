"""Levenberg-Marquardt in a box, as an optax transformation.

It needs one evaluation a step: the state keeps the best point so far, and after a step that failed, the next update
leads from there. A model leaves real quotes with large errors, which slow Gauss-Newton steps to a linear rate, so the
curvature that they miss is learnt from the gradients (Dennis, Gay and Welsch, 1981) and used when it predicts better.
JAX can trace it. Given NumPy arrays it stays in NumPy: compiling algebra on a dozen rows would cost more than a fit.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from fstjax._jax.arrays import choose, namespace, repeat

from .local import Local, Numbers

_LONGEST_STEP = 1.5


class MarquardtState(NamedTuple):
    """`damping` is relative to the loss, and `missed` is the estimate of the Hessian less the curvature."""

    best: Local
    damping: Numbers
    growth: Numbers
    missed: Numbers
    augmented: Numbers


def box_step(grad: Numbers, hessian: Numbers, lower: Numbers, upper: Numbers) -> Numbers:
    """Minimise a convex quadratic between bounds that hold zero, by the active-set method."""
    xp, size = namespace(grad, hessian, lower), len(grad)
    places = np.arange(size)

    def improve(state: tuple[Numbers, ...]) -> tuple[Numbers, ...]:
        step, held, left = state
        matrix = xp.where(held | held[:, None], np.eye(size), hessian)
        move = -xp.linalg.solve(matrix, (grad + hessian @ step) * ~held)
        wall, moves = xp.where(move > 0, upper, lower), xp.abs(move) > 1e-200
        reach = xp.where(moves, (wall - step) / xp.where(moves, move, 1.0), np.inf)
        hit = places == xp.argmin(reach)
        stopped = xp.where(hit, wall, xp.clip(step + xp.minimum(reach.min(), 1) * move, lower, upper))
        step = step + move
        inward = xp.where(step >= upper, 1, -1) * (grad + hessian @ step) * held
        freed = step, held & (places != xp.argmax(inward)), (left - 1) * (inward.max() > 0)
        return choose(xp, reach.min() < 1, (stopped, held | hit, left - 1), freed)

    held = ((lower >= 0) & (grad > 0)) | ((upper <= 0) & (grad < 0))
    return repeat(xp, lambda state: state[2] > 0, improve, (xp.zeros_like(grad), held, xp.asarray(4 * size, int)))[0]


def gain(grad: Numbers, hessian: Numbers, step: Numbers) -> Numbers:
    """The fall in the loss that a quadratic model predicts."""
    return -step @ (grad + hessian @ step / 2)


def damped(hessian: Numbers, damping: Numbers) -> Numbers:
    """The Hessian made positive definite, however flat or concave the loss is, with `damping` on its diagonal."""
    values, vectors = namespace(hessian).linalg.eigh(hessian)
    return (vectors * (abs(values) + damping + 1e-14 * abs(values).max() + 1e-200)) @ vectors.T


def promised(local: Local, lower: Numbers, upper: Numbers) -> Numbers:
    """What a Gauss-Newton step within the bounds would still remove from the loss.

    The step is damped a little, so that a direction along which the loss is flat to five digits counts as settled.
    """
    hessian = damped(local.curvature, 0.01 * local.value)
    return gain(local.grad, hessian, box_step(local.grad, hessian, lower - local.point, upper - local.point))


def _learn(xp: Any, missed: Numbers, old: Local, new: Local) -> Numbers:
    step, change = new.point - old.point, new.grad - old.grad
    wanted, bend = change - (old.curvature + new.curvature) @ step / 2, step @ change
    sized = missed * xp.minimum(1.0, abs(step @ wanted) / xp.maximum(abs(step @ missed @ step), 1e-300))
    gap, direction = wanted - sized @ step, change / xp.where(bend > 0, bend, 1.0)
    learnt = sized + xp.outer(gap, direction) + xp.outer(direction, gap) - (gap @ step) * xp.outer(direction, direction)
    return choose(xp, bend > 0, learnt, missed)


def _judge(xp: Any, state: MarquardtState, trial: Local) -> MarquardtState:
    best = state.best
    step, fall = trial.point - best.point, best.value - trial.value
    plain, richer = (gain(best.grad, best.curvature + extra, step) for extra in (0, state.missed))
    augmented = (abs(fall - richer) < abs(fall - plain)) & (abs(fall) < 0.02 * best.value)
    raised = xp.minimum(xp.maximum(state.damping, 1e-4) * state.growth, 1e30)
    failed = MarquardtState(best, raised, xp.minimum(2 * state.growth, 64), state.missed, augmented)
    quality = xp.minimum(fall / xp.maximum(xp.where(state.augmented, richer, plain), 1e-100), 1.0)
    lowered = state.damping * xp.maximum(0.2, 1 - (2 * quality - 1) ** 3)
    passed = MarquardtState(trial, lowered, xp.asarray(4.0, float), _learn(xp, state.missed, best, trial), augmented)
    return choose(xp, xp.isinf(best.value), state._replace(best=trial), choose(xp, fall > 0, passed, failed))


def _flat(xp: Any, tree: Any) -> Numbers:
    return xp.concatenate([xp.zeros(0), *(xp.ravel(leaf) for leaf in jax.tree.leaves(tree))])


def _shaped(flat: Numbers, like: Any) -> Any:
    """The inverse of `_flat`, with the types of `like`."""
    leaves, structure = jax.tree.flatten(like)
    ends = np.cumsum([0, *map(np.size, leaves)])
    parts = (flat[ends[k] : ends[k + 1]].reshape(np.shape(leaf)) for k, leaf in enumerate(leaves))
    typed = (part.astype(getattr(leaf, "dtype", float)) for part, leaf in zip(parts, leaves, strict=True))
    return jax.tree.unflatten(structure, typed)


def _flat_bound(xp: Any, bound: Any, params: Any) -> Numbers:
    """From one number, a vector, or a tree like the parameters."""
    if len({jax.tree.structure(bound), jax.tree.structure(params)}) > 1:
        return xp.asarray(bound, float)
    return _flat(xp, jax.tree.map(lambda own, leaf: xp.broadcast_to(own, np.shape(leaf)), bound, params))


def _flat_curvature(xp: Any, curvature: Any, params: Any) -> Numbers:
    """From one matrix, or from a tree of trees as `jax.hessian` gives."""
    sizes, blocks = [np.size(leaf) for leaf in jax.tree.leaves(params)], jax.tree.leaves(curvature)
    if sum(map(np.size, blocks)) != sum(sizes) ** 2 or len(blocks) not in (1, len(sizes) ** 2):
        raise ValueError(
            f"curvature must be a {sum(sizes)} by {sum(sizes)} matrix over the flattened parameters, or a tree of "
            "trees as jax.hessian gives."
        )
    if len(blocks) == 1:
        return xp.asarray(blocks[0], float).reshape(sum(sizes), sum(sizes))
    remaining = iter(blocks)
    return xp.block([[xp.asarray(next(remaining), float).reshape(rows, own) for own in sizes] for rows in sizes])


def levenberg_marquardt(
    lower: Numbers = -np.inf, upper: Numbers = np.inf, damping: float = 1.0
) -> optax.GradientTransformationExtraArgs:
    """The calibrator's default step, as an optax transformation of parameters between bounds.

    Its `update` takes the gradient, the state and the parameters, then the loss as `value=` and the Gauss-Newton matrix
    as `curvature=`. The parameters may be any pytree. The matrix is over them as `ravel_pytree` orders them, or is a
    tree of trees as `jax.hessian` gives. An update may be a trial that fails; the best point so far is
    `state.best.point`.

    Args:
        lower, upper: The bounds. Each is one number, one for each parameter, or a pytree like the parameters.
        damping: What the first step adds to the curvature's diagonal, as a multiple of the loss. Less is bolder.
    """

    def init(params: Any) -> MarquardtState:
        xp = namespace(params)
        flat, (value, start, growth) = _flat(xp, params), xp.array([np.inf, damping, 4.0])
        square = xp.zeros((len(flat), len(flat)))
        best = Local(_shaped(flat, params), value, xp.zeros_like(flat), square)
        return MarquardtState(best, start, growth, square, xp.asarray(False))

    def update(
        updates: Any, state: MarquardtState, params: Any = None, *, value: Numbers, curvature: Any, **_: Any
    ) -> tuple[Any, MarquardtState]:
        if params is None:
            raise ValueError("levenberg_marquardt needs the parameters: call update(gradient, state, params, ...).")
        xp = namespace(updates, state, params, value, curvature)
        point = _flat(xp, params)
        trial = Local(point, xp.asarray(value, float), _flat(xp, updates), _flat_curvature(xp, curvature, params))
        with np.errstate(all="ignore"):
            state = _judge(xp, state._replace(best=state.best._replace(point=_flat(xp, state.best.point))), trial)
        best, (least, most) = state.best, (_flat_bound(xp, bound, params) for bound in (lower, upper))
        hessian = damped(best.curvature + state.augmented * state.missed, state.damping * best.value)
        room = xp.maximum(least - best.point, -_LONGEST_STEP), xp.minimum(most - best.point, _LONGEST_STEP)
        step = best.point + box_step(best.grad, hessian, *room) - point
        return _shaped(step, params), state._replace(best=best._replace(point=_shaped(best.point, params)))

    return optax.GradientTransformationExtraArgs(init, update)
