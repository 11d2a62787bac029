"""Lists of dates and of past spots, lengthened at the front with fillers that change no price.

A padded list is still a valid one. Its first date is repeated, each time a rounding error later, and dates so close are
one date, on which an event happens once. Only a rule that counts entries needs to know of fillers.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

_LENGTHS = (0, 1, 2, 4, 8, 16, 32, 64, 96, 128, 256, 384, 512, 768, 1024, 1536, 2048, 3072, 4000)
_LEAST_SPOTS = 256  # past spots cost nothing, so a year of them has one length
_REPEAT = 1e-12  # of a year, or of a later first date: more than all the fillers span
_NO_SPOT = 1e-100


def padded_length(length: int) -> int:
    return next((padded for padded in _LENGTHS if padded >= length), length)


def padded_dates(dates: np.ndarray) -> np.ndarray:
    repeats = np.arange(padded_length(len(dates)) - len(dates) + 1)
    return np.append(dates[0] + 2 * np.spacing(max(dates[0], 1.0)) * repeats, dates[1:])


def padded_levels(levels: np.ndarray) -> np.ndarray:
    """One for each of the padded dates."""
    return np.append(np.full(padded_length(len(levels)) - len(levels), levels[0]), levels)


def padded_spots(spots: np.ndarray) -> np.ndarray:
    return np.append(np.full(max(padded_length(len(spots)), _LEAST_SPOTS) - len(spots), _NO_SPOT), spots)


def is_first_date(dates: Float[Array, " dates"]) -> Bool[Array, " dates"]:
    """Which entries are the first date, or a filler that repeats it."""
    return dates - dates[0] <= _REPEAT * jnp.maximum(dates[0], 1.0)


def date_fillers(dates: Float[Array, " dates"]) -> Int[Array, ""]:
    return is_first_date(dates)[1:].sum()


def date_count(dates: Float[Array, " dates"]) -> Int[Array, ""]:
    return len(dates) - date_fillers(dates)


def is_spot(spots: Float[Array, " spots"]) -> Bool[Array, " spots"]:
    """Which entries are not fillers. Those add nothing to a sum."""
    return spots != _NO_SPOT
