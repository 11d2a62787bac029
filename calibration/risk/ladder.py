"""The change in each trade's value as the spot and every vol move. The spots at one level of the vols share a solve."""

from typing import NamedTuple

import numpy as np

from fstjax.trades.revaluation import Revaluation

from ..quotes.black import Floats
from .underlyings import Underlyings

_SLACK = 10  # times the bound of the book's value, which is the sum of its positions' bounds


class Moves(NamedTuple):
    """The ladder's rows and columns."""

    spot: Floats
    vol: Floats

    @property
    def levels(self) -> list[float]:
        """The moves of the vols that need a solve, with no move first."""
        return [0.0, *self.vol[self.vol != 0].tolist()] if len(self.spot) and len(self.vol) else []


def changes(trades: Revaluation, on: Underlyings, sizes: Floats, moves: Moves) -> tuple[Floats, list[int]]:
    """[trades, spot moves, vol moves], for one of each contract; and the trades that put a cell's bound in doubt.

    Every trade is solved once at each level, roughly. Only those that the book's bound needs are refined.
    """
    spot_moves = np.append(0, moves.spot[moves.spot != 0])
    prices, unsure, checked = {}, set[int](), np.zeros(())
    ends = {min(moves.levels, default=0.0), max(moves.levels, default=0.0)}
    for level in sorted(moves.levels, key=lambda level: level not in ends):
        scenario = on.today([fit._refits.parallel.at(level).model for fit in on.fits])
        rough = trades.solve(scenario, 1 + spot_moves, rough=True, checks=level in ends)
        # Coarser solves check the lowest and the highest vols. The worse of the two stands for those between.
        errors, allowed = rough.errors[..., 0].copy(), _SLACK * rough.allowed[..., 0]
        if level in ends:
            checked = np.fmax(checked, errors)
        prices[level], errors = rough.prices, errors if level in ends else np.fmax(errors, checked)
        if worst := _worst(sizes, errors - allowed):
            fine = trades.solve(scenario, 1 + spot_moves, slack=_SLACK, only=set(worst))
            prices[level][worst], errors[worst] = fine.prices[worst], fine.errors[worst, :, 0]
            unsure.update(_worst(sizes, errors - allowed))
    table = np.zeros((len(sizes), len(moves.spot), len(moves.vol)))
    rows = [spot_moves.tolist().index(move) for move in moves.spot]
    for column, level in enumerate(moves.vol if prices else ()):
        table[..., column] = prices[level][:, rows] - prices[0][:, :1]
    return table, sorted(unsure)


def _worst(sizes: Floats, excess: Floats) -> list[int]:
    """The fewest trades without whose `excess` of error over bound, at each spot, the book would have none."""
    excess = np.nan_to_num(np.abs(sizes)[:, None] * excess, nan=0.0, neginf=0.0)
    total, chosen = excess.sum(0), list[int]()
    while total.max() > 0 and excess[place := int(excess[:, total.argmax()].argmax()), total.argmax()] > 0:
        chosen.append(place)
        total, excess[place] = total - excess[place].clip(0), 0
    return chosen
