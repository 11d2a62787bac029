"""A model by pieces in a shape that does not depend on the chain, to price the quotes of one maturity."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import fstjax as fst
from fstjax._jax.arrays import on_host
from fstjax.market import DATE_TOLERANCE
from fstjax.models.stack import Stack

from ..quotes.black import Floats
from .events import as_fitted
from .padding import padded, padded_count, padded_width
from .parameters.layout import as_leaf

_LARGE_JUMP = 0.1
_MIXTURE = jax.tree.structure(fst.JumpMixture(0, [], [], []))


def exposures(times: Floats, ends: Any) -> Floats:
    """[times, pieces]: the years of each piece that have passed. The last carries on."""
    return np.diff(np.concatenate([[0], ends[:-1], [np.inf]]).clip(0, times[:, None]))


def in_pieces(family: fst.Model, ends: Floats) -> fst.Piecewise:
    """From a model whose arrays have a first axis of pieces."""
    return fst.Piecewise(Stack([family], [range(len(ends))]), ends)


def mixtures(*fields: Any) -> fst.JumpMixture:
    """A `JumpMixture` of these fields, unchecked, so that each may have a first axis of pieces."""
    return jax.tree.unflatten(_MIXTURE, map(as_leaf, fields))


def padded_pieces(model: fst.Piecewise) -> fst.Piecewise:
    """The same model, with its last piece repeated and any mixture given more jumps that never happen."""
    if len(model.models.members) > 1:
        return model
    family, ends = on_host((model.models.families[0], model.times))
    rows = np.minimum(np.arange(padded_count(len(ends))), len(ends) - 1)

    def longer(leaf: Any) -> Any:
        if not isinstance(leaf, np.ndarray):
            return leaf
        is_ladder = type(family) is fst.JumpMixture and leaf.ndim == 2
        return as_leaf(padded(leaf[rows], len(rows), padded_width(leaf.shape[1])) if is_ladder else leaf[rows])

    return in_pieces(jax.tree.map(longer, family), np.append(ends, ends[-1] + 1 + np.arange(len(rows) - len(ends))))


def _kept_times(ends: Any, rates: Floats, maturity: float, count: int) -> Floats:
    """Today, and the ends of `count` spans, which reach the maturity.

    `rates` is each piece's variance from each of its parts. While there are too many spans, the two are joined whose
    averaging moves the least variance, for the least time.
    """
    times = np.concatenate([[0], ends[:-1][ends[:-1] < maturity - DATE_TOLERANCE], [maturity]])
    times = times if count > 1 else times[[0, -1]]
    totals = exposures(times, ends) @ rates
    while len(times) > count + 1:
        spans, changes = np.diff(times)[:, None], np.diff(totals, axis=0)
        moved = np.abs(changes[:-1] * spans[1:] - changes[1:] * spans[:-1]).sum(1)
        times, totals = (np.delete(x, 1 + moved.argmin(), axis=0) for x in (times, totals))
    return np.append(times, maturity + np.arange(1, count + 2 - len(times)))


def stand_ins(model: fst.Model, count: int) -> Callable[[float], fst.Model]:
    """For each maturity, a model with the same law then, whose shape does not depend on the chain.

    Mixtures of one ladder become `count` pieces, by averaging the neighbours that are most alike. Other pieces are
    only padded, and other models are unchanged.
    """
    if isinstance(model := as_fitted(model), fst.Sum):
        parts = [stand_ins(part, count) for part in model.models]
        return lambda maturity: fst.Sum([part(maturity) for part in parts])
    if not isinstance(model, fst.Piecewise) or len(model.models.members) > 1:
        return lambda _: model
    family, ends = on_host((model.models.families[0], model.times))
    if type(family) is not fst.JumpMixture or np.ptp([family.jump_means, family.jump_stds], axis=1).any():
        pieces = padded_pieces(model)
        return lambda _: pieces
    width = padded_width(family.intensities.shape[1])
    laws = [np.tile(padded(law[0], width), (count, 1)) for law in (family.jump_means, family.jump_stds)]
    # Rare and large jumps hold much of the variance, and say little about the price near the money.
    sizes = np.minimum(family.jump_means**2 + family.jump_stds**2, _LARGE_JUMP**2)
    rates = np.column_stack([np.square(family.sigma), np.multiply(family.intensities, sizes)])

    def averaged(maturity: float) -> fst.Model:
        times = _kept_times(ends, rates, maturity, count)
        shares = np.diff(exposures(times, ends), axis=0) / np.diff(times)[:, None]
        fields = np.sqrt(shares @ family.sigma**2), padded(shares @ family.intensities, count, width), *laws
        return in_pieces(mixtures(*fields), times[1:])

    return averaged
