"""The curvature of a loss in weights by piece, whose running sums are what the quotes see.

Each piece is coupled only to the sums so far and to the piece before. So one sweep back through the pieces and one
forward solve a system in it, as in linear-quadratic control, at a cost in proportion to their count.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float, Int

from fstjax._jax.control import scan


class Exposure(eqx.Module):
    """How much of each piece each expiry sees."""

    matrix: Float[Array, "expiries pieces"]
    spans: Float[Array, " pieces"]
    """What the whole of a piece adds to the sums, for a unit of its weights."""
    piece: Int[Array, " expiries"]
    lag: Float[Array, " expiries"]
    """An expiry sees the sums at the end of its `piece`, and this much more of that piece's weights."""


class ChainCurvature(eqx.Module):
    """A symmetric matrix over a point: the weights of each piece in turn, and then any `shared` numbers."""

    exposure: Exposure
    blocks: Float[Array, "expiries width+shared width+shared"]
    """In the sums that each expiry sees, and in the shared numbers."""
    diagonal: Float[Array, " point"]
    ties: Float[Array, " pieces"]
    """The entry between a weight and the same one of the piece before."""
    shared: int = eqx.field(static=True)

    def _split(self, vectors: Float[Array, "point ..."]) -> tuple[Array, Array]:
        own = len(vectors) - self.shared
        return vectors[:own].reshape(len(self.ties), -1, *vectors.shape[1:]), vectors[own:]

    def __matmul__(self, vector: Float[Array, " point"]) -> Array:
        (weights, shared), matrix = self._split(vector), self.exposure.matrix
        seen = jnp.concatenate([matrix @ weights, jnp.tile(shared, (len(matrix), 1))], axis=1)
        pulls, ties, width = jnp.matvec(self.blocks, seen), self.ties[:, None], weights.shape[1]
        tied = ties * jnp.roll(weights, 1, 0) + jnp.roll(ties * weights, -1, 0)
        return jnp.append(matrix.T @ pulls[:, :width] + tied, pulls[:, width:].sum(0)) + self.diagonal * vector

    def solve(self, extra: Float[Array, " point"], right: Float[Array, "point columns"], definite: bool) -> Array:
        """(This matrix + diag(`extra`))^-1 right. It is quicker if that is known to be positive `definite`."""
        (diagonal, last), (loads, rest) = self._split(self.diagonal + extra), self._split(right)
        if not self.shared:
            return self._sweeps(diagonal, loads, definite).reshape(right.shape)
        width, count = diagonal.shape[1], self.shared
        border = jnp.tensordot(self.exposure.matrix.T, self.blocks[:, :width, width:], 1)
        solved = self._sweeps(diagonal, jnp.concatenate([border, loads], axis=2), definite)
        solved, border = solved.reshape(diagonal.size, -1), border.reshape(diagonal.size, -1)
        corner = self.blocks[:, width:, width:].sum(0) + jnp.diag(last) - border.T @ solved[:, :count]
        shared = _solved(corner, rest - border.T @ solved[:, count:], definite)
        return jnp.concatenate([solved[:, count:] - solved[:, :count] @ shared, shared])

    def _sweeps(self, diagonal: Array, loads: Float[Array, "pieces width columns"], definite: bool) -> Array:
        """The state after a piece is the sums and its own weights. Going back, `ahead` is the cost that is to come."""
        exposure, (pieces, width, columns) = self.exposure, loads.shape
        powers = exposure.lag ** jnp.arange(3.0)[:, None]
        owned = jax.nn.one_hot(exposure.piece, pieces, axis=0)[:, None] * powers
        blocks, eye = jnp.tensordot(owned, self.blocks[:, :width, :width], 1), jnp.eye(width)

        def back(ahead: Array, piece: tuple[Any, ...]) -> tuple[Array, Array]:
            block, span, own, tie, load = piece
            sums, weights = ahead[:width], ahead[width:]
            stiff = sums[:, :width] + block[0]
            cross = sums[:, width : 2 * width] + block[1]
            coupling = span * stiff + cross.T
            pivot = span * (coupling + cross) + weights[:, width : 2 * width] + block[2] + eye * own
            pull = span * sums[:, 2 * width :] + weights[:, 2 * width :] + load
            terms = jnp.concatenate([coupling, tie * eye, pull], axis=1)
            gains = _solved(pivot, terms, definite)
            kept = jnp.concatenate([stiff, jnp.zeros_like(stiff), sums[:, 2 * width :]], axis=1)
            return jnp.concatenate([kept - coupling.T @ gains, -tie * gains]), gains

        def forward(state: Array, piece: tuple[Array, Array]) -> tuple[Array, Array]:
            gains, span = piece
            weights = gains[:, 2 * width :] - gains[:, : 2 * width] @ state
            return jnp.concatenate([state[:width] + span * weights, weights]), weights

        terms = blocks, exposure.spans, diagonal, self.ties, loads
        _, gains = scan(back, jnp.zeros((2 * width, 2 * width + columns)), terms, reverse=True)
        return scan(forward, jnp.zeros((2 * width, columns)), (gains, exposure.spans))[1]


def _solved(matrix: Array, right: Array, definite: bool) -> Array:
    return cho_solve((jnp.linalg.cholesky(matrix), True), right) if definite else jnp.linalg.solve(matrix, right)
