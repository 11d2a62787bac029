"""The jumps of the close fit, whose sizes are fixed, and the numbers that it varies."""

from typing import Any, NamedTuple

import numpy as np

from fstjax._jax.arrays import namespace

from ...quotes.black import Floats
from ..local import Numbers
from ..padding import padded, padded_width
from ..targets import Targets

_SMALLEST, _RATIO, _WIDTH = 0.004, 1.45, 0.25  # of the jumps' sizes; and each one's deviation, over its size
_LEAST_DIFFUSION = 0.01  # of the variance
_USUAL_SHARE = 0.1
_TINY = 1e-30

EVENT_UNITS = np.array([1.0, *[0.05**2] * 3])
"""Of an event's four numbers: the odds of its upper outcome, the square of its means, and each outcome's variance."""


class Ladder(NamedTuple):
    means: Floats
    stds: Floats

    @classmethod
    def for_quotes(cls, targets: Targets) -> "Ladder":
        """As far each way as the strikes go, and a little further."""
        logs, sizes = np.log(targets.strike), _SMALLEST * _RATIO ** np.arange(40)
        deviation = np.max(targets.vol * np.sqrt(targets.maturity))
        down, up = (
            sizes[sizes < min(max(1.3 * far, deviation), most)] for far, most in ((-logs.min(), 3), (logs.max(), 1.2))
        )
        means = np.concatenate([-down[::-1], up])
        return cls(means, _WIDTH * np.abs(means))

    @property
    def variances(self) -> Floats:
        """That a unit of each parameter adds: sigma squared, and each intensity."""
        return np.append(1.0, self.means**2 + self.stds**2)


class Rates:
    """Between a model's values and its *rates*, in which the exponent is linear, or nearly so for an event.

    The values are each piece's sigma and intensities, and then each event's upper probability, upper mean and two
    deviations. The rates are the variance that each adds in a year, and the numbers of `EVENT_UNITS`.
    """

    def __init__(self, ladder: Ladder, pieces: int, events: int) -> None:
        own, shared = np.zeros((pieces, len(ladder.variances)), bool), np.tile([False, True, True, True], events)
        self._squared = np.append(own | (np.arange(own.shape[1]) == 0), shared).astype(bool)
        self._odds = np.append(own, ~shared.astype(bool))
        self._scale = np.append(np.tile(ladder.variances, pieces), np.ones(len(shared)))

    def values(self, rates: Numbers) -> Numbers:
        xp = namespace(rates)
        return xp.where(self._squared, xp.sqrt(rates), xp.where(self._odds, rates / (1 + rates), rates / self._scale))

    def slopes(self, rates: Floats) -> Floats:
        """The derivative of each value in its own rate."""
        return np.where(self._squared, 0.5 / np.sqrt(rates), np.where(self._odds, (1 + rates) ** -2.0, 1 / self._scale))

    def of(self, values: Numbers) -> Numbers:
        xp = namespace(values)
        return xp.where(self._squared, values**2, values * self._scale / xp.maximum(1 - values * self._odds, 1e-6))


class Shares:
    """The close fit's own coordinates: each rate over a `unit`, above its least. They are padded with ones.

    A piece's unit is its rough variance rate, so its numbers are shares of that.
    """

    def __init__(self, ladder: Ladder, units: Floats, padded_pieces: int, events: int) -> None:
        self.rates, width = Rates(ladder, len(units), events), len(ladder.variances)
        self.least = padded(np.array([_LEAST_DIFFUSION]), padded_width(width))
        """For each column."""
        own = padded(np.ones((len(units), width), bool), padded_pieces, len(self.least))
        self.real = np.append(own, np.ones(len(EVENT_UNITS) * events, bool))
        self.unit = np.append(np.repeat(units, width), np.tile(EVENT_UNITS, events))
        self._least = padded(np.tile(self.least[:width], len(units)), len(self.unit))
        self.neutral = self.padded(0.5 / width + 15 * self._least)

    def padded(self, numbers: Any, fill: float = 1.0) -> Any:
        """There may be further axes."""
        real = self.real.reshape(-1, *(1,) * (numbers.ndim - 1))
        return namespace(numbers).where(real, numbers[np.cumsum(self.real) - 1], fill)

    def rates_at(self, point: Numbers) -> Numbers:
        return (point[self.real] + self._least) * self.unit

    def of_rates(self, rates: Numbers) -> Numbers:
        return self.padded(rates / self.unit - self._least)

    def values(self, point: Numbers) -> Numbers:
        return self.rates.values(self.rates_at(point))

    def point(self, values: Numbers) -> Numbers:
        return namespace(values).maximum(self.of_rates(self.rates.of(values)), _TINY)

    def at_angle(self, free: Numbers) -> Numbers:
        """A softplus: a logarithm for small shares, and linear for large ones."""
        return self.padded(_USUAL_SHARE * namespace(free).logaddexp(free, 0.0) + _TINY)

    def angle(self, point: Numbers, margin: float = 0.0) -> Numbers:
        xp, scaled = namespace(point), point[self.real] / _USUAL_SHARE
        return scaled + xp.log(-xp.expm1(-scaled))
