"""The loss of a model whose parameters lie in a box, with its gradient and its Gauss-Newton curvature."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fstjax._jax.arrays import choose, namespace

from ..quotes.black import Floats
from .local import FitLoss, Local, Numbers
from .marquardt import levenberg_marquardt, promised
from .parameters.space import Space
from .prices import Blocks
from .targets import Targets, thinned
from .vols import Smiles, time_value

_HESSIAN_BATCH = 16


@dataclasses.dataclass(frozen=True)
class Loss:
    """Half of: the weighted mean square error in `kind`, plus `penalty`^2 times the squared distance to `anchor`.

    With `robust`, an error counts as its square up to about that size, and in proportion beyond (pseudo-Huber).
    `ties` maps the point to any further residuals.
    """

    kind: str
    robust: Any = None
    penalty: float = 0.0
    anchor: Floats | float = 0.0
    ties: Floats | None = None

    def prior_residuals(self, point: Numbers) -> Numbers:
        """Those that no quote enters."""
        pulls = self.penalty * (point - self.anchor) if self.penalty else point[:0]
        return pulls if self.ties is None else namespace(point).concatenate([pulls, self.ties @ point])

    def prior(self, point: Floats) -> Local:
        """Their part of the loss."""
        away, tied = point - self.anchor, np.dot(self._stiffness, point)
        value, pull = (self.penalty**2 * away @ away + point @ tied) / 2, self.penalty**2
        return Local(point, value, pull * away + tied, pull * np.eye(len(point)) + self._stiffness)

    @functools.cached_property
    def _stiffness(self) -> Floats | float:
        return 0.0 if self.ties is None else self.ties.T @ self.ties

    def residuals(self, error: Numbers, share: Numbers) -> Array:
        """Numbers whose half squares are the weighted errors' costs, each times its `share`."""
        return error * (2 * share) ** 0.5 * (1 + 1 / self.shape(error)[1]) ** -0.5

    def shape(self, error: Any) -> tuple[Any, Any]:
        """Each weighted error's cost, and the factor by which `robust` lowers its pull."""
        root = np.ones(error.shape) if self.robust is None else (1 + (error / self.robust) ** 2) ** 0.5
        return error**2 / (1 + root), 1 / root


class _InBox:
    """Levenberg-Marquardt steps that keep to the box."""

    patience = 8

    def __init__(self, objective: "SurfaceLoss", point: Numbers, damping: float) -> None:
        self._objective, self._box = objective, (objective.space.lower, objective.space.upper)
        self._optimizer = levenberg_marquardt(*self._box, damping)
        self.initial = self._optimizer.init(point)

    def step(self, at: Local, state: Any) -> tuple[Numbers, Any]:
        """Until a finite loss has been seen, it stays where it is."""
        if not len(at.point):
            return at.point, state
        xp = namespace(at)
        update, after = self._optimizer.update(at.grad, state, at.point, value=at.value, curvature=at.curvature)
        return choose(
            xp, xp.isfinite(after.best.value), (xp.clip(at.point + update, *self._box), after), (at.point, state)
        )

    def remaining(self, at: Local, _: Any) -> Numbers:
        if not len(at.point):
            return 0.0
        xp, resolution = namespace(at), self._objective.resolution
        beyond_noise = promised(at, *self._box) - resolution * (resolution + 0.01 * xp.sqrt(at.value))
        share = xp.maximum(beyond_noise, 0.0) / xp.maximum(at.value, 1e-300)
        return xp.where(self._objective._is_flat(at), np.inf, share)


