"""The fits of a book's underlyings, and the model and market of a trade on one or several of them."""

import dataclasses
import os
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

import fstjax as fst
from fstjax.io.errors import listed
from fstjax.io.listings import underlying_of
from fstjax.trades.revaluation import Scenario
from fstjax.trades.rolling import with_knots

from ..fit import Fit

Source = Fit | str | os.PathLike[str]
"""A fit, or the path of a saved one."""


def loaded(fit: Any, argument: str) -> Fit:
    if not isinstance(fit, Fit | str | os.PathLike):
        raise TypeError(f"{argument} must be a Fit or the path of a saved one, got {type(fit).__name__}.")
    return fit if isinstance(fit, Fit) else Fit.load(fit)


def name_of(fit: Fit) -> str:
    """Its underlying, as a book's are spelled once they are read. It is empty if the quotes gave none."""
    return underlying_of(fit.source["underlying"] or "")


def by_name(fits: Any, argument: str) -> dict[str, Fit]:
    """From a dict by name, or from a list of fits that know their own."""
    if isinstance(fits, Mapping):
        pairs = [(underlying_of(str(name)), loaded(fit, argument)) for name, fit in fits.items()]
    elif isinstance(fits, Sequence) and not isinstance(fits, str):
        pairs = [(name_of(fit), fit) for fit in (loaded(each, argument) for each in fits)]
    else:
        raise TypeError(f"{argument} must be a list of fits, or a dict of them by name, got {type(fits).__name__}.")
    names = [name for name, _ in pairs]
    if not names or not all(names) or len(set(names)) < len(names):
        raise ValueError(
            f"{argument} must have one fit for each underlying, but their names are {listed(names) or 'none'}. "
            'Name them, as in {"SPX": fit} (--fit SPX=fit.json).'
        )
    return dict(pairs)


@dataclasses.dataclass(frozen=True)
class Underlyings:
    """What some trades are on. Several assets are joined by the `correlation` of each pair."""

    fits: tuple[Fit, ...]
    later: tuple[Fit, ...]
    correlation: tuple[float, ...]
    knots: int
    """In every curve, so that all of a book's markets can share their compiled programs."""

    def today(self, models: Sequence[fst.Model] | None = None) -> Scenario:
        """With these `models` in place of the fitted ones."""
        return self._joined(self.fits, models or [fit.model for fit in self.fits])

    def afterwards(self) -> Scenario | None:
        return self._joined(self.later, [fit.model for fit in self.later]) if self.later else None

    def moved_leaves(self) -> list[bool]:
        """For each leaf of today's model, once it is prepared, whether the quotes move it."""
        moved = [is_moved for fit in self.fits for is_moved in fit._refits.moved_leaves]
        return moved + [False] * (len(jax.tree.leaves(self.today().model.prepared(0.0))) - len(moved))

    def by_asset(self, leaves: list[Any]) -> list[list[Any]]:
        """From an entry for each of those leaves, those of each fit's."""
        remaining = iter(leaves)
        return [[next(remaining) for _ in fit._refits.moved_leaves] for fit in self.fits]

    def _joined(self, fits: tuple[Fit, ...], models: Sequence[fst.Model]) -> Scenario:
        """Several assets have the first one's rates, and their own forwards."""
        first = with_knots(fits[0].market, self.knots)
        if len(fits) == 1:
            return Scenario(models[0], first)
        times = np.unique(np.concatenate([fit.expiries["maturity"] for fit in (*self.fits, *self.later)]).round(8))
        kept = (fit.market.forward(times) * first.discount(times) / fit.market.spot for fit in fits)
        yields = [fst.Curve(times, -np.log(share) / times) for share in kept]
        matrix, pairs = np.eye(len(fits)), np.triu_indices(len(fits), 1)
        matrix[pairs] = matrix[pairs[::-1]] = self.correlation
        spots = [float(fit.market.spot) for fit in fits]
        return Scenario(fst.MultiAsset(models, matrix), fst.Market(spots, first.rate, yields))
