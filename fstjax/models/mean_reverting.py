"""`MeanReverting`, and its process."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from .._jax.control import frozen, scan, when
from ..fields import Numbers, built_in, parameter, require_type
from ..market import Market, has_cash_dividends
from ..processes import Process, process_of
from ..processes.base import Frequencies, States
from .base import LevyModel, Model

_PANELS = np.array([*range(8), 8, 10, 12, 14, 16, 20, 24, 28, 34, 44.0])  # in units of 1 / speed
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


@built_in
class MeanReverting(Model):
    """A price that is drawn back to its futures curve, as those of commodities and power are.

    The spot is F(t) exp(Y) / E exp(Y), where F is the market's forward, and dY = -speed Y dt + dL from Y = 0.

    Args:
        driver: The Lévy model L, such as `Kou` for spikes.
        speed: How fast a shock dies away. Half of it is gone in log(2) / speed years.
    """

    driver: LevyModel
    speed: Numbers = parameter(lower=0, closed=True)

    def check_structure(self) -> None:
        require_type(self, "driver", LevyModel, "a Lévy model such as BlackScholes(0.6)")

    def _parts(self) -> Sequence[Model]:
        return (self.driver,)

    def _has_jumps(self) -> bool:
        return self.driver._has_jumps()

    def to_process(self, market: Market, today: ArrayLike) -> Process:
        if has_cash_dividends(market):
            raise ValueError(
                "MeanReverting does not support cash dividends, since a drop would die away. "
                "Give the futures prices by a Curve as the dividend_yield."
            )
        return Reverting(self, market, today)


class Reverting(Process):
    model: MeanReverting

    @property
    def smooth(self) -> bool:
        return self.model.driver.smooth

    def moment_margins(self) -> Array:
        return process_of(self.model.driver, Market(np.ones(()))).moment_margins()

    def log_transform(self, omega: Frequencies, start: Array, end: Array) -> Complex[Array, "..."]:
        """The driver's exponent, integrated along omega exp(-speed t) by Gauss's rule on each of a few panels."""
        driver, speed, years = self.model.driver, self.model.speed, end - start
        growth, edges = driver.exponent(jnp.asarray(-1j)).real, _PANELS / frozen(speed).clip(1e-9)

        def add(total: Array, panel: tuple[Array, Array]) -> tuple[Array, None]:
            half = (jnp.where(panel[1] < years, panel[1], years) - panel[0]) / 2

            def part() -> Array:
                decays = jnp.exp(-speed * (panel[0] + half * (1 + _NODES))).reshape(-1, *(1,) * omega[0].ndim)
                exponents = driver.exponent(decays * omega[0]) - 1j * growth * decays * omega[0]
                return total + half * jnp.tensordot(_WEIGHTS, exponents, 1)

            return when((panel[0] == 0) | (panel[0] < years), part, total), None

        return scan(add, jnp.zeros(omega.shape[1:], complex), (edges[:-1], edges[1:]))[0]

    def drifted(self, states: States, years: Array) -> States:
        return states * jnp.exp(-self.model.speed * years)

    def _log_mean(self, time: Array) -> Array:
        return self.log_transform(jnp.array([-1j]), jnp.asarray(self.today), time).real

    def relative_spots(self, states: States, time: Array) -> States:
        return jnp.exp(states - self._log_mean(time))

    def transform(self, omega: Frequencies, time: ArrayLike) -> tuple[Array, Array]:
        """Y starts at 0, so its law at any time is that of one step. Europeans then need no lattice."""
        (scale, factor), (interest, payout) = super().transform(omega, time), self.carry.accrued(self.today, time)
        return scale + 1j * omega[0] * (interest[0] - payout[0, 0] - self._log_mean(jnp.asarray(time))), factor
