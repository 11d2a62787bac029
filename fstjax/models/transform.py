"""Models that are known only by their transform."""

import abc

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Complex, Float

from ..market import Market
from ..processes import Process
from ..processes.transform import Transform
from .base import Model


class TransformModel(Model):
    """A one-asset model that is known only by its transform at each maturity, such as rough Heston.

    Subclass it with `log_transform`, and European options, their Greeks and fits work.
    """

    @abc.abstractmethod
    def log_transform(self, omega: Complex[Array, "..."], time: Float[Array, ""]) -> Complex[Array, "..."]:
        """log E[exp(i omega X)], elementwise, for the log-price X after `time` years. Any drift in it is cancelled.

        It must be right where -1 <= Im omega <= 0, up to the frequency at which the transform has died away. Beyond
        that it may overflow, or be NaN.
        """

    def has_moment(self, p: Float[Array, "..."], time: Float[Array, ""]) -> Bool[Array, "..."]:
        """Whether E[exp(p X)] is known to be finite at `time`, for real p outside [0, 1]. By default none is.

        Where it is, `log_transform` must be right at omega = -i p too. That bounds the tails, and shortens the sums.
        """
        return jnp.zeros(jnp.shape(p), bool)

    def to_process(self, market: Market, today: ArrayLike) -> Process:
        return Transform(self, market, today)
