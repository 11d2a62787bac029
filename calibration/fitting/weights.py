"""What each quote's squared error is multiplied by."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..quotes.black import Floats

Weigh = Callable[[pd.DataFrame], Floats]


def weighting(
    weights: str | ArrayLike | None, quotes: pd.DataFrame, loss: str, misfit: float = 1.0
) -> tuple[str, Weigh]:
    """The name of a weighting, and the rule itself: American quotes are weighed again as their forwards move."""
    spreads = bool((quotes["ask_vol"] > quotes["bid_vol"]).any())
    if weights is None:
        weights = "spread" if spreads else "equal"
    if not isinstance(weights, str):
        given = quotes.assign(weight=_checked(weights, len(quotes)))
        return "given", lambda later: _carried(given, later)
    if weights == "equal":
        return weights, lambda later: np.ones(len(later))
    if weights != "spread":
        raise ValueError(f'weights must be "equal", "spread" or one number for each quote, got {weights!r}.')
    if not spreads:
        raise ValueError("Spread weights need bids and asks, which these quotes lack. Use equal weights.")
    return weights, lambda later: _by_spread(later, loss, misfit)


def spreads_of(quotes: pd.DataFrame, loss: str) -> Floats:
    """In the units of the loss, with the widest in place of any that is missing."""
    spread = (quotes["ask_vol"] - quotes["bid_vol"] if loss == "vol" else quotes["ask"] - quotes["bid"]).to_numpy()
    return np.where(np.isnan(spread), np.nanmax(spread, initial=0), spread)


def _by_spread(quotes: pd.DataFrame, loss: str, misfit: float) -> Floats:
    """1 / (spread^2 + (`misfit` median spreads)^2).

    The second term stands for the model's own error: without it, a few locked quotes would decide the fit.
    """
    spread = spreads_of(quotes, loss)
    return 1 / (spread**2 + (misfit * np.median(spread[spread > 0])) ** 2)


def _checked(weights: ArrayLike, count: int) -> Floats:
    try:
        array = np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        array = np.empty(0)
    if array.shape != (count,) or not (np.isfinite(array).all() and array.min() >= 0 and array.max() > 0):
        raise ValueError(f"weights must be {count} finite numbers >= 0, one for each of surface.quotes, not all 0.")
    return array


def _carried(given: pd.DataFrame, later: pd.DataFrame) -> Floats:
    """Each quote's own weight or, for one that was not there at first, that of the nearest strike."""
    keys = ["maturity", "strike", "is_call"]
    weights = later[keys].merge(given[[*keys, "weight"]].drop_duplicates(keys), how="left")["weight"]
    result = weights.to_numpy(dtype=float, copy=True)
    for k in np.flatnonzero(np.isnan(result)):
        gaps = [np.abs(given[key].to_numpy() - later[key].iloc[k]) for key in ("strike", "maturity")]
        result[k] = given["weight"].iloc[np.lexsort(gaps)[0]]
    return result
