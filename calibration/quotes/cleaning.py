"""Which quotes of a chain to leave out, and why."""

import numpy as np
import pandas as pd
from scipy.ndimage import median_filter
from scipy.optimize import isotonic_regression

from .black import Floats

# How far, as a share of its vol, a quote's spread must be from where the others put it.
_SMILE_MARGIN = 0.04
_CALENDAR_MARGIN = 0.02


def unusable(options: pd.DataFrame) -> np.ndarray:
    """A reason against each quote that is not a two-sided market."""
    bid, ask = options["bid"], options["ask"]
    return np.select([~(bid > 0), ~(ask > 0), bid > ask], ["no bid", "no ask", "crossed"], "")


def screen(quotes: pd.DataFrame, is_american: bool) -> pd.Series:
    """A reason against each quote that the others contradict, and "" for the rest."""
    quotes = quotes.sort_values("strike")
    reasons = pd.Series("", quotes.index, dtype=object)
    # Early exercise puts a step in the smile where puts give way to calls.
    keys = ["maturity", "is_call"] if is_american else ["maturity"]
    for _, smile in quotes.groupby(keys):
        for reason, test in (("wide spread", _wide), ("off the smile", _off_smile), ("arbitrage", _arbitrage)):
            if (failed := test(smile)).any():
                reasons[smile.index[failed]] = reason
                smile = smile[~failed]
    reasons[_calendar(quotes[reasons == ""])] = "calendar arbitrage"
    return reasons


def _wide(smile: pd.DataFrame) -> np.ndarray:
    """A token bid or ask: the spread is many times its neighbours', so that the mid means nothing."""
    vols, prices = (smile["ask_vol"] - smile["bid_vol"]).to_numpy(), (smile["ask"] - smile["bid"]).to_numpy()
    usual_vols, usual_prices = (median_filter(width, size=7, mode="mirror") for width in (vols, prices))
    return (vols > 0.2 * smile["vol"].to_numpy()) & (vols > 3 * usual_vols) & (prices > 4 * usual_prices)


def _off_smile(smile: pd.DataFrame) -> np.ndarray:
    """Stale quotes, worst first, among strikes too far apart for them to be an arbitrage.

    Whichever way a smooth smile bends, it passes between the chord of a point's two neighbours and the lines that
    continue it from the left and from the right. A spike is beyond all three.
    """
    place = np.log(smile["strike"].to_numpy())
    bid, vol, ask = (smile[name].to_numpy() for name in ("bid_vol", "vol", "ask_vol"))
    kept = np.arange(len(place))
    while len(kept) >= 5:
        own = kept[2:-2]
        neighbours = ((kept[1:-3], kept[3:-1]), (kept[:-4], kept[1:-3]), (kept[3:-1], kept[4:]))
        lines = [vol[a] + (vol[b] - vol[a]) * (place[own] - place[a]) / (place[b] - place[a]) for a, b in neighbours]
        miss = np.maximum(bid[own] - np.max(lines, axis=0), np.min(lines, axis=0) - ask[own])
        miss = (miss - sum((ask - bid)[side] for side in neighbours[0]) / 2) / lines[0]
        if miss.max() < _SMILE_MARGIN:
            break
        kept = np.delete(kept, 2 + np.argmax(miss))
    return ~np.isin(np.arange(len(place)), kept)


def _calendar(quotes: pd.DataFrame) -> list[int]:
    """Quotes whose total variance is under that of both the two expiries before, or over that of both the two after.

    Two witnesses are needed, since one cannot tell which side of the conflict is the stale one.
    """
    groups = [smile for _, smile in quotes.groupby("maturity")]
    places = [(smile["strike"] / smile["forward"]).to_numpy() for smile in groups]
    bids, asks = ([(s[name] * np.sqrt(s["maturity"])).to_numpy() for s in groups] for name in ("bid_vol", "ask_vol"))

    def around(values: list[Floats], other: int, at: Floats) -> Floats:
        """Another expiry's values at its strikes on each side of `at`; NaN beyond its range."""
        padded = np.concatenate([[np.nan], values[other], [np.nan]])
        return padded[np.stack([np.searchsorted(places[other], at, "right"), np.searchsorted(places[other], at) + 1])]

    failed: list[int] = []
    for i, smile in enumerate(groups):
        wrong = np.zeros(len(smile), dtype=bool)
        if i >= 2:
            floor = np.min([around(bids, j, places[i]) for j in (i - 1, i - 2)], axis=(0, 1))
            wrong |= asks[i] < floor * (1 - _CALENDAR_MARGIN)
        if i + 2 < len(groups):
            ceiling = np.max([around(asks, j, places[i]) for j in (i + 1, i + 2)], axis=(0, 1))
            wrong |= bids[i] > ceiling * (1 + _CALENDAR_MARGIN)
        failed.extend(smile.index[wrong])
    return failed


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
