"""What the pricer asks of a model."""

import abc
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Complex

from ..fields import Checked, fields_in_role
from ..market import Market
from ..processes import Process, process_of
from ..processes.chain import Chain


class Model(Checked):
    """Any model. None carries a drift: the pricer adds the one that makes it risk-neutral."""

    _lists: ClassVar[tuple[str, ...]] = ()
    """The fields of a built-in model that hold more than one number."""

    def to_process(self, market: Market, today: ArrayLike) -> Process:
        """Its `Process` under this market's rates, from the time `today`. That is 0, and its derivative is theta."""
        raise ValueError(
            f"{type(self).__name__} cannot be priced: subclass LevyModel, JointLevyModel or TransformModel, or give it "
            "a method to_process."
        )

    def prepared(self, today: ArrayLike) -> "Model":
        """An equal model that holds whatever is dear to work out. It is made once for each call, outside the solve."""
        return self

    def check_time(self, time: float) -> None:
        """Raise a ValueError if it gives no prices up to this time. It is asked, outside `jit`, when one is NaN."""

    def _as_factor(self, market: Market, today: ArrayLike) -> Process:
        """Its process in a `Sum`."""
        return process_of(self, market, today)

    def _parts(self) -> Sequence["Model"]:
        """The models that it is made of. One stands for all of a family that are held together."""
        return ()

    def _assets(self) -> int:
        return next((part._assets() for part in self._parts()), 1)

    def _regimes(self) -> int:
        return max((part._regimes() for part in self._parts()), default=1)

    def _has_jumps(self) -> bool:
        """False only if the paths are known to be continuous, which allows a smaller grid."""
        return True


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

    def to_process(self, market: Market, today: ArrayLike) -> Process:
        return Chain(self, market, today)

    def _joint_exponent(self, omega: Complex[Array, "1 ..."]) -> Complex[Array, "..."]:
        return self.exponent(omega[0])

    def _strips(self) -> list[tuple[ArrayLike, ArrayLike]]:
        return [self.strip()]

    def _brownian_volatility(self) -> Array:
        """What `MultiAsset` correlates."""
        names = fields_in_role(self, "volatility")
        if len(names) > 1:
            raise ValueError(
                f"{type(self).__name__} has several volatilities ({', '.join(names)}), and MultiAsset correlates "
                "one. Write a JointLevyModel."
            )
        return jnp.asarray(getattr(self, names[0] if names else "sigma", 0.0))
