"""A `JumpMixture`, whole or by pieces, alone or over another model, as a calibration."""

import dataclasses
from typing import Any

import jax
import numpy as np

import fstjax as fst
from fstjax._jax.arrays import namespace, on_host
from fstjax.fields import is_traced

from ...quotes import Surface
from ...quotes.black import Floats
from ..events import with_events, without_events
from ..objective import Loss
from ..parameters.layout import as_leaf, lay_out
from ..search import Search
from ..stand_ins import in_pieces, mixtures
from ..targets import weighted_targets
from ..vols import vega
from ..weights import Weigh, spreads_of
from .ladder import Ladder, Rates
from .mixture import MixtureLoss
from .solution import PieceSolution, overlaps
from .structure import parts_of

MISFIT = 0.25
"""The error of such a model's own, in median spreads."""
_NOISE = 5e-4  # in vol, of quotes that have no spread
_EVENT_FIELDS = "probabilities[0]", "means[0]", "stds[0]", "stds[1]"


@dataclasses.dataclass(frozen=True)
class CloseProblem:
    """A point holds the `Rates`. Of the `events`, only the times count, and the rest is a start."""

    ladder: Ladder
    ends: Floats
    piecewise: bool
    loss: Loss
    weigh: Weigh
    search: Search
    base: fst.Model | None = None
    events: tuple[fst.DatedJump, ...] = ()

    @property
    def _rates(self) -> Rates:
        return Rates(self.ladder, len(self.ends), len(self.events))

    @property
    def names(self) -> list[str]:
        fields = ["sigma", *(f"intensities[{k}]" for k in range(len(self.ladder.means)))]
        place = int(self.base is not None)
        within = f"models[{place}]." if place or self.events else ""
        pieces = [f"{within}models[{k}]." for k in range(len(self.ends))] if self.piecewise else [within]
        events = [f"models[{place + 1 + k}].{field}" for k in range(len(self.events)) for field in _EVENT_FIELDS]
        return [piece + field for piece in pieces for field in fields] + events

    def point(self, model: fst.Model) -> Floats:
        """That of a mixture with this ladder, whatever its own pieces, and of the `events`."""
        pieces, shares = overlaps(self.ends, model)
        own = shares @ [np.append(piece.sigma**2, piece.intensities) for piece in pieces] * self.ladder.variances
        return np.append(own, self._event_rates())

    def _event_rates(self) -> Floats:
        return Rates(self.ladder, 0, len(self.events)).of(_event_values(self.events))

    def build(self, values: Any) -> fst.Model:
        xp, count = namespace(values), len(self.ends) * len(self.ladder.variances)
        rows, shapes = values[:count].reshape(len(self.ends), -1), values[count:].reshape(-1, len(_EVENT_FIELDS))
        model: fst.Model = mixtures(rows[0, 0], rows[0, 1:], *self.ladder)
        if self.piecewise:
            laws = (np.tile(part, (len(rows), 1)) for part in self.ladder)
            model = in_pieces(mixtures(rows[:, 0], rows[:, 1:], *laws), self.ends)

        def jump(start: fst.DatedJump, own: Any) -> fst.DatedJump:
            fields = start.time, xp.stack([own[0], 1 - own[0]]), own[1] * np.array([1, -1]), own[2:]
            return jax.tree.unflatten(jax.tree.structure(start), map(as_leaf, fields))

        return with_events(
            model if self.base is None else fst.Sum([self.base, model]), [*map(jump, self.events, shapes)]
        )

    def values_of(self, model: fst.Model) -> Any:
        """The inverse of `build`."""
        pieces, jumps = parts_of(model)[1], without_events(model)[1]
        own = pieces.models.families[0] if isinstance(pieces, fst.Piecewise) else pieces
        shape = (len(self.ends),) * self.piecewise + self.ladder.means.shape
        same = isinstance(own, fst.JumpMixture) and own.intensities.shape == shape and len(jumps) == len(self.events)
        if not same or not (is_traced(own) or np.allclose(own.jump_means, self.ladder.means)):
            raise ValueError("The model must have the pieces, the jumps and the events of those that to_model gives.")
        own = own if is_traced(model) else on_host(own)
        xp = namespace(own)
        return xp.append(xp.concatenate([own.sigma[..., None], own.intensities], axis=-1), _event_values(jumps))

    def objective(self, surface: Surface) -> MixtureLoss:
        weights = self.weigh(surface.quotes)
        targets, halves = weighted_targets(surface.quotes, weights), spreads_of(surface.quotes, self.loss.kind) / 2
        per_vol = 1.0 if self.loss.kind == "vol" else targets.unit * vega(targets.vol, targets.maturity, targets.strike)
        usual = np.median(targets.emphasis * per_vol * _NOISE)
        noise = max(np.median(targets.emphasis * halves[weights > 0]) or usual, usual / 5)
        times = np.array([float(jump.time) for jump in self.events])
        return MixtureLoss(targets, self.ends, times, self.ladder, self.loss, noise, self.base, self.search.progress)

    def position(self, objective: MixtureLoss, point: Floats | None) -> Floats:
        """The nearest in the `objective`'s own coordinates, or a neutral one."""
        if point is None:
            neutral, events = objective.space.rates_at(objective.space.neutral), self._event_rates()
            point = np.append(neutral[: len(neutral) - len(events)], events)
        return np.maximum(objective.space.of_rates(point), 1e-12)

    def polish(self, surface: Surface, point: Floats | None) -> PieceSolution:
        objective = self.objective(surface)
        run = self.search.polish(objective, self.position(objective, point))
        failure = None
        if not run.converged(self.search.tolerance):
            failure = "the loss was still falling. Raise max_steps (--max-steps), or the tolerance"
        return self.at(surface, objective.space.rates_at(run.best.point), failure)

    def at(self, surface: Surface, point: Floats, failure: str | None) -> PieceSolution:
        """The solution that a descent found."""
        return PieceSolution(self, surface, point, failure, self.names, self._rates.values(point))


def _event_values(jumps: tuple[fst.DatedJump, ...]) -> Any:
    """The upper outcome comes first."""
    if any(jump.means.shape != (2,) for jump in jumps):
        raise ValueError("In a mixture's fit, each DatedJump must have two outcomes. Give events= in its place.")
    found = [lay_out(jump)[1][1:] for jump in jumps]
    xp = namespace(found)
    turned = [xp.where(own[1] < 0, xp.stack([1 - own[0], -own[1], own[3], own[2]]), own) for own in found]
    return xp.concatenate([np.zeros(0), *turned])
