"""A model by pieces, told as a term structure."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array

import fstjax as fst
from fstjax._jax.compiling import compiled
from fstjax.numerics.elementary import derivative
from fstjax.processes import process_of

from ..events import without_events
from ..stand_ins import padded_pieces


def parts_of(model: Any) -> tuple[Any, Any]:
    """The model under an overlay, or None; and the rest, without any events."""
    model, _ = without_events(model)
    if isinstance(model, fst.Sum) and len(model.models) == 2 and isinstance(model.models[1], fst.Piecewise):
        return model.models[0], model.models[1]
    return None, model


def _second_and_third(function: Callable[[Array], Array]) -> Array:
    """Cumulants, from the log of a transform in omega."""
    second = functools.partial(derivative, lambda p: function(-1j * p), 2)
    return jnp.stack(jax.jvp(second, (jnp.zeros(1),), (jnp.ones(1),))).real[:, 0]


@compiled
def _rates(base: Any, pieces: fst.Piecewise) -> tuple[Array, Array]:
    """By piece, for a year: its second and third cumulants and its diffusion's variance; and the base's cumulants."""

    def own(piece: fst.LevyModel) -> Array:
        return jnp.append(_second_and_third(piece.exponent), piece._brownian_volatility() ** 2)

    def until(time: Array) -> Array:
        def log_transform(omega: Array) -> Array:
            scale, factor = process.transform(omega[None], time)
            return scale + jnp.log(process.initial @ factor)

        return _second_and_third(log_transform)

    totals = jnp.zeros((len(pieces.times), 2))
    if base is not None:
        process = process_of(base, fst.Market(jnp.ones(())))
        totals = jax.vmap(until)(pieces.times)
    spans = jnp.diff(pieces.times, prepend=0.0)[:, None]
    return pieces.models.map(own, together=True), jnp.diff(totals, axis=0, prepend=0.0) / spans


def term_structure(model: fst.Model) -> pd.DataFrame | None:
    base, pieces = parts_of(model)
    if not isinstance(pieces, fst.Piecewise):
        return None
    (variance, third, diffusion), (shared, shared_third) = (
        np.asarray(part)[: len(pieces.models)].T for part in _rates(base, padded_pieces(pieces))
    )
    total = variance + shared
    table = {"vol": np.sqrt(total), "skew": (third + shared_third) / total**1.5, "jump_variance": variance - diffusion}
    return pd.DataFrame(
        {"maturity": np.asarray(pieces.times), **table} | ({} if base is None else {"split": shared / total})
    )
