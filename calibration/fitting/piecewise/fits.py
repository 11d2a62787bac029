"""Which fit by pieces was asked for, and the steps of each."""

import dataclasses
import numbers
from typing import Any

import numpy as np

import fstjax as fst
from fstjax._jax.arrays import on_host

from ...quotes import Surface
from ...quotes.black import black_price
from ..events import with_events
from ..objective import Loss
from ..posing import FitSettings, pose
from ..premiums.early_exercise import netted
from ..targets import weighted_targets
from ..weights import Weigh
from .close import CloseProblem
from .families import FamilyProblem
from .ladder import Ladder
from .solution import PieceSolution
from .structure import parts_of

SPLIT = 0.25
MOST_PIECES = 200


@dataclasses.dataclass(frozen=True)
class PiecesRequest:
    """`pieces` is a class or a model to start from; so is `base`, which is None unless there is an overlay."""

    base: Any
    pieces: Any
    piecewise: bool

    @classmethod
    def of(cls, model: Any, piecewise: bool, overlay: bool) -> "PiecesRequest | None":
        """None for a fit of one model to the whole surface, other than a mixture."""
        base, pieces = parts_of(model)
        if overlay and base is None:
            base, pieces = model, fst.JumpMixture
        request = cls(base, pieces, piecewise or base is not None or isinstance(pieces, fst.Piecewise))
        if base is not None and (isinstance(base, fst.Piecewise) or _family(base) is fst.JumpMixture):
            raise ValueError("An overlay adds a piecewise mixture to a model such as Heston. Name that one instead.")
        if base is not None and not request.is_close:
            raise ValueError("The pieces of an overlay must be JumpMixture models.")
        return request if request.piecewise or request.is_close else None

    @property
    def is_close(self) -> bool:
        return _family(self.pieces) is fst.JumpMixture


def _family(model: Any) -> type:
    if isinstance(model, fst.Piecewise):
        if len(model.models.members) > 1:
            raise ValueError("A Piecewise model to start from must have pieces of one family, and of one size.")
        model = model.models.families[0]
    return model if isinstance(model, type) else type(model)


def checked_split(split: Any) -> float:
    if isinstance(split, bool) or not isinstance(split, numbers.Real) or not 0 < float(split) < 1:
        raise ValueError(f"split must be a share of the variance, above 0 and below 1, got {split!r}.")
    return float(split)


def pose_pieces(
    request: PiecesRequest, surface: Surface, weigh: Weigh, settings: FitSettings, split: float, assumptions: list[str]
) -> tuple[CloseProblem | FamilyProblem, Surface, Any]:
    """The problem, the surface to fit, and the point to start from. Any fit that must come first is made here."""
    ends = surface.expiries["maturity"].to_numpy()[0 if request.piecewise else -1 :]
    if len(ends) > MOST_PIECES:
        raise ValueError(f"{len(ends):,} expiries are over the limit of {MOST_PIECES} pieces. Select fewer.")
    if not request.is_close:
        family, start = _family_problem(request.pieces, ends, surface, weigh, settings)
        return family, surface, start
    problem, point = _close_problem(request, ends, surface, weigh, settings)
    if request.base is None:
        return problem, surface, point
    if surface.style == "american" and not surface.quotes["premium"].any():
        surface = netted(close_fit(surface, weigh, settings), []).surface  # the base is fitted only once
    base = _base_fit(request.base, surface, weigh, dataclasses.replace(settings, events=()), split)
    assumptions.append(
        f"The {type(base).__name__} part was fitted first, to the surface scaled down to {split:.0%} of its variance "
        "(--split), and then held still. Quotes do not settle that share, and prices of other contracts depend on it."
    )
    search = dataclasses.replace(problem.search, optimizer=None)  # any other was for the base
    return dataclasses.replace(problem, base=base, search=search), surface, point


def close_fit(surface: Surface, weigh: Weigh, settings: FitSettings) -> PieceSolution:
    """With the loss and the events of these `settings`, and otherwise the default ones."""
    own = FitSettings(loss=settings.loss, robust=settings.robust, progress=settings.progress, events=settings.events)
    problem, _, point = pose_pieces(PiecesRequest(None, fst.JumpMixture, True), surface, weigh, own, 0.0, [])
    return problem.polish(surface, point)


def _close_problem(
    request: PiecesRequest, ends: np.ndarray, surface: Surface, weigh: Weigh, settings: FitSettings
) -> tuple[CloseProblem, np.ndarray | None]:
    named = ("regimes", "switch_jumps", "fixed", "bounds") if request.base is None else ()
    if used := [name for name in named if getattr(settings, name)]:
        raise ValueError(
            f"A mixture's fit varies only the weights of its jumps, and takes no {used[0]}. Leave that out."
        )
    settings.require_start(given := not isinstance(request.pieces, type))
    ladder = Ladder.for_quotes(weighted_targets(surface.quotes, weigh(surface.quotes)))
    if given:
        start = on_host(
            request.pieces.models.families[0] if isinstance(request.pieces, fst.Piecewise) else request.pieces
        )
        means, stds = np.atleast_2d(start.jump_means, start.jump_stds)
        if np.ptp([means, stds], axis=1).any() or not (means**2 + stds**2).all():
            raise ValueError("A mixture to start from must have the same jumps in every piece, and none of no size.")
        ladder = Ladder(means[0], stds[0])
    loss = Loss(settings.loss, settings.robust, settings.penalty)
    problem = CloseProblem(ladder, ends, request.piecewise, loss, weigh, settings.search, None, settings.events)
    if not given:
        return problem, None
    point = problem.point(request.pieces)
    return dataclasses.replace(problem, loss=dataclasses.replace(loss, anchor=point)), point


def _base_fit(base: Any, surface: Surface, weigh: Weigh, settings: FitSettings, split: float) -> fst.Model:
    """To the smiles of a log-price that is scaled down, which keeps their shape in standard deviations."""
    quotes, scale = surface.quotes, np.sqrt(split)
    strike, vol = quotes["forward"] * (quotes["strike"] / quotes["forward"]) ** scale, scale * quotes["vol"]
    price = black_price(vol, quotes["forward"], strike, quotes["maturity"], quotes["discount"], quotes["is_call"])
    scaled, weights = (
        dataclasses.replace(surface, quotes=quotes.assign(strike=strike, vol=vol, price=price)),
        weigh(quotes),
    )
    problem, points, _ = pose(base, scaled, lambda _: weights, dataclasses.replace(settings, tolerance=1e-6))
    return problem.solve(scaled, points).model


def _family_problem(
    model: Any, ends: np.ndarray, surface: Surface, weigh: Weigh, settings: FitSettings
) -> tuple[FamilyProblem, np.ndarray]:
    if not issubclass(_family(model), fst.LevyModel) or (settings.regimes or 1) > 1:
        raise ValueError(
            "Only one Lévy family, such as Kou or a mixture, can be fitted by pieces. To fit each expiry with Heston, "
            "Bates or regimes, use overlay=True (--overlay)."
        )
    by_piece = isinstance(model, fst.Piecewise)
    whole, points, given = pose(model.models[0] if by_piece else model, surface, weigh, settings)
    problem = FamilyProblem(whole.space, ends, whole.loss, weigh, whole.search)
    if given:
        anchor = problem.point(with_events(model, settings.events))
        problem = dataclasses.replace(problem, loss=dataclasses.replace(whole.loss, anchor=anchor))
    return problem, anchor if by_piece else problem.point(whole.solve(surface, points).model)
