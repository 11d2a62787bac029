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
from fstjax._jax.threads import side_by_side
from fstjax.market import has_cash_dividends
from fstjax.preparation import Leaves, prepared_slope, pulled_back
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

MOST_UNFOLLOWED = 0.25
"""Of the smile's move with the spot, for sticky-strike Greeks to be near Black's."""

_LEAST_KEPT = 0.25  # of a vol, however far a scenario lowers it
_LONGEST_STEP = 0.025
_FLAT = 1e-5  # a smile whose vols move by less has nothing to follow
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
        self.solution, self._quotes, self._market = solution, quotes, market
        self._smile = functools.cache(lambda size: self._vols(solution.model, size))
        self.parallel = VolMove(self, lambda size: np.full(len(quotes), size), POINT, "every vol moved by {:+g} points")
        """Every vol rises alike."""
        self.sticky = VolMove(
            self, lambda size: self._smile(size) - self._smile(0.0), SPOT_STEP, "the spot moved by {:+g}%"
        )
        """The spot rises by a share of itself and each vol stays with its strike, as seen from the forward."""

    def after(self, shift: ArrayLike, start: Minimum | None = None) -> Minimum:
        """The minimum near that of `start`, once the vols have moved."""
        found = self._problem.polish(moved(self.solution.surface, shift), (start or self.solution).point)
        return dataclasses.replace(found, local_times=self.solution.local_times)

    def doubts(self, levels: Sequence[float]) -> list[str]:
        """Fit again a step either way along each move, and at these `levels` of every vol. Name any that fails."""
        found = self.parallel.doubt(*np.union1d([-POINT, POINT], levels)), self.sticky.doubt(-SPOT_STEP, SPOT_STEP)
        return [doubt for doubt in found if doubt]

    def tangent(self, change: Floats) -> Leaves:
        """The derivative of each leaf of the model along a `change` in the vols, or None where no value moves it."""
        solution, weighted = self.solution, self._quotes["weight"].to_numpy() > 0
        _, tangent = eqx.filter_jvp(solution.build, (solution.values,), (solution.slope(change[weighted]),))
        structure: Any = jax.tree.structure(solution.model)
        return structure.flatten_up_to(tangent)

    @functools.cached_property
    def tangents(self) -> list[Leaves]:
        """Of the leaves that a solve sees, the prepared model's: along `parallel`, along `sticky`, and in time."""
        model, own = self.solution.model, [self.parallel.tangent, self.sticky.tangent]
        if model.prepared(0.0) is model:
            return [*own, jax.tree.map(np.zeros_like, own[0])]
        return [*(prepared_slope(model, slope) for slope in own), prepared_slope(model, ageing=1.0)]

    @functools.cached_property
    def moved_leaves(self) -> list[bool]:
        """For each leaf of the prepared model, whether the quotes move it."""
        model = self.solution.model
        if (ready := model.prepared(0.0)) is model:
            return [leaf is not None for leaf in self.parallel.tangent]
        return [True] * len(jax.tree.leaves(ready))

    def in_values(self, gradient: Leaves) -> Floats:
        """A gradient in the `moved_leaves`, as one in the solution's values."""
        model, back = eqx.filter_vjp(self.solution.build, self.solution.values)
        structure: Any = jax.tree.structure(ready := model.prepared(0.0))
        blank = structure.flatten_up_to(jax.tree.map(np.zeros_like, eqx.filter(ready, eqx.is_inexact_array)))
        whole = structure.unflatten(eqx.combine(gradient, blank))
        return np.asarray(back(whole if ready is model else pulled_back(model, whole))[0])

    @functools.cached_property
    def unfollowed(self) -> float:
        """The share of the smile's move along `sticky` that a new fit misses, as a root mean square in the weights."""
        wanted, today = self._smile(SPOT_STEP), self._smile(0.0)
        misses = [own - wanted for own in (self._vols(self.sticky.at(SPOT_STEP).model, 0.0), today)]
        after, before = (np.linalg.norm(self._quotes["weight"] * miss) for miss in misses)
        return float(after / max(before, _FLAT * np.linalg.norm(self._quotes["weight"])))

    @property
    def sticky_doubt(self) -> str | None:
        if self.unfollowed <= MOST_UNFOLLOWED:
            return None
        return (
            f"When the spot moves, this model misses {min(self.unfollowed, 1):.0%} of the move that keeps each vol "
            "at its strike. So its sticky-strike delta and gamma are those of a new fit, and may be far from Black's. "
            "A close fit (--model mixture --piecewise) follows that move."
        )

    def _vols(self, model: fst.Model, rise: float) -> Floats:
        """A model's, at the strikes that take each quote's place against the forward as the spot has this `rise`."""
        maturity, strike, forward = self._quotes[["maturity", "strike", "forward"]].to_numpy().T
        moneyness = strike / forward * (1 + rise * forward_elasticity(self._market, maturity))
        return Smiles(maturity, moneyness).implied(time_values_of(model, maturity, moneyness))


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
    def tangent(self) -> Leaves:
        return self._refits.tangent(self.slopes)

    @functools.cached_property
    def path(self) -> VolPath:
        with side_by_side(lambda move: move.tangent, [self], 1) as (tangent,):  # each has its own programs to compile
            models = [jax.tree.leaves(self.at(self.step * count).model) for count in STEPS]
            points = zip(tangent(), map(np.stack, zip(*models, strict=True)), strict=True)
        return VolPath(self.tangent, np.asarray(self.step), [None if own is None else each for own, each in points])


def forward_elasticity(market: fst.Market, maturity: Floats) -> Floats | float:
    """The share by which each forward rises, over that of the spot. Only cash dividends make it more than 1."""
    if not has_cash_dividends(market):
        return 1.0
    doubled = dataclasses.replace(market, spot=2 * market.spot)
    return np.asarray(doubled.forward(maturity) / market.forward(maturity)) - 1
