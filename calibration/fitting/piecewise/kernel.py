"""Lewis's integral on one set of frequencies for every expiry, so that a chain's prices are matrix products.

The transform is a polynomial on each of a few dozen ever wider panels. Each polynomial is integrated exactly against a
strike's wave (Filon's method), so far strikes need no more nodes than near ones.
"""

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray

from ...quotes.black import Floats
from ..targets import Targets

Complexes = NDArray[np.complex128]

_ORDER, _RATIO = 12, 1.35
_POINTS, _WEIGHTS = legendre.leggauss(_ORDER)
_DEGREES = np.arange(_ORDER)[:, None]
_TO_NODES = np.ascontiguousarray(
    (2 * _DEGREES + 1) * (-1j) ** _DEGREES * _WEIGHTS * legendre.legvander(_POINTS, _ORDER - 1).T
)
_EDGES = np.concatenate([np.arange(0, 1, 0.25), _RATIO ** np.arange(56)])


def _bessels(z: Floats) -> Floats:
    """The first spherical Bessel functions, in a new last axis. Each recurrence is used where it is stable."""
    far, first = np.abs(z) > _ORDER, np.sinc(z / np.pi)
    values, large, small = np.empty((*z.shape, _ORDER)), z[far], z[~far]
    rising = [first[far], (first[far] - np.cos(large)) / large]
    for degree in range(1, _ORDER - 1):
        rising.append((2 * degree + 1) / large * rising[-1] - rising[-2])
    ratios = [np.zeros_like(small)]
    for degree in range(32, 0, -1):
        ratios.append(small / (2 * degree + 1 - small * ratios[-1]))
    values[far], values[~far] = np.transpose(rising), np.cumprod([first[~far], *ratios[:-_ORDER:-1]], axis=0).T
    return values


class Kernel:
    """For quotes sorted by maturity. `reach` is the top frequency, in units of one over an expiry's deviation."""

    def __init__(self, targets: Targets, reach: float) -> None:
        self.times, first = np.unique(targets.maturity, return_index=True)
        self.rows = [slice(start, stop) for start, stop in zip(first, [*first[1:], len(targets.strike)], strict=True)]
        central = [_central_vol(targets.take(np.arange(rows.start, rows.stop))) for rows in self.rows]
        self.vols, self.vol_slopes = np.array([vol for vol, _ in central]), [slopes for _, slopes in central]
        """Each expiry's vol near the money, and its derivatives in the vols of that expiry's quotes."""
        panels = np.searchsorted(_EDGES[:-1], reach / (self.vols * np.sqrt(self.times)))
        centres, halves = ((_EDGES[1:] + sign * _EDGES[:-1])[: panels.max()] / 2 for sign in (1, -1))
        nodes = centres[:, None] + halves[:, None] * _POINTS
        self.omega: Complexes = nodes.reshape(-1) - 0.5j
        self.sizes = _ORDER * panels
        """How many of the frequencies each expiry uses."""
        self._ceiling = np.minimum(targets.strike, 1)

        def weights(strikes: Floats, count: int) -> Floats:
            logs = np.log(strikes)[:, None]
            waves = np.exp(logs * (0.5 - 1j * centres[:count]))[..., None] * halves[:count, None] / np.pi
            whole = _bessels(logs * halves[:count]).reshape(-1, _ORDER) @ _TO_NODES.view(float)
            whole = whole.view(complex).reshape(len(strikes), count, _ORDER) * waves / (nodes[:count] ** 2 + 0.25)
            return -whole.conj().reshape(len(strikes), -1).view(float)

        self._weights = [weights(targets.strike[rows], count) for rows, count in zip(self.rows, panels, strict=True)]

    def changes(self, expiry: int, transforms: Complexes) -> Floats:
        """[strikes, ...]: what each of these additions to an expiry's transform adds to its time values."""
        parts = np.ascontiguousarray(transforms[..., : self.sizes[expiry]]).view(float)
        return self._weights[expiry][:, : parts.shape[-1]] @ parts.T

    def time_values(self, expiry: int, transform: Complexes) -> Floats:
        return self._ceiling[self.rows[expiry]] + self.changes(expiry, transform)

    def pulled_back(self, expiry: int, pulls: Floats) -> Complexes:
        """c such that Re(c . t) is `pulls` . `changes(expiry, t)`."""
        return (pulls @ self._weights[expiry]).view(complex).conj()


def _central_vol(smile: Targets) -> tuple[float, Floats]:
    distance = np.abs(np.log(smile.strike)) / (smile.vol * np.sqrt(smile.maturity))
    weights = np.exp(2 * (distance.min() ** 2 - distance**2))
    vol = float(np.average(smile.vol, weights=weights))
    return vol, weights / weights.sum() * (1 + 4 * distance**2 * (1 - vol / smile.vol))


def exposures(times: Floats, ends: Floats) -> Floats:
    """[times, pieces]: the years of each piece that have passed. The last carries on."""
    return np.diff(np.concatenate([[0], ends[:-1], [np.inf]]).clip(0, times[:, None]))
