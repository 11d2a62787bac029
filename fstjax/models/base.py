"""What the pricer asks of a model."""

import abc
from typing import ClassVar

from jaxtyping import Array, ArrayLike, Complex

from ..fields import Checked


class Model(Checked):
    """Any model. None carries a drift: the pricer adds the one that makes it risk-neutral."""


class LevyModel(Model):
    """A one-asset model whose log-price X has independent, stationary increments.

    Subclass it with `exponent` and `strip`, and every contract and Greek works.
    """

    smooth: ClassVar[bool] = False
    """True if the transform decays at least exponentially, as a diffusion's does. Such models get a smaller grid."""

    @abc.abstractmethod
    def exponent(self, omega: Complex[Array, "..."]) -> Complex[Array, "..."]:
        """Psi, elementwise, with E[exp(i omega X_t)] = exp(t Psi(omega)). Any drift in it is cancelled."""

    @abc.abstractmethod
    def strip(self) -> tuple[ArrayLike, ArrayLike]:
        """The interval of real p on which E[exp(p X_t)] is finite. It holds 0 and 1, and its ends may be infinite."""
