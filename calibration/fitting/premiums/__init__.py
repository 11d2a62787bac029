"""A premium that depends on the model: take it out of the quotes, fit what is left, and repeat."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd

import fstjax as fst
from fstjax.engine.accuracy import Accuracy
from fstjax.processes import process_of

from ...quotes import Surface
from ...quotes.surface import renetted
from ..minimum import Minimum, root_mean_square
from .strips import Strips

AnySolution = TypeVar("AnySolution", bound=Minimum)

_ROUNDS = 25
_LOOSE = 1e-4  # of the spot: several times quicker than the standard bound, and errors are mostly a tenth of it
_MIDDLING, _FOR_PIECES = fst.Grid(8192), fst.Grid(2048, 48)


def _accuracies(model: fst.Model, surface: Surface) -> list[tuple[Accuracy, float]]:
    """Those to try in turn, each with a share of the spot by which a price may be off whatever its bound.

    Fitted tails are often heavy, and would take a strip through several sizes of lattice. One mostly serves.
    """
    process = process_of(model, fst.Market(surface.spot))
    if process.has_variance:
        return [(_LOOSE, 0.0)]
    if len(process.knots) > len(process.jump_times):
        return [(_FOR_PIECES, _LOOSE)]
    return [(_LOOSE, 0.0)] if surface.dividends else [(_MIDDLING, 0.0), ("standard", 0.0)]


def _less_premium(solution: Minimum, surface: Surface) -> tuple[Surface, bool]:
    """The surface net of the solution's premium, and whether every price behind that was sure."""
    for accuracy in _accuracies(model := solution.model, surface):
        premium = Strips(model, surface, *accuracy, solution.problem.search.progress)
        exercisable = surface.style == "american" and not surface.from_vols
        net = surface.without_premium(premium) if exercisable else renetted(surface, premium)
        if sure := premium.is_sure_of(net.quotes):
            break
    return net, sure


def settle(
    solution: AnySolution,
    surface: Surface,
    negligible: Callable[[pd.Series], float],
    cause: str,
    remedy: str,
) -> tuple[AnySolution, bool]:
    """Iterate until a new premium moves the vols, and the log forwards, by what is `negligible` beside the misses.

    Each round at least halves that move, so what is left is smaller than the last one. Also returns whether the last
    premium was sure.
    """
    last = np.inf
    for _ in range(_ROUNDS):
        earlier, (surface, sure) = surface, _less_premium(solution, surface)
        both = pd.merge(earlier.quotes, surface.quotes, on=["maturity", "strike", "is_call"])
        moves = both["vol_x"] - both["vol_y"], both["forward_x"] / both["forward_y"] - 1
        change = max(map(root_mean_square, moves))
        solution = solution.problem.polish(surface, solution.point)
        quotes = solution.quotes()
        misses = (quotes["model_vol"] - quotes["vol"]).abs()
        # Quotes that cross a threshold of the cleaning, in and out, leave a small change that never shrinks.
        if change <= negligible(misses) or 0.9 * last < change <= 0.1 * root_mean_square(misses):
            return solution, sure
        last = change
    failure = f"{cause} still moved the vols by {change:.2g} after {_ROUNDS} rounds. {remedy}"
    return dataclasses.replace(solution, failure=failure), sure
