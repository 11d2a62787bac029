"""How a fitted model follows its quotes when their vols move."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import fstjax as fst
from fstjax.market import has_cash_dividends
from fstjax.sensitivities import STEPS, VolPath

from .fitting.minimum import Minimum
from .fitting.posing import FitSettings
from .fitting.prices import time_values_of
from .fitting.vols import Smiles
from .quotes import Surface
from .quotes.black import Floats, black_price

POINT = 0.01
SPOT_STEP = 0.01
"""Between the refits that second derivatives are taken from: in every vol, and as a share of the spot."""

_LEAST_KEPT = 0.25  # of a vol, however far a scenario lowers it
_LONGEST_STEP = 0.025
_SHORT_STEP = 2.5e-4  # for the slope of the smile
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

    def __init__(self, solution: Minimum, quotes: pd.DataFrame, market: fst.Market) -> None:
        weights, problem = quotes["weight"].to_numpy(), solution.problem
        search = dataclasses.replace(FitSettings().search, tolerance=min(problem.search.tolerance, _TOLERANCE))
        self._problem = dataclasses.replace(problem, weigh=lambda _: weights, search=search)
        self.solution, self._weighted = solution, weights > 0
        self.parallel = VolMove(self, lambda size: np.full(len(quotes), size), POINT, "every vol moved by {:+g} points")
        """Every vol rises alike."""
        self.sticky = VolMove(self, self._smile_move(quotes, market), SPOT_STEP, "the spot moved by {:+g}%")
        """The spot rises by a share of itself and each vol stays with its strike, as seen from the forward."""

    def after(self, shift: ArrayLike, start: Minimum | None = None) -> Minimum:
        """The minimum near that of `start`, once the vols have moved."""
        found = self._problem.polish(moved(self.solution.surface, shift), (start or self.solution).point)
        return dataclasses.replace(found, local_times=self.solution.local_times)

    def doubts(self, levels: Sequence[float]) -> list[str]:
        """Fit again a step either way along each move, and at these `levels` of every vol. Name any that fails."""
        sizes = {self.parallel: np.union1d([-POINT, POINT], levels), self.sticky: [-SPOT_STEP, SPOT_STEP]}
        return [doubt for move, own in sizes.items() if (doubt := move.doubt(*own))]

    def tangent(self, change: Floats) -> list[Any]:
        """The derivative of each leaf of the model along a `change` in the vols, or None where no value moves it."""
        solution = self.solution
        _, tangent = eqx.filter_jvp(solution.build, (solution.values,), (solution.slope(change[self._weighted]),))
        structure: Any = jax.tree.structure(solution.model)
        return structure.flatten_up_to(tangent)

    @property
    def moved_leaves(self) -> list[bool]:
        return [leaf is not None for leaf in self.parallel.tangent]

    def in_values(self, gradient: list[Any]) -> Floats:
        """A gradient in the `moved_leaves`, as one in the solution's values."""

        def leaves(values: Any) -> list[Any]:
            pairs = zip(jax.tree.leaves(self.solution.build(values)), self.moved_leaves, strict=True)
            return [leaf if is_moved else None for leaf, is_moved in pairs]

        return np.asarray(jax.vjp(leaves, self.solution.values)[1](gradient)[0])

    def _smile_move(self, quotes: pd.DataFrame, market: fst.Market) -> Callable[[float], Floats]:
        """A quote's place on the smile then has the vol of the strike that the forward's rise has brought there."""
        maturity, moneyness = quotes["maturity"].to_numpy(), (quotes["strike"] / quotes["forward"]).to_numpy()

        @functools.cache
        def vols(size: float) -> Floats:
            strikes = moneyness * (1 + size * forward_elasticity(market, maturity))
            return Smiles(maturity, strikes).implied(time_values_of(self.solution.model, maturity, strikes))

        return lambda size: vols(size) - vols(0.0)


class VolMove:
    """How a solution follows one move of the vols. `shifts` gives that of each quote, for a move of some size."""

    def __init__(self, refits: Refits, shifts: Callable[[float], Floats], step: float, wording: str) -> None:
        self._refits, self._shifts, self.step, self._wording = refits, shifts, step, wording
        self._found = {0.0: refits.solution}

    def at(self, size: float) -> Minimum:
        """The same minimum, followed in short steps."""
        if size not in self._found:
            nearer = np.sign(size) * _LONGEST_STEP * (np.ceil(abs(size) / _LONGEST_STEP - 1e-9) - 1)
            self._found[size] = self._refits.after(self._shifts(size), self.at(float(nearer)))
        return self._found[size]

    def doubt(self, *sizes: float) -> str | None:
        """A sentence, if any of these refits did not converge."""
        if not (failed := [self._wording.format(100 * size) for size in sizes if self.at(size).failure]):
            return None
        return (
            f"The refits with {', '.join(failed)} did not converge, so what comes from them (scenarios and second "
            "derivatives) may be rough. Fix a parameter that the quotes do not determine."
        )

    @functools.cached_property
    def slopes(self) -> Floats:
        """The derivative of each quote's vol in the size."""
        return (self._shifts(_SHORT_STEP) - self._shifts(-_SHORT_STEP)) / (2 * _SHORT_STEP)

    @functools.cached_property
    def tangent(self) -> list[Any]:
        return self._refits.tangent(self.slopes)

    @functools.cached_property
    def path(self) -> VolPath:
        models = (jax.tree.leaves(self.at(self.step * count).model) for count in STEPS)
        points = zip(self.tangent, map(np.stack, zip(*models, strict=True)), strict=True)
        return VolPath(self.tangent, np.asarray(self.step), [None if own is None else each for own, each in points])


def forward_elasticity(market: fst.Market, maturity: Floats) -> Floats | float:
    """The share by which each forward rises, over that of the spot. Only cash dividends make it more than 1."""
    if not has_cash_dividends(market):
        return 1.0
    doubled = dataclasses.replace(market, spot=2 * market.spot)
    return np.asarray(doubled.forward(maturity) / market.forward(maturity)) - 1
