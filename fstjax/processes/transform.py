"""A model that gives only its transform from today, perhaps by a numerical method that fails at high frequencies."""

from __future__ import annotations

from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex

from .._jax.control import frozen
from ..numerics.matrices import Matrices
from .base import Frequencies, Operator, Process, Tails

if TYPE_CHECKING:
    from ..models.transform import TransformModel

_VANISHED = -80.0  # the log of a transform that counts as 0
_ROUNDING = 1e-6
_PROBES = np.geomspace(0.1, 1e10, 192)


def _martingale(model: TransformModel, omega: Complex[Array, "..."], years: Array) -> Complex[Array, "..."]:
    """The log transform, less any drift."""
    logs = model.log_transform(jnp.append(omega, -1j), years)
    return logs[:-1].reshape(omega.shape) - 1j * omega * logs[-1].real


def _limit(model: TransformModel, years: Array) -> tuple[Array, Array]:
    """The highest frequency to use, and the log of the transform's size there. Both are NaN if none can be used.

    A martingale's transform is at most 1 in size wherever -1 <= Im omega <= 0, so a larger one has failed. A method
    goes astray before that, so it is trusted only as far as its least value.
    """
    sizes = _martingale(*frozen((model, jnp.asarray(_PROBES - 0.5j), years))).real
    usable = jnp.cumprod((sizes <= _ROUNDING) & (sizes > _VANISHED)) > 0
    least = jnp.argmin(jnp.where(usable, sizes, jnp.inf))
    return jnp.where(usable[0], jnp.asarray(_PROBES)[least], jnp.nan), jnp.where(usable[0], sizes[least], jnp.nan)


class _Guarded(Operator):
    model: TransformModel

    def driftless(self, start: ArrayLike, end: ArrayLike) -> Matrices:
        """Past its limit the transform counts as 0. The model is not called there, so no derivative is NaN."""
        omega, years = self.omega[0], jnp.asarray(end) - start
        lost = jnp.abs(omega.real) > _limit(self.model, years)[0]
        return jnp.where(lost, _VANISHED, _martingale(self.model, jnp.where(lost, -0.5j, omega), years))[None, None]


class Transform(Process):
    model: TransformModel

    @property
    def has_variance(self) -> bool:
        return True

    def on_grid(self, maturity: Array, nodes: int, coarsening: ArrayLike) -> Process:
        raise ValueError(
            f"{type(self.model).__name__} is a TransformModel, which supports only European options with no cash "
            "dividends. For other contracts, use a Lévy model, regimes, Heston or Bates."
        )

    def has_moments(self, powers: Tails, time: Array) -> Array:
        return self.model.has_moment(powers, time - self.today)

    def operator(self, omega: Frequencies) -> Operator:
        return _Guarded(self.carry, omega, self.model)

    def cut_off(self, time: Array) -> Array:
        """Past a frequency w, Lewis's integral has at most |transform| / (pi w) to go."""
        frequency, size = _limit(self.model, time - self.today)
        return jnp.exp(size) / (np.pi * frequency)
