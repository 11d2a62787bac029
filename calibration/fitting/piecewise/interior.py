"""Gauss-Newton steps in positive numbers, as an optax transformation.

The loss holds a log barrier, which is far from quadratic. So each step goes to the minimum of the barrier itself plus a
quadratic model of the rest, which a primal-dual interior-point method finds. A step that fails is halved.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array

from fstjax._jax.arrays import namespace
from fstjax._jax.control import when

from ..local import Numbers
from .chain import ChainCurvature

_MOST_STEPS = 60


class InteriorState(NamedTuple):
    """The best `point` so far and its `value`, the `move` to try from there, and the fall `promised` by all of it."""

    point: Numbers
    value: Numbers
    move: Numbers
    promised: Numbers


def _room(x: Array, move: Array) -> Array:
    return 0.995 / jnp.maximum((-move / x).max(), 0.995)


def _minimum(curvature: ChainCurvature, start: Array, grad: Array, barrier: float, near: Array) -> Array:
    """Of the quadratic with this gradient at `start`, less `barrier` times the sum of log x.

    It follows the central path, from well inside unless the start is `near` the answer.
    """

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, dual, left = state
        target = jnp.maximum(0.15 * (x * dual).mean(), barrier)
        move = curvature.solve(dual / x, (target / x - grad - curvature @ (x - start))[:, None], definite=True)[:, 0]
        dual_move = target / x - dual - dual * move / x
        length = jnp.minimum(_room(x, move), _room(dual, dual_move))
        x, dual = x + length * move, dual + length * dual_move
        going = (target > barrier) | (length < 1) | (jnp.abs(move / x).max() > 1e-3)
        return x, dual, (left - 1) * going

    x = start + 0.01 * ~near
    dual = barrier / x + ~near * (jnp.abs(grad) + 0.01 * jnp.abs(grad).mean())
    return jax.lax.while_loop(lambda state: state[2] > 0, step, (x, dual, jnp.asarray(_MOST_STEPS)))[0]


def _damped(curvature: ChainCurvature, point: Array, progress: Array) -> ChainCurvature:
    """The loss is far from quadratic in the shared numbers, and one that a bold step takes to 0 seldom comes back.

    So doubling one is made to cost as much as the `progress` that the last step promised, which dies away.
    """
    shared = np.arange(len(point)) >= len(point) - curvature.shared
    return dataclasses.replace(curvature, diagonal=curvature.diagonal + shared * 2 * progress / point**2)


def interior_gauss_newton(barrier: float) -> optax.GradientTransformationExtraArgs:
    """For a loss that holds -`barrier` log x for each of a vector of parameters.

    Its `update` takes the loss as `value=`, and as `curvature=` the Gauss-Newton matrix of all but the barrier.
    """

    def init(params: Numbers) -> InteriorState:
        xp = namespace(params)
        return InteriorState(params, xp.array(np.inf, float), xp.zeros_like(params), xp.array(np.inf, float))

    def update(
        updates: Array, state: InteriorState, params: Array, *, value: Array, curvature: ChainCurvature, **_: Any
    ) -> tuple[Array, InteriorState]:
        def from_here() -> InteriorState:
            grad, damped = updates + barrier / params, _damped(curvature, params, jnp.minimum(state.promised, value))
            move = _minimum(damped, params, grad, barrier, state.promised < 1e-3 * value) - params
            promised = barrier * jnp.log1p(move / params).sum() - move @ (grad + curvature @ move / 2)
            return InteriorState(params, value, move, promised)

        state = when(value < state.value, from_here, state._replace(move=state.move / 2))
        return state.point + state.move - params, state

    return optax.GradientTransformationExtraArgs(init, update)
