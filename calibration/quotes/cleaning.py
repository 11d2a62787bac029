"""Which quotes of a chain to leave out, and why."""

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression

from .black import Floats

_NEIGHBOURS = 3


def unusable(options: pd.DataFrame) -> np.ndarray:
    """A reason against each quote that is not a two-sided market."""
    bid, ask = options["bid"], options["ask"]
    return np.select([~(bid > 0), ~(ask > 0), bid > ask], ["no bid", "no ask", "crossed"], "")


def screen(quotes: pd.DataFrame) -> pd.Series:
    """A reason against each quote that breaks its expiry's smile."""
    reasons = pd.Series("", quotes.index, dtype=object)
    for _, smile in quotes.sort_values("strike").groupby("maturity"):
        reasons[smile.index[_arbitrage(smile)]] = "arbitrage"
    return reasons


def _excess(strike: Floats, bid: Floats, ask: Floats) -> tuple[Floats, np.ndarray]:
    """How far each bid is above the highest convex, falling curve under the asks, and that curve's corners."""
    widths = np.diff(strike)
    fit = isotonic_regression(np.diff(ask) / widths, weights=widths)
    hull = ask[0] + np.append(0.0, np.cumsum(np.minimum(fit.x, 0) * widths))
    return np.maximum(bid - hull - 1e-9, 0), fit.blocks


def _arbitrage(smile: pd.DataFrame) -> np.ndarray:
    """The fewest quotes, chosen greedily, without which no spread or butterfly can be bought for less than nothing."""
    forward, discount = smile["forward"].iloc[0], smile["discount"].iloc[0]
    # In units of the forward and as calls, after the call of strike 0, which is worth 1.
    strike = np.append(0.0, smile["strike"] / forward)
    shift = np.where(smile["is_call"], 0.0, 1 - strike[1:])
    bid, ask = (np.append(1.0, smile[name] / (forward * discount) + shift) for name in ("bid", "ask"))
    kept = np.arange(len(strike))
    while len(kept) > 2:
        excess, corners = _excess(strike[kept], bid[kept], ask[kept])
        if not excess.any():
            break
        worst = int(np.argmax(excess))
        after = np.searchsorted(corners, worst)
        suspects = {worst, corners[after - 1], corners[after], int(np.argmin(ask[kept][:worst]))} - {0}

        def left_over(suspect: int, kept: np.ndarray = kept) -> float:
            rest = np.delete(kept, suspect)
            return float(_excess(strike[rest], bid[rest], ask[rest])[0].sum())

        kept = np.delete(kept, min(sorted(suspects), key=left_over))
    return ~np.isin(np.arange(1, len(strike)), kept)
