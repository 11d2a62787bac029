"""The quotes as the loss sees them: in units of the forward, weighted, and thinned for the search."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..quotes.black import Floats, intrinsic
from .parameters.ranges import Scales
from .prices import WIDTH


class Targets(NamedTuple):
    """Sorted by maturity and strike. `unit` is the discounted forward, and `value` the time value in that unit.

    An error is multiplied by its `emphasis`, whose mean square is 1. A quote stands for a `share` of the surface.
    """

    maturity: Floats
    strike: Floats
    unit: Floats
    value: Floats
    vol: Floats
    emphasis: Floats
    share: Floats

    def take(self, index: ArrayLike) -> "Targets":
        return Targets(*(column[np.asarray(index)] for column in self))

    @property
    def scales(self) -> Scales:
        distance = np.abs(np.log(self.strike)) / (self.vol * np.sqrt(self.maturity))
        near = distance <= max(1.0, distance.min())
        time = float(np.median(self.maturity))
        return Scales(float(np.clip(np.median(self.vol[near]), 0.02, 3)), float(np.clip(time, 0.01, 2)))


def targets_of(quotes: pd.DataFrame, weights: Floats) -> Targets:
    maturity, strike, forward, discount, price, vol = (
        quotes[["maturity", "strike", "forward", "discount", "price", "vol"]].to_numpy(dtype=float).T
    )
    value = (price / discount - intrinsic(forward, strike, quotes["is_call"].to_numpy())) / forward
    used = weights > 0
    emphasis = np.sqrt(weights / weights[used].mean())
    return Targets(maturity, strike / forward, discount * forward, value, vol, emphasis, used / used.sum())


def weighted_targets(quotes: pd.DataFrame, weights: Floats) -> Targets:
    """Of those that have a weight."""
    return targets_of(quotes[weights > 0], weights[weights > 0])


def thinned(targets: Targets, expiries: int | None = None) -> Targets:
    """One row of strikes at each of so many expiries. Each quote kept carries the weight of those it stands for."""
    times, first = np.unique(targets.maturity, return_index=True)
    smiles = [_thin_smile(targets.take(index)) for index in np.split(np.arange(len(targets.strike)), first[1:])]
    if expiries is not None and len(times) > expiries:
        # The first and last expiries stand alone: a model that had not seen them would be free to miss them widely.
        # The rest are grouped evenly in a blend of rank and log-maturity, since the short end changes fastest.
        inner = times[1:-1]
        position = (np.log(inner / inner[0]) / np.log(inner[-1] / inner[0]) + np.linspace(0, 1, len(inner))) / 2
        groups = np.array([-1, *np.minimum((position * (expiries - 2)).astype(int), expiries - 3), expiries])
        smiles = [_one_for_all([smiles[k] for k in np.flatnonzero(groups == group)]) for group in np.unique(groups)]
    return Targets(*(np.concatenate(column) for column in zip(*smiles, strict=True)))


def _thin_smile(smile: Targets) -> Targets:
    size = len(smile.strike)
    if size <= WIDTH:
        return smile
    # Runs are shorter in the wings, where listed strikes are further apart.
    spacing = np.log(smile.strike / smile.strike[0]) / max(np.log(smile.strike[-1] / smile.strike[0]), 1e-12)
    runs = np.minimum(((0.7 * np.linspace(0, 1, size) + 0.3 * spacing) * WIDTH).astype(int), WIDTH - 1)
    _, first, counts = np.unique(runs, return_index=True, return_counts=True)
    share, weight = (np.add.reduceat(x, first) for x in (smile.share, smile.share * smile.emphasis**2))
    middle = first + (counts - np.arange(len(counts)) % 2) // 2
    return smile.take(middle)._replace(share=share, emphasis=np.sqrt(weight / share))


def _one_for_all(smiles: list[Targets]) -> Targets:
    shares = np.array([smile.share.sum() for smile in smiles])
    weights = np.array([smile.share @ smile.emphasis**2 for smile in smiles])
    k = int(np.searchsorted(np.cumsum(shares), shares.sum() / 2))
    growth = shares.sum() / shares[k]
    louder = np.sqrt(weights.sum() / weights[k] / growth)
    return smiles[k]._replace(share=smiles[k].share * growth, emphasis=smiles[k].emphasis * louder)
