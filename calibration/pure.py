"""`objective`: a calibration as pure JAX functions."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

import fstjax as fst

from .fitting.descent import STALLED_TOLERANCE, DescentState, descend
from .fitting.local import FitLoss
from .fitting.parameters.space import Bounds, Fixed
from .fitting.posing import FitSettings, check_surface, pose
from .quotes import Surface
from .quotes.black import Floats
from .task import Task

_TOLERANCE = 1e-10

Free = Float[Array, " parameters"]
Vols = Float[ArrayLike, " quotes"]


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """The loss of `calibrate` as pure JAX functions of a vector of free numbers. `objective` makes one.

    `free` has the shape [parameters], and any finite vector stands for a valid model within the bounds. `vols` has the
    shape [quotes], where 0.2 is 20%. It takes the place of the quoted vols, for the same options with the same weights.
    """

    start: Free
    """The free numbers of the model given or, for a class, of a usual start."""
    _problem: Any
    _loss: FitLoss
    _vols: Floats
    _used: np.ndarray
    """The places of the quotes that have a weight."""

    @property
    def vols(self) -> Array:
        """The quoted Black vols, one for each of `surface.quotes`."""
        return jnp.asarray(self._vols)

    def to_model(self, free: Free) -> fst.Model:
        """The model that the `free` numbers stand for. Within bounds the map is periodic, so put a prior on `loss`."""
        return self._problem.build(self._loss.space.values(self._point(free)))

    def from_model(self, model: fst.Model) -> Free:
        """The free numbers of the nearest model within the bounds."""
        space = self._loss.space
        return jnp.asarray(space.angle(space.point(self._problem.values_of(model)), margin=1e-9))

    def loss(self, model: fst.Model, vols: Vols | None = None) -> Float[Array, ""]:
        """The loss of a model like those of `to_model`, within the bounds or not. JAX can differentiate it in that."""
        values = jnp.asarray(self._problem.values_of(model))
        return self._loss.value(self._loss.space.point(values), self._quoted(vols), values)

    def residuals(self, free: Free, vols: Vols | None = None) -> Float[Array, " residuals"]:
        """The weighted errors of the model at `free` against the `vols`, in the loss's units.

        There is one for each quote. Those of any penalty, and of the prior of a fit by pieces, follow.
        """
        own, prior = jnp.split(self._loss.residuals(self._point(free), self._quoted(vols)), [len(self._used)])
        return jnp.concatenate([jnp.zeros(len(self._vols)).at[self._used].set(own), prior])

    def __call__(self, free: Free, vols: Vols | None = None) -> Float[Array, ""]:
        """The loss of the model at `free` against the `vols`: half the sum of the squared `residuals`."""
        return (self.residuals(free, vols) ** 2).sum() / 2

    def fit(self, free: Free | None = None, vols: Vols | None = None, *, max_steps: int = 400) -> Free:
        """The free numbers of the minimum that the steps of `calibrate` reach, or NaN if they reach none.

        The derivative in `vols` comes from the implicit function theorem, so no step is kept in memory.

        Args:
            free: Where to begin. The default is `start`.
            vols: The vols to fit. The default is the quoted ones.
            max_steps: The most evaluations of the loss.
        """
        return self._fit(max_steps, self.start if free is None else jnp.asarray(free, float), self._quoted(vols))

    @functools.cached_property
    def _fit(self) -> Callable[..., Array]:
        return jax.jit(functools.partial(_minimum, self._loss), static_argnums=0)

    def _point(self, free: Free) -> Array:
        if jnp.shape(free) != self.start.shape:
            raise ValueError(f"free must have {len(self.start)} entries, got shape {jnp.shape(free)}. Batch with vmap.")
        return self._loss.space.at_angle(jnp.asarray(free, float))

    def _quoted(self, vols: Vols | None) -> Array:
        if vols is not None and jnp.shape(vols) != self._vols.shape:
            raise ValueError(f"vols must have one entry for each of {len(self._vols)} quotes. Batch with vmap.")
        return jnp.asarray(self._vols[self._used]) if vols is None else jnp.asarray(vols, float)[self._used]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _minimum(loss: FitLoss, max_steps: int, free: Array, vols: Array) -> Array:
    stepper = loss.stepper(point := loss.space.at_angle(free), near=False)
    start = DescentState.before(point, stepper)
    end = descend(lambda point: loss.local(point, vols), stepper, start, max_steps - 1, _TOLERANCE)
    return jnp.where(end.remaining <= STALLED_TOLERANCE, loss.space.angle(end.best.point), jnp.nan)


@_minimum.defjvp
def _minimum_jvp(loss: FitLoss, max_steps: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    best = _minimum(loss, max_steps, *primals)
    return best, loss.follow(best, primals[1], tangents[1])


def objective(
    model: Any,
    surface: Surface,
    *,
    regimes: int | None = None,
    switch_jumps: bool = False,
    loss: str = "vol",
    weights: str | ArrayLike | None = None,
    robust: float | None = None,
    fixed: Fixed = (),
    bounds: Bounds | None = None,
    penalty: float = 0.0,
    piecewise: bool = False,
    overlay: bool = False,
    split: float | None = None,
    events: Any = None,
) -> Objective:
    """The loss of `calibrate` as an `Objective`, for `jit`, `vmap`, `grad` and your own optimiser.

    Args:
        model: As for `calibrate`. Under an overlay it is fitted here, and then held still.
        surface: The quotes. American ones must be net of their premium already, as a `Fit.surface` is.
        regimes, switch_jumps, loss, weights, robust, fixed, bounds, penalty: As for `calibrate`.
        piecewise, overlay, split, events: Likewise.
    """
    check_surface(surface)
    quotes = surface.quotes
    if surface.style == "american" and not surface.from_vols and not quotes["premium"].any():
        raise ValueError("These American quotes still hold their early-exercise premium. Pass calibrate(...).surface.")
    if surface.dividends and surface.dividends[0][0] <= quotes["maturity"].max() and not quotes["premium"].any():
        raise ValueError("These quotes still hold what their cash dividends add. Pass calibrate(...).surface.")
    settings = FitSettings(regimes, switch_jumps, loss, robust, fixed, bounds, penalty)
    task = Task.of(model, surface, settings, weights, piecewise, overlay, split, events)
    problem: Any
    if task.pieces is None:
        problem, points, given = pose(task.start, surface, task.weigh, task.settings)
        own = problem.objective(surface)
        point = points[0] if given else min(map(own, points), key=lambda local: local.value).point
    else:
        problem, _, start = task.pose_pieces(surface, [])
        point = problem.position(own := problem.objective(surface), start)
    free, used = jnp.asarray(own.space.angle(point, margin=1e-6)), np.flatnonzero(task.weigh(quotes))
    return Objective(free, problem, own, quotes["vol"].to_numpy(), used)
