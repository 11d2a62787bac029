"""Lévy models of several assets."""

import abc
from collections.abc import Iterator, Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, Float

from ..fields import Checked, Numbers, Rule, as_list, built_in, parameter, require_type
from ..market import Market
from ..processes import Process
from ..processes.brownian import MappedBrownian
from ..processes.chain import Chain
from .base import LevyModel, Model
from .local_volatility import BassTables, LocalVolatility


class JointLevyModel(Model):
    """A Lévy model of several assets. Subclass it to supply a joint exponent of your own."""

    smooth: ClassVar[bool] = False

    def _assets(self) -> int:
        return len(self.strips())

    @abc.abstractmethod
    def exponent(self, omega: Complex[Array, "assets ..."]) -> Complex[Array, "..."]:
        """Psi with E[exp(i omega . X_t)] = exp(t Psi(omega)); `omega[k]` belongs to asset k."""

    @abc.abstractmethod
    def strips(self) -> list[tuple[ArrayLike, ArrayLike]]:
        """Each asset's moment strip, as in `LevyModel.strip`. Their number is the number of assets."""

    def to_process(self, market: Market, today: ArrayLike) -> Process:
        return Chain(self, market, today)

    def _joint_exponent(self, omega: Complex[Array, "assets ..."]) -> Complex[Array, "..."]:
        return self.exponent(omega)

    def _strips(self) -> list[tuple[ArrayLike, ArrayLike]]:
        return self.strips()


def _as_matrix(correlation: Array, size: int) -> Array:
    """The pieces of a `Piecewise` are checked together, and so have a first axis."""
    identity = np.eye(size)
    return correlation[..., None, None] * (1 - identity) + identity if correlation.ndim < 2 else correlation


def _check_correlation_shape(owner: Checked, correlation: Array, size: int) -> None:
    if correlation.shape not in ((), (size, size)):
        raise ValueError(
            f"{type(owner).__name__}.correlation must be a number or a {size} x {size} matrix, "
            f"one row per asset, got shape {correlation.shape}."
        )


def _is_positive_definite(matrix: Array) -> Array:
    """By elimination: with `eigvalsh` here, XLA fails to compile a price on a machine with one core."""
    pivot = matrix[..., :1, :1]
    if matrix.shape[-1] == 1:
        return pivot > 0
    rest = matrix[..., 1:, 1:] - matrix[..., 1:, :1] * matrix[..., :1, 1:] / (pivot + (pivot == 0))
    return (pivot > 0) & _is_positive_definite(rest)


def _correlation_rules(matrix: Array) -> Iterator[Rule]:
    identity = np.eye(matrix.shape[-1])
    yield Rule("correlation", abs(matrix - matrix.swapaxes(-1, -2)) < 1e-10, "symmetric")
    yield Rule("correlation", abs(matrix - 1) * identity < 1e-10, "1 on its diagonal")
    yield Rule("correlation", _is_positive_definite(matrix + 1e-10 * identity), "positive semi-definite")


def _cross_terms(scaled: list[Array], matrix: Array) -> Array:
    """The off-diagonal half of the quadratic form scaled' matrix scaled."""
    pairs = [(i, j) for i in range(len(scaled)) for j in range(i)]
    return jnp.asarray(sum((matrix[i, j] + matrix[j, i]) / 2 * scaled[i] * scaled[j] for i, j in pairs))


@built_in
class CommonJumps(Checked):
    """Market-wide jumps, which move every asset's log-price at once by jointly normal amounts.

    Args:
        intensity: The mean number of jumps in a year.
        jump_mean, jump_std: The mean and the standard deviation of a jump: one number, or one for each asset.
        correlation: That of the jumps' sizes: one number for every pair, or a matrix.
    """

    intensity: Numbers = parameter(lower=0, closed=True)
    jump_mean: Numbers = parameter()
    jump_std: Numbers = parameter(lower=0, closed=True)
    correlation: Numbers = parameter(-1, 1, closed=True, default=0.0)

    def exponent(self, omega: Complex[Array, "assets ..."]) -> Complex[Array, "..."]:
        size = len(omega)
        means, stds = jnp.broadcast_to(self.jump_mean, size), jnp.broadcast_to(self.jump_std, size)
        scaled = [stds[k] * omega[k] for k in range(size)]
        own = sum(1j * means[k] * omega[k] - 0.5 * scaled[k] ** 2 for k in range(size))
        return self.intensity * (jnp.exp(own - _cross_terms(scaled, _as_matrix(self.correlation, size))) - 1)


