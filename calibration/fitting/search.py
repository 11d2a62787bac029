"""Many starts race on a thinned surface, and the best are polished on the whole of it."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from ..quotes.black import Floats
from .descent import Descent
from .gradient_descent import GradientDescent
from .local import FitLoss
from .objective import SurfaceLoss
from .prices import ROWS

# Each heat: the share of the starts that run in it, and the share of `max_steps` that they have had by its end.
_HEATS = ((1.0, 0.02), (0.55, 0.05), (0.3, 0.12))
_ROUGH = 1e-5
_COARSE_EXPIRIES = 3 * ROWS


@dataclasses.dataclass(frozen=True)
class Search:
    """How hard to look. The fields are the keywords of `calibrate`."""

    optimizer: Any
    max_steps: int
    tolerance: float
    progress: Callable[[int, int], None]

    def start(self, objective: FitLoss, point: Floats, near: bool = False) -> Descent:
        """A descent that has yet to step. `near` says that a minimum is close, so the first step can be a bold one."""
        if self.optimizer is None:
            return Descent(objective, point, near)
        return GradientDescent(objective, point, self.optimizer)

    def polish(self, objective: FitLoss, point: Floats) -> Descent:
        """Go to the minimum that is close to `point`."""
        return self.start(objective, point, near=True).run(self.max_steps, self.tolerance)

    def failure(self, run: Descent) -> str | None:
        """Why it did not converge, or None if it did."""
        if run.converged(self.tolerance):
            return None
        if run.objective.is_plateau(run.best.point):
            return "it ended far from the quotes, where no parameter moves the prices. Start from a likelier model"
        return (
            f"the loss was still falling after {run.steps} steps. Raise max_steps (--max-steps)"
            if run.steps >= self.max_steps
            else "the optimiser stalled short of a minimum. Try another seed (--seed)"
        ) + ", or fix a parameter that the quotes do not determine"

    def best(self, objective: SurfaceLoss, starts: Floats) -> Descent:
        """The lowest minimum found. Of minima that tie, it is the one reached from the earliest start."""
        counts = [max(round(share * len(starts)), min(len(starts), 3)) for share, _ in _HEATS]
        done, total = 0, sum(counts) + len(starts)
        coarse, medium = (objective.thinned(expiries) for expiries in (_COARSE_EXPIRIES, None))
        runs = [self.start(coarse, start) for start in starts]
        for count, (_, steps) in zip(counts, _HEATS, strict=True):
            runs = _leaders(runs, count)
            for run in runs:
                run.run(max(round(steps * self.max_steps), 1), _ROUGH)
                self.progress(done := done + 1, total)
        # Thinning shifts the loss, so minima that are close on one surface are ranked again on the next.
        runs = _leaders(runs, max(len(starts) // 5, 3), 1.5)
        if len(medium.targets.strike) > len(coarse.targets.strike):
            runs = [self.start(medium, run.best.point, near=True) for run in runs]
            runs = [run.run(max(self.max_steps // 40, 1), _ROUGH) for run in runs]
        runs = [run.run(self.max_steps // 4, _ROUGH) for run in _leaders(runs, 3, 1.3)]
        self.progress((done + total) // 2, total)
        runs = _leaders(runs, 2, 1.02)
        if len(objective.targets.strike) > len(medium.targets.strike):
            runs = [self.polish(objective, run.best.point) for run in runs]
        else:
            runs = [run.run(self.max_steps, self.tolerance) for run in runs]
        self.progress(total, total)
        return _leaders(runs, 1)[0]


def _leaders(runs: list[Descent], count: int, within: float = np.inf) -> list[Descent]:
    """The best runs, in their first order, without those that repeat a minimum or are not `within` times the best."""
    valid = [run for run in runs if np.isfinite(run.best.value)]
    if not valid:
        raise ValueError(
            "The model is invalid, or prices to NaN, at every start. "
            "Check the fixed values and the bounds, or pass a valid model to start from."
        )
    distinct: list[Descent] = []
    for run in valid:
        noise = run.objective.resolution**2 * 100
        if not any(abs(other.best.value - run.best.value) <= 3 * _ROUGH * run.best.value + noise for other in distinct):
            distinct.append(run)
    values = sorted(run.best.value for run in distinct)
    return [run for run in distinct if run.best.value <= min(values[:count][-1], within * max(values[0], 1e-300))]
