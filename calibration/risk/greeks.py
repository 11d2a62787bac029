"""Each trade's Greeks under the fits of its underlyings.

First derivatives come from one reverse pass, and a dot product with the way that the model follows its quotes. Second
derivatives in the vols come from new fits a step either way, because a fit turns a corner at every bound.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from fstjax.trades.revaluation import Revaluation, Valued

from ..quotes.black import Floats
from ..refits import VolMove
from .underlyings import Underlyings

OF_TRADE = ("theta", "rho")
OF_ASSET = ("delta", "gamma", "vega", "vanna", "volga", "sticky_strike_delta", "sticky_strike_gamma")
NAMES = (*OF_ASSET[:2], *OF_TRADE, *OF_ASSET[2:])


class TradeGreeks(NamedTuple):
    of_trade: dict[str, Floats]
    """Those named in `OF_TRADE`, for one of each contract."""
    of_asset: list[dict[str, Floats]]
    """For each asset, those named in `OF_ASSET`."""
    gradients: list[list[Any]]
    """For each asset, that of the positions that have a vega, in the leaves of its prepared model."""


def passes(assets: int) -> int:
    return 1 + 4 * assets


def greeks_of(trades: Revaluation, valued: Valued, on: Underlyings, sizes: Floats) -> TradeGreeks:
    moves = [(fit._refits.parallel, fit._refits.sticky) for fit in on.fits]
    tangents = [np.array([*map(flat, fit._refits.tangents)]) for fit in on.fits]
    of_trade, along = np.full((2, len(sizes)), np.nan), np.full((len(moves), 3, len(sizes)), np.nan)
    gradients = [jax.tree.map(lambda leaf: np.zeros(leaf.shape), fit._refits.tangents[0]) for fit in on.fits]
    for place, slopes in trades.slopes(valued, on.today(), on.moved_leaves()):
        of_trade[:, place] = slopes.theta, slopes.rho
        for asset, leaves in enumerate(on.by_asset(slopes.leaves)):
            along[asset, :, place] = tangents[asset] @ flat(leaves)
            if np.isfinite(along[asset, 0, place]):
                for total, leaf in zip(*map(jax.tree.leaves, (gradients[asset], leaves)), strict=True):
                    total += sizes[place] * leaf

    of_trade[0] += along[:, 2].sum(0)

    def second_order(asset: int, move: VolMove) -> tuple[Floats, Floats]:
        """The derivative of delta along the move, and the price's second derivative."""
        models = [fit.model for fit in on.fits]
        sides = ([*models[:asset], move.at(size).model, *models[asset + 1 :]] for size in (-move.step, move.step))
        down, up = (trades.changes(valued, on.today(own)) for own in sides)
        return (up - down)[:, 1 + asset] / (2 * move.step), (up + down)[:, 0] / move.step**2

    def of_asset(asset: int) -> dict[str, Floats]:
        delta, gamma, spot = valued.deltas[:, 0, asset], valued.gammas[:, 0, asset], float(on.fits[asset].market.spot)
        (vega, slope), (vanna, volga), (cross, bend) = along[asset, :2], *(second_order(asset, m) for m in moves[asset])
        sticky = delta + slope / spot, gamma + 2 * cross / spot + bend / spot**2
        return dict(zip(OF_ASSET, (delta, gamma, vega, vanna, volga, *sticky), strict=True))

    return TradeGreeks(dict(zip(OF_TRADE, of_trade, strict=True)), [*map(of_asset, range(len(moves)))], gradients)


def flat(leaves: list[Any]) -> Floats:
    return np.concatenate([np.zeros(0), *map(np.ravel, jax.tree.leaves(leaves))])
