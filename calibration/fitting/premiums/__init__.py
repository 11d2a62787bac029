"""A premium that depends on the model: take it out of the quotes, fit what is left, and repeat."""

import dataclasses
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import pandas as pd

import fstjax as fst
from fstjax._jax.threads import collected

from ...quotes import Surface
from ..minimum import Minimum, root_mean_square

AnySolution = TypeVar("AnySolution", bound=Minimum)

_ROUNDS = 25


def watched(net: Callable[..., Surface], *arguments: object) -> tuple[Surface, bool]:
    """The surface, and whether every price behind it was sure to be within its bound."""
    with collected(fst.AccuracyWarning) as doubts:
        surface = net(*arguments)
    return surface, not doubts


def settle(
    solution: AnySolution,
    surface: Surface,
    less_premium: Callable[[fst.Model, Surface], tuple[Surface, bool]],
    negligible: Callable[[pd.Series], float],
    cause: str,
    remedy: str,
) -> tuple[AnySolution, bool]:
    """Iterate until a new premium moves the vols, and the log forwards, by what is `negligible` beside the misses.

    Each round at least halves that move, so what is left is smaller than the last one. Also returns whether the last
    premium was sure.
    """
    last = np.inf
    for done in range(_ROUNDS):
        earlier, (surface, sure) = surface, less_premium(solution.model, surface)
        both = pd.merge(earlier.quotes, surface.quotes, on=["maturity", "strike", "is_call"])
        moves = both["vol_x"] - both["vol_y"], both["forward_x"] / both["forward_y"] - 1
        change = max(map(root_mean_square, moves))
        solution = solution.problem.polish(surface, solution.point)
        solution.problem.search.progress(done + 1, done + 2)
        quotes = solution.quotes()
        misses = (quotes["model_vol"] - quotes["vol"]).abs()
        # Quotes that cross a threshold of the cleaning, in and out, leave a small change that never shrinks.
        if change <= negligible(misses) or 0.9 * last < change <= 0.1 * root_mean_square(misses):
            return solution, sure
        last = change
    failure = f"{cause} still moved the vols by {change:.2g} after {_ROUNDS} rounds. {remedy}"
    return dataclasses.replace(solution, failure=failure), sure
