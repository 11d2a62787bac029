"""The loss at a point, with its gradient and its Gauss-Newton curvature."""

import dataclasses
import functools
from typing import Any, NamedTuple

import numpy as np

from ..quotes.black import Floats
from .parameters.space import Space
from .prices import Blocks
from .targets import Targets
from .vols import Smiles


@dataclasses.dataclass(frozen=True)
class Loss:
    """Half of: the weighted mean square error in `kind`, plus `penalty`^2 times the squared distance to `anchor`.

    With `robust`, an error counts as its square up to about that size, and in proportion beyond (pseudo-Huber).
    `ties` is the matrix of any further quadratic in the point.
    """

    kind: str
    robust: float | None = None
    penalty: float = 0.0
    anchor: Floats | float = 0.0
    ties: Floats | float = 0.0

    def prior(self, point: Floats) -> "Local":
        """The part that no quote enters."""
        away, tied = point - self.anchor, np.dot(self.ties, point)
        value = (self.penalty**2 * away @ away + point @ tied) / 2
        return Local(point, value, self.penalty**2 * away + tied, self.penalty**2 * np.eye(len(point)) + self.ties)

    def shape(self, error: Any) -> tuple[Any, Any]:
        """Each weighted error's cost, and the factor by which `robust` lowers its pull."""
        root = np.ones(error.shape) if self.robust is None else (1 + (error / self.robust) ** 2) ** 0.5
        return error**2 / (1 + root), 1 / root


class Local(NamedTuple):
    """The loss near `point`. `value` is infinite where the model is invalid."""

    point: Floats
    value: float
    grad: Floats
    curvature: Floats


class SurfaceLoss:
    """The loss of the models in a `space` against some quotes. Called with a point, it gives the `Local` there."""

    def __init__(self, space: Space, targets: Targets, loss: Loss) -> None:
        self.space, self.targets, self.loss = space, targets, loss
        self._smiles = Smiles(targets.maturity, targets.strike)
        self._vols = self._smiles.continued(targets.vol, targets.value)
        self._last: tuple[bytes, Floats] = (b"?", np.empty(0))
        self.resolution = 1e-9 if loss.kind == "vol" else 1e-11 * float(targets.unit.max())
        """Errors of this size are the pricer's own."""

    @functools.cached_property
    def _blocks(self) -> Blocks:
        return Blocks(self.targets.maturity, self.targets.strike)

    def on(self, targets: Targets) -> "SurfaceLoss":
        return SurfaceLoss(self.space, targets, self.loss)

    def time_values(self, point: Floats) -> Floats:
        """[quotes, 1 + coordinates]: the model's time values, then their derivatives."""
        if self._last[0] != point.tobytes():
            self._last = point.tobytes(), self._time_values(point)
        return self._last[1]

    def _time_values(self, point: Floats) -> Floats:
        table = self._blocks.time_values(self.space.layout, self.space.values(point))
        slopes = table[:, 1:][:, self.space.free] @ self.space.slopes(point)[self.space.free]
        return np.column_stack([table[:, 0], slopes])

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
