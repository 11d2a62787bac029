"""What the arguments that `calibrate` and `objective` share come to."""

import dataclasses
from typing import Any, Self

import fstjax as fst
from fstjax.models.composite import has_hidden_state

from .fit import Fit
from .fitting.events import starting_jumps, without_events
from .fitting.piecewise import fits
from .fitting.piecewise.close import MISFIT
from .fitting.posing import FitSettings
from .fitting.weights import Weigh, weighting
from .quotes import Surface


@dataclasses.dataclass(frozen=True)
class Task:
    """A fit that is yet to be posed.

    Attributes:
        start: The class or the model to start from, without its events. Those are in `settings`.
        pieces: Which fit by pieces this is, or None for one model of the whole surface.
        weighted: The name of the weighting, whose rule is `weigh`.
        split: The share of the variance under an overlay, or None.
    """

    start: Any
    settings: FitSettings
    pieces: fits.PiecesRequest | None
    weighted: str
    weigh: Weigh
    split: float | None

    @classmethod
    def of(
        cls,
        model: Any,
        surface: Surface,
        settings: FitSettings,
        weights: Any,
        piecewise: bool,
        overlay: bool,
        split: float | None,
        events: Any,
    ) -> Self:
        earlier = model if isinstance(model, Fit) else None
        start, jumps = without_events(earlier.model if earlier else _fittable(model))
        elapsed = earlier.clock.until(surface.clock) if jumps and earlier and earlier.clock and surface.clock else 0.0
        settings = dataclasses.replace(settings, events=starting_jumps(events, jumps, elapsed, surface))
        pieces = fits.PiecesRequest.of(start, piecewise, overlay)
        weighted, weigh = weighting(
            weights, surface.quotes, settings.loss, MISFIT if pieces and pieces.is_close else 1.0
        )
        if pieces is not None and pieces.base is not None:
            usual = earlier.settings.get("split", fits.SPLIT) if earlier else fits.SPLIT
            split = fits.checked_split(usual if split is None else split)
        elif split is not None:
            raise ValueError("split (--split) has no effect without overlay=True (--overlay).")
        return cls(start, settings, pieces, weighted, weigh, split)

    @property
    def is_european_only(self) -> bool:
        """Whether the model cannot price an American option or a cash dividend."""
        factors = list(self.start._factors()) if isinstance(self.start, fst.Sum) else [self.start]
        kinds = (factor if isinstance(factor, type) else type(factor) for factor in factors)
        several = len(factors) > 1 and sum(map(has_hidden_state, factors)) > 1
        return several or any(issubclass(kind, fst.TransformModel) for kind in kinds)

    def pose_pieces(self, surface: Surface, assumptions: list[str]) -> tuple[Any, Surface, Any]:
        assert self.pieces is not None
        return fits.pose_pieces(self.pieces, surface, self.weigh, self.settings, self.split or 0.0, assumptions)


def _fittable(model: Any) -> Any:
    if model is fst.LocalVolatility or isinstance(model, fst.LocalVolatility):
        raise ValueError("Local volatility is not fitted itself. Fit another model, and call fit.local_volatility().")
    return model
