"""Sizes that seldom change from one day's chain to the next, so that both run the same compiled programs."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..quotes.black import Floats

_FEWEST = 32
_JUMPS = 36  # a ladder has 34 sizes at most, and a diffusion


def rounded_up(count: int, step: int) -> int:
    return -(-int(count) // step) * step


def padded_count(count: int) -> int:
    """For pieces, expiries and rows of quotes: a power of 2."""
    return max(1 << (int(count) - 1).bit_length(), _FEWEST)


def padded_width(count: int) -> int:
    """For the weights of a mixture."""
    return rounded_up(max(count, 1), _JUMPS)


def padded(array: Any, *shape: int, fill: float = 0) -> Any:
    """`array` at the start of one that has this shape in its first axes."""
    result = np.full((*shape, *array.shape[len(shape) :]), fill, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


def places_in_rows(maturity: Floats, width: int) -> NDArray[np.intp]:
    """Where quotes that are sorted by maturity go, in flattened rows of one maturity each."""
    _, first, counts = np.unique(maturity, return_index=True, return_counts=True)
    room = -(-counts // width) * width
    return np.repeat(np.cumsum(room) - room - first, counts) + np.arange(len(maturity))
