"""Model prices and their derivatives at every quote, from one compiled program per model structure.

Strikes are in units of the forward, so the market drops out. The quotes are cut into blocks of one shape, so any
surface, thinned or whole, today's or tomorrow's, runs the same program.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import fstjax as fst

from ..quotes.black import Floats
from .layout import Layout

ROWS, WIDTH = 4, 32


@functools.partial(jax.jit, static_argnums=0)
def _block(
    layout: Layout, values: Float[Array, " slots"], maturities: Float[Array, "rows 1"], strikes: Float[Array, "rows k"]
) -> Float[Array, "1+slots rows k"]:
    def puts(values: Array) -> Array:
        return fst.price(fst.European(fst.Put(strikes), maturities), layout.build(values), fst.Market(jnp.ones(())))

    # One direction at a time: under vmap, XLA recomputes the transform's exponentials for each of them.
    prices, derivative = jax.linearize(puts, values)
    return jnp.concatenate([prices[None], jax.lax.map(derivative, jnp.eye(len(values)))])


class Blocks:
    """Quotes sorted by maturity, packed into rows of one maturity each."""

    def __init__(self, maturity: Floats, strike: Floats) -> None:
        _, first, counts = np.unique(maturity, return_index=True, return_counts=True)
        room = -(-counts // WIDTH) * WIDTH
        self._places = np.repeat(np.cumsum(room) - room - first, counts) + np.arange(len(strike))
        size = -(-room.sum() // (ROWS * WIDTH)) * ROWS * WIDTH
        maturities, strikes = np.ones(size), np.ones(size)
        maturities[self._places], strikes[self._places] = maturity, strike
        shape = (-1, ROWS, WIDTH)
        self._blocks = list(zip(maturities.reshape(shape)[..., :1].copy(), strikes.reshape(shape), strict=True))
        self._intrinsic = np.maximum(strike - 1, 0)

    def time_values(self, layout: Layout, values: Floats) -> Floats:
        """[quotes, 1 + slots]: the out-of-the-money price over the discounted forward, then its derivatives."""
        pending = [_block(layout, values, *block) for block in self._blocks]
        table = np.concatenate([np.asarray(part).reshape(1 + len(values), -1) for part in pending], axis=1)
        table = table.T[self._places]
        table[:, 0] -= self._intrinsic
        return table
