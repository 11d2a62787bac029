"""From the keywords of `calibrate` to the problem of fitting one model to a whole surface."""

import dataclasses
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

import fstjax as fst

from ..quotes import Surface
from ..quotes.black import Floats
from .events import with_events
from .objective import Loss
from .parameters.layout import lay_out
from .parameters.space import Bounds, Fixed, Space
from .parameters.templates import template
from .problem import WholeProblem
from .search import Search
from .targets import targets_of
from .weights import Weigh

MOST_STARTS = 10_000


@dataclasses.dataclass(frozen=True)
class FitSettings:
    """The keywords of `calibrate` that shape a fit and its search, checked. It describes each."""

    regimes: int | None = None
    switch_jumps: bool = False
    loss: str = "vol"
    robust: float | None = None
    fixed: Fixed = ()
    bounds: Bounds | None = None
    penalty: float = 0.0
    optimizer: Any = None
    starts: int | None = None
    seed: int = 0
    max_steps: int | None = None
    tolerance: float = 1e-8
    progress: Callable[[int, int], None] | None = None
    events: tuple[fst.DatedJump, ...] = ()
    """The dated jumps to start from."""

    def __post_init__(self) -> None:
        if self.loss not in ("vol", "price"):
            raise ValueError(f'loss must be "vol" or "price", got {self.loss!r}.')
        if (optimizer := self.optimizer) is not None and not (
            hasattr(optimizer, "init") and hasattr(optimizer, "update")
        ):
            raise ValueError(f"optimizer must be an optax optimiser, such as optax.lbfgs(), got {optimizer!r}.")
        for name, least in (("starts", 1), ("max_steps", 1), ("seed", 0)):
            whole = isinstance(value := getattr(self, name), numbers.Integral) and int(value) >= least
            if (value is not None or name == "seed") and not whole:
                raise ValueError(f"{name} must be a whole number >= {least}, got {value!r}.")
        if (self.starts or 0) > MOST_STARTS:
            raise ValueError(f"starts (--starts) is {self.starts:,}, over the limit of {MOST_STARTS:,}. Use fewer.")
        for name in ("penalty", "tolerance", *(() if self.robust is None else ["robust"])):
            real = isinstance(value := getattr(self, name), numbers.Real) and not isinstance(value, bool)
            if not (real and math.isfinite(value)) or value < 0 or (value == 0 and name != "penalty"):
                raise ValueError(
                    f"{name} must be a finite number {'>=' if name == 'penalty' else '>'} 0, got {value!r}."
                )

    @property
    def search(self) -> Search:
        steps = self.max_steps or (400 if self.optimizer is None else 4000)
        return Search(self.optimizer, steps, self.tolerance, self.progress or (lambda *_: None))

    def require_start(self, given: bool) -> None:
        if self.penalty and not given:
            raise ValueError("A penalty needs a model to pull toward. Start from yesterday's fit (--start).")


def check_surface(surface: Any) -> None:
    if not isinstance(surface, Surface):
        raise TypeError(f"surface must be what read_quotes returns, got {type(surface).__name__}.")


def pose(model: Any, surface: Surface, weigh: Weigh, settings: FitSettings) -> tuple[WholeProblem, Floats, bool]:
    """The problem, the points to start from, and whether the first is the user's."""
    shape, given = template(model, settings.regimes, settings.switch_jumps)
    settings.require_start(given)
    layout, values = lay_out(with_events(shape, settings.events))
    values = np.where([given or slot.owner is fst.DatedJump for slot in layout.slots], values, np.nan)
    scales = targets_of(surface.quotes, np.ones(len(surface.quotes))).scales
    space = Space(layout, values, scales, settings.fixed or (), settings.bounds or {})
    size, count = len(space.lower), int((weigh(surface.quotes) > 0).sum())
    if count < size and not settings.penalty:
        raise ValueError(f"{count} quotes cannot determine {size} parameters. Fix some, or use a simpler model.")
    usual = 1 if space.has_weights else 4 if size <= 1 else 8 if size <= 5 else 16 if size <= 8 else 2 * size + 4
    starts = settings.starts or usual
    first = [space.point(values)] if given else []
    points = np.array([*first, *space.draw(starts - len(first), settings.seed)])
    loss = Loss(settings.loss, settings.robust, settings.penalty, first[0] if given else 0.0)
    return WholeProblem(space, loss, weigh, settings.search), points, given