@built_in
class MultiAsset(JointLevyModel):
    """Several assets, joined by a correlation of their Brownian parts and by common jumps.

    Args:
        assets: A Lévy model for each asset, whose Brownian volatility is its field in the role `"volatility"`; or a
            `LocalVolatility` for each.
        correlation: One number for every pair, or a matrix.
        common_jumps: For Lévy models, a `CommonJumps`; or None.
    """

    assets: Sequence[Any] = eqx.field(converter=as_list)
    correlation: Numbers = parameter(-1, 1, closed=True, role="correlation")
    common_jumps: CommonJumps | None = None

    @property
    def _is_local(self) -> bool:
        return all(isinstance(asset, LocalVolatility | BassTables) for asset in self.assets)

    def check_structure(self) -> None:
        size = len(self.assets)
        if size < 2 or not (self._is_local or all(isinstance(asset, LevyModel) for asset in self.assets)):
            raise ValueError(
                "MultiAsset.assets must be two or more one-asset Lévy models, or a LocalVolatility for each, which "
                "any model has. For regimes, put one MultiAsset in each regime of a RegimeSwitching."
            )
        if self._is_local and self.common_jumps is not None:
            raise ValueError("Local volatilities do not jump, so MultiAsset.common_jumps must be None.")
        _check_correlation_shape(self, self.correlation, size)
        require_type(self, "common_jumps", CommonJumps | None, "a CommonJumps or None")
        if (jumps := self.common_jumps) is not None:
            _check_correlation_shape(jumps, jumps.correlation, size)
            for name in ("jump_mean", "jump_std"):
                if (shape := getattr(jumps, name).shape) not in ((), (size,)):
                    raise ValueError(f"CommonJumps.{name} must be one number or {size}, one per asset, got {shape}.")

    def rules(self) -> Iterator[Rule]:
        size = len(self.assets)
        matrix = _as_matrix(self.correlation, size)
        yield from _correlation_rules(matrix)
        for k, asset in enumerate(() if self._is_local else self.assets):
            holds = (asset._brownian_volatility() > 0) | (matrix[..., k, :] == np.eye(size)[k]).all(-1)
            yield Rule("correlation", holds, f"0 for asset {k}, which has no Brownian part (join it by common_jumps)")
        if self.common_jumps is not None:
            for rule in _correlation_rules(_as_matrix(self.common_jumps.correlation, size)):
                yield Rule("common_jumps", rule.holds, f"given a correlation that is {rule.text}")

    def prepared(self, today: ArrayLike) -> Model:
        if not self._is_local:
            return self
        return eqx.tree_at(lambda model: model.assets, self, tuple(asset.prepared(today) for asset in self.assets))

    def to_process(self, market: Market, today: ArrayLike) -> Process:
        if not self._is_local:
            return super().to_process(market, today)
        maps = [asset.prepared(today).maps for asset in self.assets]
        matrix = _as_matrix(self.correlation, len(maps))
        return MappedBrownian(self, market, today, maps, (matrix + matrix.T) / 2)

    def check_time(self, time: float) -> None:
        for asset in self.assets:
            asset.check_time(time)

    def return_correlation(self) -> Float[Array, "assets assets"]:
        """The correlations of the assets' log returns, jumps included.

        Only Brownian parts take the `correlation`, so each asset's own jumps lower it. Local volatilities have no
        jumps, and over a short time their returns have just that correlation.
        """
        size = len(self.assets)
        if self._is_local:
            return jnp.asarray(_as_matrix(self.correlation, size))
        covariance = jax.jacfwd(jax.jacfwd(lambda powers: self.exponent(-1j * powers).real))(jnp.zeros(size))
        return covariance / jnp.sqrt(jnp.outer(covariance.diagonal(), covariance.diagonal()))

    def _assets(self) -> int:
        return len(self.assets)

    def exponent(self, omega: Array) -> Array:
        if self._is_local:
            raise ValueError("A MultiAsset of local volatilities has no exponent, so it cannot be a regime or a piece.")
        own = sum(asset.exponent(omega[k]) for k, asset in enumerate(self.assets))
        scaled = [asset._brownian_volatility() * omega[k] for k, asset in enumerate(self.assets)]
        joint = own - _cross_terms(scaled, _as_matrix(self.correlation, len(scaled)))
        return joint if self.common_jumps is None else joint + self.common_jumps.exponent(omega)

    def _has_jumps(self) -> bool:
        return self.common_jumps is not None or any(asset._has_jumps() for asset in self.assets)

    def strips(self) -> list[tuple[ArrayLike, ArrayLike]]:
        return [asset.strip() for asset in self.assets]
