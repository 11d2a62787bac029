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
    layout: Layout, values: Float[Array, " slots"], maturities: Float[Array, " rows"], strikes: Float[Array, "rows k"]
) -> Float[Array, "rows k 1+slots"]:
    def puts(values: Array, maturity: Array, strikes: Array) -> tuple[Array, Array]:
        prices = fst.price(fst.European(fst.Put(strikes), maturity), layout.build(values), fst.Market(jnp.ones(())))
        return prices, prices

    # One row at a time, because a long maturity needs fewer frequencies than a short one.
    slopes, prices = jax.lax.map(lambda row: jax.jacfwd(puts, has_aux=True)(values, *row), (maturities, strikes))
    return jnp.concatenate([prices[..., None], slopes], axis=-1)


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
        self._blocks = list(zip(maturities.reshape(shape)[..., 0].copy(), strikes.reshape(shape), strict=True))
        self._intrinsic = np.maximum(strike - 1, 0)

    def time_values(self, layout: Layout, values: Floats) -> Floats:
        """[quotes, 1 + slots]: the out-of-the-money price over the discounted forward, then its derivatives."""
        pending = [_block(layout, values, *block) for block in self._blocks]
        table = np.concatenate(pending).reshape(-1, 1 + len(values))[self._places]
        table[:, 0] -= self._intrinsic
        return table
