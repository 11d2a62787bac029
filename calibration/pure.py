"""`objective`: a calibration as pure JAX functions."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Float

import fstjax as fst

from .fit import Fit
from .fitting.descent import STALLED_TOLERANCE, DescentState, InBox, descend
from .fitting.marquardt import promised
from .fitting.objective import Local, Loss
from .fitting.parameters.layout import lay_out
from .fitting.parameters.space import Bounds, Fixed, Space
from .fitting.piecewise.fits import PiecesRequest
from .fitting.posing import FitSettings, check_surface, pose
from .fitting.prices import Blocks
from .fitting.targets import Targets, targets_of
from .fitting.vols import Smiles
from .fitting.weights import weighting
from .quotes import Surface

Free = Float[Array, " parameters"]
Vols = Float[ArrayLike, " quotes"]


@dataclasses.dataclass(frozen=True, eq=False)
class Objective:
    """The loss of `calibrate` as pure JAX functions of a vector of free numbers. `objective` makes one.

    `free` has the shape [parameters], and any finite vector stands for a valid model within the bounds. `vols` has the
    shape [quotes], where 0.2 is 20%. It takes the place of the quoted vols, for the same options with the same weights.
    """

    start: Free
    """The free numbers of the model given or, for a class, of the best of the usual starts."""
    _space: Space
    _targets: Targets
    _loss: Loss

    @property
    def vols(self) -> Array:
        """The quoted Black vols, one for each of `surface.quotes`."""
        return jnp.asarray(self._targets.vol)

    def to_model(self, free: Free) -> fst.Model:
        """The model that the `free` numbers stand for."""
        return self._space.layout.build(self._space.values(self._space.at_angle(jnp.asarray(free, float))))

    def from_model(self, model: fst.Model) -> Free:
        """The free numbers of the nearest model within the bounds. `model` must not be traced."""
        layout, values = lay_out(model)
        if layout.names != self._space.layout.names:
            raise ValueError(f"The model must have the parameters {', '.join(self._space.layout.names)}.")
        return jnp.asarray(self._space.angle(self._space.point(values), margin=1e-9))

    def residuals(self, free: Free, vols: Vols | None = None) -> Float[Array, " residuals"]:
        """The weighted errors of the model at `free` against the `vols`, in the loss's units.

        There is one for each quote, followed by one for each parameter if there is a penalty.
        """
        return self._residuals(self._space.at_angle(jnp.asarray(free, float)), self._quoted(vols))

    def __call__(self, free: Free, vols: Vols | None = None) -> Float[Array, ""]:
        """The loss of the model at `free` against the `vols`: half the sum of the squared `residuals`."""
        return (self.residuals(free, vols) ** 2).sum() / 2

    def fit(self, free: Free | None = None, vols: Vols | None = None, *, max_steps: int = 400) -> Free:
        """The free numbers of the minimum that Levenberg-Marquardt steps reach, or NaN if they reach none.

        The derivative in `vols` comes from the implicit function theorem, so no step is kept in memory.

        Args:
            free: Where to begin. The default is `start`.
            vols: The vols to fit. The default is the quoted ones.
            max_steps: The most evaluations of the loss.
        """
        return _minimum(self, max_steps, self.start if free is None else jnp.asarray(free, float), self._quoted(vols))

    def _quoted(self, vols: Vols | None) -> Array:
        if vols is not None and jnp.shape(vols) != self._targets.vol.shape:
            raise ValueError(f"vols must have one entry for each of {len(self._targets.vol)} quotes. Batch with vmap.")
        return self.vols if vols is None else jnp.asarray(vols, float)

    def _residuals(self, point: Array, vols: Array) -> Array:
        targets, loss = self._targets, self._loss
        values = Blocks(targets.maturity, targets.strike).of_model(self._space.layout.build(self._space.values(point)))
        quoted, smiles = _black(vols, targets), Smiles(targets.maturity, targets.strike)
        errors = targets.unit * (values - quoted)
        if loss.kind == "vol":
            errors = smiles.implied(values) - smiles.continued(vols, quoted)
        errors *= targets.emphasis
        residuals = errors * np.sqrt(2 * targets.share) * (1 + 1 / loss.shape(errors)[1]) ** -0.5
        return jnp.concatenate([residuals, loss.penalty * (point - loss.anchor)]) if loss.penalty else residuals


def _black(vols: Array, targets: Targets) -> Array:
    deviation, side = vols * np.sqrt(targets.maturity), np.where(targets.strike > 1, 1, -1)
    d = deviation / 2 - np.log(targets.strike) / deviation
    return (ndtr(side * d) - ndtr(side * (d - deviation)) * targets.strike) * side


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _minimum(objective: Objective, max_steps: int, free: Array, vols: Array) -> Array:
    space = objective._space

    def local(point: Any) -> Local:
        jacobian, residuals = jax.jacfwd(lambda at: (objective._residuals(at, vols),) * 2, has_aux=True)(point)
        return Local(point, residuals @ residuals / 2, residuals @ jacobian, jacobian.T @ jacobian)

    def remaining(at: Local) -> Array:
        return (promised(at, space.lower, space.upper) - 1e-18) / at.value

    # The first step evaluates the start, so that the pricer is traced only once.
    point: Any = space.at_angle(free)
    stepper = InBox(space, point)
    unseen = stepper.initial.best
    start = DescentState(unseen, unseen, stepper.initial, jnp.inf)
    end = descend(local, remaining, stepper, start, max_steps, 1e-10)
    return jnp.where(end.remaining <= STALLED_TOLERANCE, space.angle(end.best.point), jnp.nan)


@_minimum.defjvp
def _minimum_jvp(objective: Objective, max_steps: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    best, vols, slopes = _minimum(objective, max_steps, *primals), primals[1], jax.jacfwd(objective)
    _, push = jax.jvp(lambda vols: slopes(best, vols), (vols,), (tangents[1],))
    return best, -jnp.linalg.pinv(jax.jacfwd(slopes)(best, vols), 1e-14, hermitian=True) @ push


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
) -> Objective:
    """The loss of `calibrate` as an `Objective`, for `jit`, `vmap`, `grad` and your own optimiser.

    Args:
        model: As for `calibrate`, but not a mixture or a model by pieces.
        surface: The quotes. American ones must be net of their premium already, as a `Fit.surface` is.
        regimes, switch_jumps, loss, weights, robust, fixed, bounds, penalty: As for `calibrate`.
    """
    check_surface(surface)
    start, quotes = model.model if isinstance(model, Fit) else model, surface.quotes
    if PiecesRequest.of(start, False, False) is not None:
        raise ValueError("Mixtures and fits by pieces have a method of their own. Use calibrate, and Fit.quote_risk.")
    if surface.style == "american" and not surface.from_vols and not quotes["premium"].any():
        raise ValueError("These American quotes still hold their early-exercise premium. Pass calibrate(...).surface.")
    if surface.dividends and surface.dividends[0][0] <= quotes["maturity"].max() and not quotes["premium"].any():
        raise ValueError("These quotes still hold what their cash dividends add. Pass calibrate(...).surface.")
    _, weigh = weighting(weights, quotes, loss)
    problem, points, given = pose(
        start, surface, weigh, FitSettings(regimes, switch_jumps, loss, robust, fixed, bounds, penalty)
    )
    point = points[0] if given else min(map(problem.objective(surface), points), key=lambda local: local.value).point
    start = jnp.asarray(problem.space.angle(point, margin=1e-6))
    return Objective(start, problem.space, targets_of(quotes, weigh(quotes)), problem.loss)
