"""Steps of any number of assets: correlated Brownian motions, each asset's own jumps, common ones, and regimes."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, ArrayLike, Float

from .._jax.control import frozen, in_turn
from ..models.base import LevyModel
from ..models.multi_asset import CommonJumps, MultiAsset, _as_matrix
from ..models.regimes import RegimeSwitching
from ..numerics import matrices
from ..processes.base import Carry
from . import quantiles
from .samplers import Move, Sampler, table_points
from .uniforms import Draw

_COUNTS = 512  # of common jumps in one step


def cholesky(matrix: Float[Array, "n n"]) -> Float[Array, "n n"]:
    """Cholesky's factor. A correlation of 1 leaves a pivot of 0, and its column empty."""
    columns = []
    for k in range(len(matrix)):
        real = matrix[k, k] > 1e-12
        columns.append(jnp.where(real, matrix[k] / jnp.sqrt(jnp.where(real, matrix[k, k], 1.0)), 0.0))
        matrix -= jnp.outer(columns[-1], columns[-1])
    return jnp.stack(columns, 1)


def normals(draw: Draw, first: int, root: Array) -> Float[Array, "assets paths"]:
    drawn = [quantiles.normal(draw(first + k)) for k in range(len(root))]
    return sum((root[:, k, None] * normal for k, normal in enumerate(drawn)), jnp.zeros(()))


class Joint(Sampler):
    """For a `MultiAsset`, with no interest or yield."""

    root: Float[Array, "assets assets"]
    drift: Float[Array, " assets"]
    jumps: CommonJumps | None
    jumping: tuple[int, ...] = eqx.field(static=True)
    """The assets that have jumps of their own."""

    def __init__(self, model: MultiAsset, spans: Float[Array, " steps"]) -> None:
        size, self.jumps = len(model.assets), model.common_jumps
        vols = jnp.stack([asset._brownian_volatility() for asset in model.assets])
        self.root = vols[:, None] * cholesky(_as_matrix(model.correlation, size))
        self.drift = -model.exponent(jnp.asarray(-1j * np.eye(size))).real
        self.jumping = tuple(k for k, asset in enumerate(model.assets) if asset._has_jumps())
        self.draws = size + len(self.jumping) + (0 if self.jumps is None else size + 1)

        def own_jumps(asset: LevyModel) -> Callable[[Array], Array]:
            def exponent(omega: Array) -> Array:
                return asset.exponent(omega) + (asset._brownian_volatility() * omega) ** 2 / 2

            margins = (jnp.array(asset.strip(), float) - np.array([0, 1])) * np.array([-1, 1])
            return quantiles.of_exponent(exponent, margins, spans, table_points(False, True, len(spans)))

        self.tables = spans, [in_turn(jax.checkpoint(own_jumps(model.assets[k])), spans) for k in self.jumping]

    def step(self, hidden: Any, tables: Any, draw: Draw) -> Move:
        (years, own), size = tables, len(self.root)
        root = jnp.where(years > 0, jnp.sqrt(jnp.where(years > 0, years, 1.0)), 0.0)
        logs = years * self.drift[:, None] + normals(draw, 0, root * self.root)
        for place, (k, table) in enumerate(zip(self.jumping, own, strict=True)):
            logs = logs.at[k].add(quantiles.drawn(table, draw(size + place)))
        if self.jumps is None:
            return Move((), logs, 1.0)
        common, weight = _common(self.jumps, size, years, lambda k: draw(size + len(own) + k))
        return Move((), logs + common, weight)


def _common(jumps: CommonJumps, size: int, years: Array, draw: Draw) -> tuple[Array, Array]:
    """The moves, which are NaN if there may be too many jumps to count; and a weight, as for `quantiles.chosen`."""
    mean, counts = (jumps.intensity * years).clip(1e-300), np.arange(_COUNTS)
    logs = counts * jnp.log(mean) - mean - gammaln(counts + 1.0)
    count = jnp.searchsorted(jnp.cumsum(jnp.exp(frozen(logs))), draw(0)).clip(max=_COUNTS - 1)
    root = jnp.broadcast_to(jumps.jump_std, size)[:, None] * cholesky(_as_matrix(jumps.correlation, size))
    moves = count * jumps.jump_mean.reshape(-1, 1) + jnp.sqrt(count.astype(float)) * normals(draw, 1, root)
    return jnp.where(mean < 0.7 * _COUNTS, moves, jnp.nan), jnp.exp(logs - frozen(logs))[count]


class Switching(Sampler):
    """Regimes on several assets, with interest and yields. Its steps must be short, for they are not exact.

    The chain switches over half of a step, the assets move in that regime for the whole, and the chain goes on.
    """

    regimes: tuple[Sampler, ...]
    initial: Float[Array, " states"]
    jumps: Float[Array, "states states assets"]

    def __init__(
        self, model: RegimeSwitching, regimes: Sequence[Sampler], carry: Carry, starts: Array, ends: Array
    ) -> None:
        size, others = len(regimes), 1 - np.eye(len(regimes))
        self.initial, self.draws = model.initial / model.initial.sum(), 2 + max(each.draws for each in regimes)
        self.regimes = tuple(each.without_tables() for each in regimes)
        jumps = jnp.zeros((size, size)) if model.switch_jumps is None else model.switch_jumps
        self.jumps = jumps.reshape(size, size, -1) * others[..., None] * np.ones(carry.assets)
        rates = model.generator * others
        halves = (rates - jnp.diag(rates.sum(1)))[..., None] * (ends - starts) / 2
        chances = jnp.moveaxis(matrices.exp(halves.astype(complex)).real, -1, 0)
        self.tables = chances, jax.vmap(carry.accrued)(starts, ends), [each.tables for each in regimes]

    def start(self, draw: Draw) -> tuple[Any, ArrayLike]:
        return quantiles.chosen(self.initial[None], draw(0))

    def step(self, hidden: Any, tables: Any, draw: Draw) -> Move:
        chances, (interest, payout), own = tables
        jumps = self.jumps - jnp.log((chances[..., None] * jnp.exp(self.jumps)).sum(1, keepdims=True))
        middle, first = quantiles.chosen(chances[hidden], draw(0))
        last, second = quantiles.chosen(chances[middle], draw(1))
        logs, weight = (jumps[hidden, middle] + jumps[middle, last]).T + (interest - payout)[:, middle], first * second
        for k, (regime, table) in enumerate(zip(self.regimes, own, strict=True)):
            move = regime.step((), table, lambda dimension: draw(2 + dimension))
            logs, weight = logs + (middle == k) * move.logs, weight * jnp.where(middle == k, move.weight, 1.0)
        return Move(last, logs, weight * jnp.exp(-interest)[middle])


class Carried(Sampler):
    """Interest and yields alone."""

    def __init__(self, carry: Carry, starts: Array, ends: Array) -> None:
        self.draws, self.tables = 0, jax.vmap(carry.accrued)(starts, ends)

    def step(self, hidden: Any, tables: Any, draw: Draw) -> Move:
        interest, payout = tables
        return Move((), interest - payout, jnp.exp(-interest[0]))
