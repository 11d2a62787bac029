"""Any Lévy family, with parameters of its own up to each expiry."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.linalg import block_diag

import fstjax as fst
from fstjax._jax.compiling import compiled

from ...quotes import Surface
from ...quotes.black import Floats
from ..descent import Descent
from ..objective import Loss, SurfaceLoss
from ..parameters.layout import ParameterLayout, lay_out
from ..parameters.space import Box, Space
from ..search import Search
from ..targets import Targets, thinned, weighted_targets
from ..uncertainty import sensitivities
from ..vols import vega
from ..weights import Weigh
from .kernel import Kernel, exposures
from .solution import PieceSolution, in_pieces, overlaps

_TIE = 0.003  # a factor of e in a parameter, from each piece to the next, costs as much as this error in vol
_TOLERANCE = 1e-5  # hundreds of parameters have directions too flat to follow further


class _Repeated(Box):
    """One space for each piece."""

    def __init__(self, one: Space, count: int) -> None:
        self.one, self.count, self.lower, self.upper = one, count, np.tile(one.lower, count), np.tile(one.upper, count)

    def values(self, point: Floats) -> Floats:
        return self.one.values(point.reshape(self.count, -1))

    def slopes(self, point: Floats) -> Floats:
        return block_diag(*map(self.one.slopes, point.reshape(self.count, -1)))


@compiled
def _exponents(layout: ParameterLayout, values: Array, omega: Array) -> Array:
    """[pieces, 1 + slots, frequencies]: each with the drift that keeps the forward, and then its derivatives."""

    def exponent(values: Array) -> tuple[Array, Array]:
        model: Any = layout.build(values)
        own = model.exponent(omega) - 1j * omega * model.exponent(jnp.asarray(-1j))
        return own, own

    slopes, own = jax.vmap(jax.jacfwd(exponent, has_aux=True))(values)
    return jnp.concatenate([own[:, None], slopes.mT], axis=1)


class _PiecesLoss(SurfaceLoss):
    def __init__(self, space: Any, targets: Targets, loss: Loss, ends: Floats) -> None:
        super().__init__(space, targets, loss)
        self._pieces, self._ends, self._kernel = space, ends, Kernel(targets, reach=4000)

    def on(self, targets: Targets) -> SurfaceLoss:
        return _PiecesLoss(self._pieces, targets, self.loss, self._ends)

    def _time_values(self, point: Floats) -> Floats:
        kernel, space = self._kernel, self._pieces
        table = np.asarray(_exponents(space.one.layout, space.values(point), kernel.omega))
        slopes = np.array([space.one.slopes(own).T for own in point.reshape(space.count, -1)]) @ table[:, 1:]
        result = np.zeros((len(self.targets.strike), 1 + len(point)))
        for e, (rows, years) in enumerate(zip(kernel.rows, exposures(kernel.times, self._ends), strict=True)):
            transform, past = np.exp(years @ table[:, 0]), np.count_nonzero(years)
            live = np.count_nonzero(np.maximum.accumulate(np.abs(transform[::-1])) > 1e-14)
            changes = kernel.changes(e, (slopes[:past, :, :live] * transform[:live]).reshape(-1, live))
            result[rows, 0] = kernel.time_values(e, transform)
            result[rows, 1 : 1 + changes.shape[1]] = changes * np.repeat(years[:past], slopes.shape[1])
        return result


@dataclasses.dataclass(frozen=True)
class FamilyProblem:
    space: Space
    """Of one piece."""
    ends: Floats
    loss: Loss
    weigh: Weigh
    search: Search

    def point(self, model: fst.Model) -> Floats:
        pieces, shares = overlaps(self.ends, model)
        return (shares @ [self.space.point(lay_out(piece)[1]) for piece in pieces]).reshape(-1)

    def build(self, values: Any) -> fst.Model:
        rows = jnp.reshape(values, (len(self.ends), -1))
        return in_pieces(eqx.filter_vmap(self.space.layout.build)(rows), self.ends)

    def _objective(self, surface: Surface) -> _PiecesLoss:
        targets, count = weighted_targets(surface.quotes, self.weigh(surface.quotes)), len(self.ends)
        per_vol = targets.unit * vega(targets.vol, targets.maturity, targets.strike) * targets.emphasis
        steps = np.diff(np.eye(count), axis=0) * _TIE * (1.0 if self.loss.kind == "vol" else np.median(per_vol))
        ties = np.kron(steps.T @ steps, np.eye(len(self.space.lower))) / count
        loss = dataclasses.replace(self.loss, penalty=self.loss.penalty / np.sqrt(count), ties=ties)
        return _PiecesLoss(_Repeated(self.space, count), targets, loss, self.ends)

    def polish(self, surface: Surface, point: Floats) -> PieceSolution:
        whole = self._objective(surface)
        search = dataclasses.replace(self.search, tolerance=max(self.search.tolerance, _TOLERANCE))
        if len((thin := thinned(whole.targets)).strike) < len(whole.targets.strike) / 2:
            point = Descent(whole.on(thin), point, search.optimizer).run(search.max_steps, 1e-3).best.point
        search.progress(1, 2)
        run = search.polish(whole, point)
        return self._solution(surface, whole, run.best.point, search.failure(run))

    def at(self, surface: Surface, point: Floats, failure: str | None) -> PieceSolution:
        """The solution that an earlier `polish` found."""
        return self._solution(surface, self._objective(surface), point, failure)

    def _solution(self, surface: Surface, whole: _PiecesLoss, point: Floats, failure: str | None) -> PieceSolution:
        names = [f"models[{k}].{name}" for k in range(len(self.ends)) for name in self.space.layout.names]
        values, risk = whole.space.values(point).ravel(), functools.partial(_risk, whole, point)
        return PieceSolution(self, surface, point, failure, names, values, risk)


def _risk(objective: SurfaceLoss, point: Floats, gradients: Floats) -> Floats:
    return sensitivities(objective, point) @ gradients
