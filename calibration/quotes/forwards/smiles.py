"""Forwards of chains with no call and put at one strike: calls only, puts only, or out-of-the-money only.

The forward is the one that lets a smooth smile price all of an expiry's quotes. Where puts give way to calls, or deep
in the money where an option is nearly all intrinsic value, no other forward will do.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import least_squares

from ..black import Floats, black_price, black_vol
from .parity import weighted_median

_FEWEST = 7


class SmileEstimate(NamedTuple):
    """The logs of an expiry's forward and discount, each with its standard error."""

    log_forward: float = 0.0
    forward_error: float = np.inf
    log_discount: float = 0.0
    discount_error: float = np.inf


def rough_forward(smile: pd.DataFrame, discount: float) -> float:
    """K + C / D bounds the forward from above and K - P / D from below; the deepest options are nearest to it."""
    bounds = smile["strike"] + np.where(smile["is_call"], 1, -1) * smile["price"] / discount
    sides = (bounds[smile["is_call"]].quantile(0.1), bounds[~smile["is_call"]].quantile(0.9))
    return float(np.nanmean(sides))


def fit_smile(
    smile: pd.DataFrame, discount: float, guess: float | None = None, free_discount: bool = False
) -> SmileEstimate:
    """A robust fit of the forward and an SVI smile, with residuals in half-spreads."""
    if len(smile) < _FEWEST:
        return SmileEstimate()
    start = guess or rough_forward(smile, discount)
    if not start > 0:
        return SmileEstimate()
    seam = smile.iloc[np.argsort(np.abs(smile["strike"].to_numpy() - start))[:12]]
    if not free_discount and 3 <= seam["is_call"].sum() <= len(seam) - 3:
        smile = seam  # Both sides meet here, and the wings would only add the misfit of the smile's form.
    smile = smile.sort_values("strike").iloc[:: len(smile) // 150 + 1]
    strike, price, is_call = (smile[name].to_numpy() for name in ("strike", "price", "is_call"))
    near = np.argsort(np.abs(strike - start))[:5]
    deviations = black_vol(price[near], start, strike[near], 1.0, discount, is_call[near])
    if np.isnan(deviations).all():
        return SmileEstimate()
    scale = float(np.nanmedian(deviations))
    # No five-parameter smile is better than a few parts in a thousand of the at-the-money price.
    noise = np.hypot((smile["ask"] - smile["bid"]).to_numpy() / 2, 1e-3 * scale * start)

    def misses(x: Floats) -> Floats:
        shift, tilt, floor, left, right, centre, width = x
        forward = start * np.exp(scale * shift)
        k = np.log(strike / forward) / scale - centre
        root = np.hypot(k, np.exp(width))
        variance = np.exp(floor) + np.exp(left) * (root - k) / 2 + np.exp(right) * (root + k) / 2
        model = black_price(scale * np.sqrt(variance), forward, strike, 1.0, discount * np.exp(scale * tilt), is_call)
        # Weak priors keep a smile that the quotes do not reach from running away.
        priors = (x - first) * np.array([0.1, 0.1 if free_discount else 1e4, 0.3, 0.3, 0.3, 0.3, 0.3])
        return np.append((model - price) / noise, priors)

    first = np.array([0.0, 0.0, -1.0, -0.7, -1.5, 0.5, 0.0])
    bounds = (first - 8, first + 8)
    fit = least_squares(misses, first, bounds=bounds, loss="soft_l1", max_nfev=30, ftol=1e-3)
    fit = least_squares(misses, fit.x, bounds=bounds, loss="cauchy", max_nfev=30, ftol=1e-4)
    scatter = max(1.0, 1.5 * float(np.median(np.abs(fit.fun[: len(strike)]))))
    errors = scale * scatter * np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac + 1e-6 * np.eye(len(first)))))
    return SmileEstimate(np.log(start) + scale * fit.x[0], errors[0], np.log(discount) + scale * fit.x[1], errors[1])


def fit_smiles(
    quotes: pd.DataFrame, times: Floats, rates: Floats, guesses: Floats | None = None, free_discount: bool = False
) -> Floats:
    """The fields of `SmileEstimate` as rows, with a column for each of `times`."""
    smiles = dict(iter(quotes.groupby("maturity")))
    fits = [
        fit_smile(smiles[time], np.exp(-rates[i] * time), None if guesses is None else guesses[i], free_discount)
        if time in smiles
        else SmileEstimate()
        for i, time in enumerate(times)
    ]
    return np.array(fits).T


def trend(times: Floats, values: Floats, errors: Floats, prior: Floats, doubt: Floats) -> tuple[Floats, Floats]:
    """A robust fit of values = a - b times, given a prior on (a, b). Returns (a, b) and their standard errors."""
    design = np.stack([np.ones_like(times), -times], axis=1)
    variance = errors**2 + 2e-4**2 + (1e-3 * times) ** 2
    line = np.array([weighted_median(values + prior[1] * times, variance**-0.5), prior[1]])
    for slack in (0.01, 0.003, 0.001, 0, 0, 0):
        weights = 1 / (1 + (values - design @ line) ** 2 / (4 * variance + slack**2)) / variance
        covariance = np.linalg.inv(design.T @ (design * weights[:, None]) + np.diag(doubt**-2.0))
        line = prior + covariance @ design.T.dot(weights * (values - design @ prior))
    return line, np.sqrt(np.diag(covariance))
