"""How a fitted model follows its quotes when their vols move."""

import dataclasses
import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import fstjax as fst
from fstjax.sensitivities import STEPS, VolPath

from .fitting.minimum import Minimum
from .fitting.posing import FitSettings
from .quotes import Surface
from .quotes.black import Floats, black_price

POINT = 0.01
SHIFTS = tuple(POINT * step for step in STEPS)
"""Of the refits that volga is taken from."""

_LEAST_KEPT = 0.25  # of a vol, however far a scenario lowers it
_LONGEST_STEP = 0.025
_TOLERANCE = 1e-10  # a second difference magnifies what a refit leaves undone


def moved(surface: Surface, shift: ArrayLike) -> Surface:
    """The surface with each quote's vol moved by `shift`, and its price, bid and ask alongside."""
    quotes = surface.quotes
    old = quotes["vol"].to_numpy()
    new = np.maximum(old + np.asarray(shift), _LEAST_KEPT * old)
    terms = [quotes[name].to_numpy() for name in ("forward", "strike", "maturity", "discount", "is_call")]
    rise = black_price(new, *terms) - black_price(old, *terms)
    changes = {name: quotes[name] + rise for name in ("price", "bid", "ask")}
    changes |= {name: quotes[name] + (new - old) for name in ("vol", "bid_vol", "ask_vol")}
    return dataclasses.replace(surface, quotes=quotes.assign(**changes))


class Refits:
    """One solution, fitted again to moved vols. The weights in `quotes`, the forwards and any premiums are held."""

    def __init__(self, solution: Minimum, quotes: pd.DataFrame) -> None:
        weights, problem = quotes["weight"].to_numpy(), solution.problem
        search = dataclasses.replace(FitSettings().search, tolerance=min(problem.search.tolerance, _TOLERANCE))
        self._problem = dataclasses.replace(problem, weigh=lambda _: weights, search=search)
        self.solution, self._parallel = solution, {0.0: solution}

    def after(self, shift: ArrayLike, start: Minimum | None = None) -> Minimum:
        """The minimum near that of `start`, once the vols have moved."""
        found = self._problem.polish(moved(self.solution.surface, shift), (start or self.solution).point)
        return dataclasses.replace(found, local_times=self.solution.local_times)

    def parallel(self, shift: float) -> Minimum:
        """The same minimum, followed in short steps as every vol moves alike."""
        if shift not in self._parallel:
            nearer = np.sign(shift) * _LONGEST_STEP * (np.ceil(abs(shift) / _LONGEST_STEP - 1e-9) - 1)
            self._parallel[shift] = self.after(shift, self.parallel(float(nearer)))
        return self._parallel[shift]

    def doubt(self, *shifts: float) -> str | None:
        """A sentence, if any of these parallel refits did not converge."""
        failed = [f"{100 * shift:+g}" for shift in shifts if self.parallel(shift).failure]
        if not failed:
            return None
        return (
            f"The refits with every vol moved by {', '.join(failed)} points did not converge, so what comes from them "
            "(scenarios, vanna and volga) may be rough. Fix a parameter that the quotes do not determine."
        )

    @functools.cached_property
    def slope(self) -> Floats:
        """The derivative of each of the solution's values in a parallel move of every vol."""
        return self.solution.slope()

    @functools.cached_property
    def path(self) -> VolPath:
        _, tangent = eqx.filter_jvp(self.solution.build, (self.solution.values,), (self.slope,))
        structure: Any = jax.tree.structure(self.solution.model)
        slope = structure.flatten_up_to(tangent)  # None where no value moves a leaf
        points = map(np.stack, zip(*(jax.tree.leaves(self.parallel(shift).model) for shift in SHIFTS), strict=True))
        return VolPath(slope, POINT, [None if own is None else each for own, each in zip(slope, points, strict=True)])

    def in_values(self, gradient: fst.Model) -> Floats:
        """A gradient in the model, as one in the solution's values."""
        _, back = eqx.filter_vjp(self.solution.build, self.solution.values)
        return np.asarray(back(gradient)[0])