class SurfaceLoss(FitLoss):
    """The loss of the models in a `space` against some quotes.

    On the host its prices and their derivatives come in blocks of one shape, so no surface needs a program of its own.
    """

    def __init__(self, space: Space, targets: Targets, loss: Loss) -> None:
        self.space, self.targets, self.loss = space, targets, loss
        self._smiles = Smiles(targets.maturity, targets.strike)
        self._vols = self._smiles.continued(targets.vol, targets.value)
        self._last: tuple[bytes, Floats] = (b"?", np.empty(0))
        self.resolution = 1e-9 if loss.kind == "vol" else 1e-11 * float(targets.unit.max())
        quoted = targets.vol if loss.kind == "vol" else targets.unit * targets.value
        self._huge = targets.share @ loss.shape(targets.emphasis * quoted / 2)[0]
        """The loss if every quote were missed by half of itself."""

    @functools.cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.targets.maturity, self.targets.strike)

    def _prices(self, values: Array) -> Array:
        """The time values under the model that has these parameters."""
        return self._blocks.of_model(self.space.layout.build(values))

    def _table(self, values: Numbers) -> Numbers:
        """[quotes, 1 + parameters]: those, then their derivatives."""
        if namespace(values) is np:
            return self._blocks.time_values(self.space.layout, values)
        slopes, prices = jax.jacfwd(lambda values: (self._prices(values),) * 2, has_aux=True)(values)
        return jnp.column_stack([prices, slopes])

    def on(self, targets: Targets) -> "SurfaceLoss":
        return SurfaceLoss(self.space, targets, self.loss)

    def thinned(self, expiries: int | None = None) -> "SurfaceLoss":
        fewer = thinned(self.targets, expiries)
        return self.on(fewer) if len(fewer.strike) < len(self.targets.strike) else self

    def time_values(self, point: Floats) -> Floats:
        """[quotes, 1 + coordinates]: the model's time values, then their derivatives."""
        if self._last[0] != point.tobytes():
            self._last = point.tobytes(), self._time_values(point)
        return self._last[1]

    def _time_values(self, point: Numbers) -> Numbers:
        table, free = self._table(self.space.values(point)), self.space.free
        return namespace(table).column_stack([table[:, 0], table[:, 1:][:, free] @ self.space.slopes(point)[free]])

    def vols(self, point: Floats) -> Floats:
        return self._smiles.vols(self.time_values(point))

    def errors(self, point: Floats) -> tuple[Floats, Floats]:
        """Each quote's weighted error, and the Jacobian."""
        targets = self.targets
        if self.loss.kind == "vol":
            table, quoted, scale = self.vols(point), self._vols, targets.emphasis
        else:
            table, quoted, scale = self.time_values(point), targets.value, targets.emphasis * targets.unit
        return scale * (table[:, 0] - quoted), scale[:, None] * table[:, 1:]

    def __call__(self, point: Floats) -> Local:
        size = len(point)
        if not (np.isfinite(point).all() and np.isfinite(self.time_values(point)).all()):
            return Local(point, np.inf, np.zeros(size), np.eye(size))
        error, jacobian = self.errors(point)
        cost, pull = self.loss.shape(error)
        weighted = jacobian.T * (self.targets.share * pull)
        _, value, grad, curvature = self.loss.prior(point)
        return Local(
            point, float(self.targets.share @ cost + value), weighted @ error + grad, weighted @ jacobian + curvature
        )

    def _residuals(self, prices: Array, point: Array, vols: Array) -> Array:
        targets, smiles = self.targets, self._smiles
        quoted = time_value(vols, targets.maturity, targets.strike)
        errors = targets.unit * (prices - quoted)
        if self.loss.kind == "vol":
            errors = smiles.implied(prices) - smiles.continued(vols, quoted)
        own = self.loss.residuals(errors * targets.emphasis, targets.share)
        return jnp.concatenate([own, self.loss.prior_residuals(point)])

    def residuals(self, point: Array, vols: Array, values: Array | None = None) -> Array:
        return self._residuals(self._prices(self.space.values(point) if values is None else values), point, vols)

    def local(self, point: Array, vols: Array) -> Local:
        table = self._time_values(point)
        residuals, changes = jax.linearize(functools.partial(self._residuals, vols=vols), table[:, 0], point)
        rows = jax.vmap(changes)(table[:, 1:].T, jnp.eye(len(point)))
        return Local(point, residuals @ residuals / 2, rows @ residuals, rows @ rows.T)

    def stepper(self, point: Numbers, near: bool) -> _InBox:
        return _InBox(self, point, 0.01 if near else 1.0)

    def follow(self, free: Array, vols: Array, change: Array) -> Array:
        gradients = jax.grad(lambda free, vols: self.value(self.space.at_angle(free), vols), (0, 1))

        def row(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda free: gradients(free, vols), (free,), (direction,))[1]

        hessian, mixed = jax.lax.map(row, jnp.eye(len(free)), batch_size=min(_HESSIAN_BATCH, len(free)))
        return -jnp.linalg.pinv(hessian, 1e-14, hermitian=True) @ (mixed @ change)

    def _is_flat(self, at: Local) -> Numbers:
        return (at.value > self._huge) & (abs(at.curvature).max(initial=0) < 0.01 * at.value)

    def is_plateau(self, point: Floats) -> bool:
        return bool(self._is_flat(self(point)))
