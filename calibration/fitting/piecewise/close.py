"""A `JumpMixture`, whole or by pieces, alone or over another model, as a calibration."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

import fstjax as fst
from fstjax._jax.compiling import compiled
from fstjax.engine.processes import process_of

from ...quotes import Surface
from ...quotes.black import Floats
from ..objective import Loss
from ..search import Search
from ..targets import weighted_targets
from ..vols import vega
from ..weights import Weigh, spreads_of
from .kernel import Complexes
from .mixture import Ladder, MixtureFit
from .solution import PieceSolution, in_pieces, overlaps

MISFIT = 0.25
"""The error of such a model's own, in median spreads."""
_NOISE = 5e-4  # in vol, of quotes that have no spread


@compiled
def _transforms(model: fst.Model, times: Array, omega: Array) -> Array:
    process = process_of(model, fst.Market(jnp.ones(())))

    def at(time: Array) -> Array:
        scale, factor = process.transform(omega[None], time)
        return jnp.exp(scale) * (process.initial @ factor)

    return jax.lax.map(at, times)


@dataclasses.dataclass(frozen=True)
class CloseProblem:
    """A point is each piece's variance rates: that of the diffusion, and then of each jump."""

    ladder: Ladder
    ends: Floats
    piecewise: bool
    loss: Loss
    weigh: Weigh
    search: Search
    base: fst.Model | None = None

    def point(self, model: fst.Model) -> Floats:
        """That of a mixture with this ladder, whatever its own pieces."""
        pieces, shares = overlaps(self.ends, model)
        return shares @ [np.append(piece.sigma**2, piece.intensities) for piece in pieces] * self.ladder.variances

    def build(self, values: Any) -> fst.Model:
        rows, laws = jnp.reshape(values, (len(self.ends), -1)), [jnp.asarray(part) for part in self.ladder]
        if not self.piecewise:
            return fst.JumpMixture(rows[0, 0], rows[0, 1:], *laws)
        leaves = rows[:, 0], rows[:, 1:], *(jnp.tile(part, (len(rows), 1)) for part in laws)
        pieces = in_pieces(jax.tree.unflatten(jax.tree.structure(fst.JumpMixture(0, [], [], [])), leaves), self.ends)
        return pieces if self.base is None else fst.Sum([self.base, pieces])

    def _base(self, times: Floats, omega: Complexes) -> Complexes:
        return np.asarray(_transforms(self.base, times, omega))

    def _fit(self, surface: Surface) -> MixtureFit:
        weights = self.weigh(surface.quotes)
        targets, halves = weighted_targets(surface.quotes, weights), spreads_of(surface.quotes, self.loss.kind) / 2
        per_vol = 1.0 if self.loss.kind == "vol" else targets.unit * vega(targets.vol, targets.maturity, targets.strike)
        usual = np.median(targets.emphasis * per_vol * _NOISE)
        noise = max(np.median(targets.emphasis * halves[weights > 0]) or usual, usual / 5)
        anchor = self.loss.anchor if self.loss.penalty else None
        assert not isinstance(anchor, float)
        base = None if self.base is None else self._base
        return MixtureFit(targets, self.ends, self.ladder, self.loss, noise, base, anchor)

    def polish(self, surface: Surface, point: Floats | None) -> PieceSolution:
        fit, search = self._fit(surface), self.search
        shares, converged = fit.descend(fit.shares(point), search.max_steps, search.tolerance, search.progress)
        failure = None if converged else "the loss was still falling. Raise max_steps (--max-steps), or the tolerance"
        return self._solution(surface, fit, fit.variances(shares), failure)

    def at(self, surface: Surface, point: Floats, failure: str | None) -> PieceSolution:
        """The solution that an earlier `polish` found."""
        return self._solution(surface, self._fit(surface), point, failure)

    def _solution(self, surface: Surface, fit: MixtureFit, point: Floats, failure: str | None) -> PieceSolution:
        values = np.column_stack([np.sqrt(point[:, 0]), (point / self.ladder.variances)[:, 1:]])
        slopes = np.column_stack([0.5 / values[:, 0], np.ones_like(values[:, 1:]) / self.ladder.variances[1:]])
        risk = functools.partial(_risk, fit, fit.shares(point), slopes)
        return PieceSolution(self, surface, point, failure, self._names(), values.reshape(-1), risk)

    def _names(self) -> list[str]:
        fields = ["sigma", *(f"intensities[{k}]" for k in range(len(self.ladder.means)))]
        within = "" if self.base is None else "models[1]."
        pieces = [f"{within}models[{k}]." for k in range(len(self.ends))] if self.piecewise else [""]
        return [piece + field for piece in pieces for field in fields]


def _risk(fit: MixtureFit, shares: Floats, slopes: Floats, gradients: Floats) -> Floats:
    risk = fit.risk(shares, gradients.reshape(*slopes.shape, -1) * slopes[..., None])
    return risk.reshape(-1, *gradients.shape[1:])
