"""Black's formula and its inverse in NumPy, so that reading quotes needs no JAX."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from fstjax.numerics.black import implied_deviation

Floats = NDArray[np.float64]

_DEVIATIONS = (1e-6, 20.0)
_UNDERFLOW = 1e-280  # of a time value: below this, the terms of the formula lose their digits


def _time_value(distance: Floats, deviation: Floats) -> Floats:
    """The out-of-the-money price over min(F, K), for `distance` = |log(K / F)|."""
    d = deviation / 2 - distance / deviation
    return ndtr(d) - np.exp(distance) * ndtr(d - deviation)


def intrinsic(forward: Any, strike: Any, is_call: Any) -> Floats:
    """What an option would pay at the forward, undiscounted. The arguments are arrays that broadcast."""
    return np.maximum(np.where(is_call, forward - strike, strike - forward), 0.0)


def black_price(vol: Any, forward: Any, strike: Any, maturity: Any, discount: Any, is_call: Any) -> Floats:
    """Black's price, in the strike's currency, for a vol as a fraction and a maturity in years. Arrays broadcast."""
    value = np.minimum(forward, strike) * _time_value(np.abs(np.log(strike / forward)), vol * np.sqrt(maturity))
    return np.asarray(discount * (value + intrinsic(forward, strike, is_call)))


def black_vol(price: Any, forward: Any, strike: Any, maturity: Any, discount: Any, is_call: Any) -> Floats:
    """The implied vol, or NaN for a price outside the no-arbitrage bounds."""
    value = np.asarray(price / discount - intrinsic(forward, strike, is_call))
    # A time value lost in the rounding of the price says nothing about the vol.
    target = np.where(value > 1e-13 * np.asarray(price), value, np.nan) / np.asarray(np.minimum(forward, strike))
    distance = np.broadcast_to(np.abs(np.log(np.asarray(strike / forward))), target.shape)
    low, high = (np.full(target.shape, bound) for bound in _DEVIATIONS)
    exists = (target > np.maximum(_time_value(distance, low), _UNDERFLOW)) & (target < _time_value(distance, high))
    deviation = implied_deviation(np.where(exists, target, 0.5), np.where(exists, distance, 0.0))
    return np.where(exists, deviation / np.sqrt(np.asarray(maturity)), np.nan)
