"""A short list of quoted options whose vega stands for that of a book.

The book has some vega against every quote, and nobody trades them all. Vols move together, the more so the closer they
are. So options are chosen one at a time, each to take out the most of the variance that such moves leave.
"""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from ..fit import Fit
from ..fitting.vols import vega
from ..quotes.black import Floats
from ..refits import forward_elasticity

MOST_OPTIONS = 40
_ENOUGH = 0.01  # of the unhedged deviation
_IN_TIME, _IN_STRIKE = 1.2, 1.5  # vols move together over this much log maturity, and so many deviations of the strike
_OWN_NOISE = 1e-4  # the variance of a good quote's own move, beside 1 for the common one
_CHUNK = 512


def _covariance(places: Floats, others: Floats) -> Floats:
    """A level, and a smooth surface about it."""
    squares = sum((one[:, None] - other) ** 2 for one, other in zip(places.T, others.T, strict=True))
    return (1 + np.exp(-squares / 2)) / 2


def options(fit: Fit, risk: pd.DataFrame) -> tuple[pd.DataFrame, float]:
    """`Risk.hedge` and `Risk.hedge_leaves`, from the vega against each quote."""
    vegas, leaves = _chosen(fit.quotes, risk["vega"].to_numpy())
    quotes, spot = fit.quotes.assign(slope=fit._refits.sticky.slopes).loc[vegas.index], float(fit.market.spot)
    table = risk.loc[vegas.index, ["maturity", "strike", "is_call"]]
    table = table.assign(price=quotes["price"] + quotes["premium"].fillna(0))
    table = table.assign(quantity=-vegas / fit._quoted_vegas()[vegas.index], vega=-vegas)

    # At a fixed vol an option has Black's delta. With the model held still, its vol slides along the smile too.
    vol, maturity, strike, forward = quotes[["model_vol", "maturity", "strike", "forward"]].to_numpy(float).T
    deviation, shares = vol * np.sqrt(maturity), table["quantity"] * quotes["discount"] * forward / spot
    in_forward = ndtr(np.log(forward / strike) / deviation + deviation / 2) - ~quotes["is_call"]
    sticky = shares * in_forward * forward_elasticity(fit.market, maturity)
    sliding = shares * vega(vol, maturity, strike / forward) * quotes["slope"]
    return table.assign(delta=sticky - sliding, sticky_strike_delta=sticky, expiry=risk["expiry"][vegas.index]), leaves


def _chosen(quotes: pd.DataFrame, vegas: Floats) -> tuple[pd.Series, float]:
    """The vega to sell in each of a few of the `quotes`, and the share of the deviation that is then left."""
    used = (quotes["weight"] > 0).to_numpy()
    maturity, strike, forward, vol, weight = (
        quotes[["maturity", "strike", "forward", "vol", "weight"]].to_numpy()[used].T
    )
    distance, vegas = np.log(strike / forward) / (vol * np.sqrt(maturity)), vegas[used]
    places = np.column_stack([np.log(maturity) / _IN_TIME, distance / _IN_STRIKE])
    # Wide and far quotes are poor hedges: their vols jump about, and their vega takes many contracts.
    noise = _OWN_NOISE * (1 / weight + np.exp(np.minimum(distance**2, 30) / 2))
    parts = np.array_split(places, -(-len(places) // _CHUNK))
    exposure = np.concatenate([_covariance(part, places) @ vegas for part in parts])
    whole, picks, amounts = vegas @ exposure, list[int](), np.zeros(0)
    left, free, factors, variance = exposure.copy(), 1 + noise, np.zeros((0, len(vegas))), whole
    while variance > _ENOUGH**2 * whole and len(picks) < min(MOST_OPTIONS, len(vegas)):
        gains = left**2 / free
        gains[picks] = -1
        picks.append(best := int(gains.argmax()))
        column = (_covariance(places[[best]], places)[0] - factors[:, best] @ factors) / np.sqrt(free[best])
        left -= column * left[best] / np.sqrt(free[best])
        factors, free = np.vstack([factors, column]), np.maximum(free - column**2, noise)
        among = _covariance(places[picks], places[picks])
        amounts = np.linalg.solve(among + np.diag(noise[picks]), exposure[picks])
        variance = whole + amounts @ (among @ amounts - 2 * exposure[picks])
    share = float(np.sqrt(max(variance, 0) / whole)) if whole > 0 else 0.0
    return pd.Series(amounts, quotes.index[used][picks], dtype=float).sort_index(), share
