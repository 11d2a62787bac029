"""Straight lines that outliers do not move. SciPy has them, but importing its statistics takes half a second."""

import numpy as np

from ..black import Floats


def _slopes(x: Floats, y: Floats) -> Floats:
    """Between every two points, and NaN where they share an x."""
    run = x[:, None] - x
    return (y[:, None] - y) / np.where(run == 0, np.nan, run)


def median_slope(x: Floats, y: Floats) -> float:
    """Theil and Sen's slope."""
    return float(np.nanmedian(_slopes(x, y)))


def repeated_median(x: Floats, y: Floats) -> tuple[float, float]:
    """Siegel's slope and intercept, which stand up to half of the points being wrong."""
    slope = float(np.median(np.nanmedian(_slopes(x, y), axis=1)))
    return slope, float(np.median(y - slope * x))
