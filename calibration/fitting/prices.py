"""Model prices and their derivatives at every quote, from one compiled program per model structure.

Strikes are in units of the forward, so the market drops out. The quotes are cut into blocks of one shape, so any
surface, thinned or whole, today's or tomorrow's, runs the same program.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import fstjax as fst
from fstjax._jax.compiling import compiled

from ..quotes.black import Floats
from .padding import places_in_rows, rounded_up
from .parameters.layout import ParameterLayout
from .stand_ins import stand_ins

ROWS, WIDTH = 4, 32


def _puts(model: fst.Model, maturity: Array, strikes: Array) -> Array:
    return fst.price(fst.European(fst.Put(strikes), maturity), model, fst.Market(jnp.ones(())))


_compiled_puts: Any = compiled(_puts)


@functools.partial(jax.jit, static_argnums=0)
def _block(
    layout: ParameterLayout,
    values: Float[Array, " slots"],
    maturities: Float[Array, " rows"],
    strikes: Float[Array, "rows k"],
) -> Float[Array, "rows k 1+slots"]:
    def puts(values: Array, maturity: Array, strikes: Array) -> tuple[Array, Array]:
        prices = _puts(layout.build(values), maturity, strikes)
        return prices, prices

    # One row at a time, because a long maturity needs fewer frequencies than a short one.
    slopes, prices = jax.lax.map(lambda row: jax.jacfwd(puts, has_aux=True)(values, *row), (maturities, strikes))
    return jnp.concatenate([prices[..., None], slopes], axis=-1)


class Blocks:
    """Quotes sorted by maturity, packed into rows of one maturity each."""

    def __init__(self, maturity: Floats, strike: Floats, rows: int = ROWS, width: int = WIDTH) -> None:
        self._places = places_in_rows(maturity, width)
        size = rounded_up(self._places[-1] + 1, rows * width)
        maturities, strikes = np.ones(size), np.ones(size)
        maturities[self._places], strikes[self._places] = maturity, strike
        shape = (-1, rows, width)
        self._blocks = list(zip(maturities.reshape(shape)[..., 0].copy(), strikes.reshape(shape), strict=True))
        self._intrinsic = np.maximum(strike - 1, 0)

    def time_values(self, layout: ParameterLayout, values: Floats) -> Floats:
        """[quotes, 1 + slots]: the out-of-the-money price over the discounted forward, then its derivatives."""
        pending = [_block(layout, values, *block) for block in self._blocks]
        table = np.concatenate(pending).reshape(-1, 1 + len(values))[self._places]
        table[:, 0] -= self._intrinsic
        return table

    def of_model(self, model: fst.Model) -> Array:
        """The time values alone, under any model, which may be traced."""
        maturities, strikes = (np.concatenate(part) for part in zip(*self._blocks, strict=True))
        puts = jax.lax.map(lambda row: _puts(model, *row), (maturities, strikes))
        return puts.reshape(-1)[self._places] - self._intrinsic


def time_values_of(model: fst.Model, maturity: Floats, strike: Floats) -> Floats:
    """From one program for each structure of model, whatever the quotes. Long rows suit a model that is dear."""
    blocks, stand_in = Blocks(maturity, strike, rows=1, width=256), stand_ins(model, 1)
    puts = [_compiled_puts(stand_in(times[0]), times[0], strikes[0]) for times, strikes in blocks._blocks]
    return np.concatenate(puts)[blocks._places] - blocks._intrinsic
