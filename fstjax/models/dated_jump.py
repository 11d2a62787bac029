"""A jump on a known date."""

from collections.abc import Iterator
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, ArrayLike, Complex, Float

from ..fields import Numbers, Rule, built_in, parameter, require_list
from ..market import Market
from ..numerics.elementary import complex_exp
from ..processes import Process
from ..processes.dated import Dated
from .base import Model


@built_in
class DatedJump(Model):
    """One jump in the log-price at a known time, as on earnings or a vote. It is a factor of a `Sum`.

    The jump is a mixture of normals, shifted so that forwards stay as they are. So only the differences between the
    `means` matter. Whatever a contract does at that time sees the spot after the jump.

    Args:
        time: Years from today.
        probabilities: The chance of each outcome. They sum to 1.
        means: The mean of the jump in each outcome, before that shift.
        stds: Its standard deviation in each.
    """

    time: Numbers = parameter(lower=0, role="time")
    probabilities: Numbers = parameter(0, 1, closed=True)
    means: Numbers = parameter()
    stds: Numbers = parameter(lower=0, closed=True)
    _lists: ClassVar[tuple[str, ...]] = ("probabilities", "means", "stds")

    def check_structure(self) -> None:
        for name in self._lists:
            require_list(self, name)
            if (size := getattr(self, name).size) != self.probabilities.size:
                raise ValueError(
                    f"DatedJump.{name} must be as long as probabilities ({self.probabilities.size}), got {size}."
                )

    def rules(self) -> Iterator[Rule]:
        yield Rule("probabilities", abs(self.probabilities.sum(-1) - 1) <= 1e-8, "probabilities that sum to 1")

    def to_process(self, market: Market, today: ArrayLike) -> Process:
        raise ValueError("A DatedJump needs a model for all other times, as in Sum([BlackScholes(0.2), jump]).")

    def _as_factor(self, market: Market, today: ArrayLike) -> Process:
        return Dated(self, market, today)

    def _outcomes(self) -> tuple[Float[Array, " outcomes"], Float[Array, " outcomes"]]:
        """The probabilities, and the means after the shift."""
        chances = self.probabilities / self.probabilities.sum()
        return chances, self.means - jnp.log(chances @ jnp.exp(self.means + self.stds**2 / 2))

    def log_transform(self, omega: Complex[Array, "..."]) -> Complex[Array, "..."]:
        """log E[exp(i omega J)] of the jump J, after the shift."""
        chances, means, stds = (x.reshape(-1, *(1,) * jnp.ndim(omega)) for x in (*self._outcomes(), self.stds))
        logs = 1j * omega * means - (stds * omega) ** 2 / 2
        # The largest term is taken out, phase and all, so that nothing overflows and the phase does not wrap.
        largest = jnp.argmax(jnp.where(chances > 0, logs.real, -jnp.inf), axis=0, keepdims=True)
        shift = jax.lax.stop_gradient(jnp.take_along_axis(logs, largest, axis=0))
        rest = jnp.where((logs - shift).real < 500, logs - shift, 0)  # only an impossible outcome can be larger
        return shift[0] + jnp.log((chances * complex_exp(rest)).sum(0))

    @property
    def implied_move(self) -> Float[Array, ""]:
        """The mean size of the spot's move, as a share of the spot: the price of a straddle on the jump alone."""
        (chances, means), stds = self._outcomes(), jnp.maximum(self.stds, 1e-12)
        return 2 * chances @ (ndtr(-means / stds) - jnp.exp(means + stds**2 / 2) * ndtr(-means / stds - stds))
