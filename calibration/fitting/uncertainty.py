"""How well the quotes determine the parameters, and how the parameters follow the quotes."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fstjax._jax.threads import one_blas_thread

from ..quotes.black import Floats
from .objective import SurfaceLoss
from .vols import vega

_NULL = 1e-7  # a singular value this far below the largest belongs to a direction that no quote sees
_STEP = 1e-4


class Uncertainty(NamedTuple):
    """By slot. `covariance` is NaN for a parameter that is fixed, at a bound, or seen by no quote."""

    covariance: Floats
    status: list[str]


def _sides(objective: SurfaceLoss, point: Floats) -> NDArray[np.int64]:
    """-1 or 1 for a coordinate on its lower or upper bound, and 0 for the rest."""
    space = objective.space
    near = 1e-5 * np.minimum(space.upper - space.lower, 1)
    return (point >= space.upper - near).astype(int) - (point <= space.lower + near)


@one_blas_thread
def uncertainty(objective: SurfaceLoss, point: Floats) -> Uncertainty:
    """The sandwich estimate with leverage (HC3), which holds whether or not the weights match the quotes' noise.

    A penalty is left out: the errors say what today's quotes determine by themselves.
    """
    space, sides = objective.space, _sides(objective, point)
    inside = sides == 0
    error, jacobian = objective.errors(point)
    _, pull = objective.loss.shape(error)
    root = np.sqrt(objective.targets.share * pull**3)  # pull^3 is the second derivative of an error's cost
    left, singular, right = np.linalg.svd(root[:, None] * jacobian[:, inside], full_matrices=False)
    rank = int((singular > max(_NULL * singular.max(initial=0), objective.resolution)).sum())
    leverage = np.minimum((left[:, :rank] ** 2).sum(1), 1 - 1e-6)
    scores = left[:, :rank] * (objective.targets.share * pull * error / root / (1 - leverage))[:, None]
    influence = scores / singular[:rank] @ right[:rank]

    unseen, vague = np.zeros((2, len(point)), dtype=bool)
    unseen[inside] = ((right[rank:] ** 2).sum(0) > 1e-4) | (len(error) <= rank)
    vague[inside] = np.linalg.norm(influence, axis=0) > np.minimum((space.upper - space.lower)[inside] / 2, 1)
    status = np.full(len(space.free), "fixed", dtype=object)
    status[space.free] = np.select(
        [sides < 0, sides > 0, unseen | vague], ["at lower bound", "at upper bound", "unidentified"], "fitted"
    )
    spread = influence @ space.slopes(point)[:, inside].T
    known = np.zeros(len(space.free), dtype=bool)
    known[space.free] = inside & ~unseen
    return Uncertainty(np.where(np.outer(known, known), spread.T @ spread, np.nan), [str(word) for word in status])


def serial_correlation(objective: SurfaceLoss, point: Floats) -> float:
    """The correlation of errors at neighbouring strikes: near 0 for noise, and near 1 for a model that misses."""
    error, _ = objective.errors(point)
    neighbours = np.diff(objective.targets.maturity) == 0
    first, second = error[:-1][neighbours], error[1:][neighbours]
    floor = len(error) * (1e3 * objective.resolution) ** 2
    return float(first @ second / (np.sqrt((first @ first) * (second @ second)) + floor))


@one_blas_thread
def sensitivities(objective: SurfaceLoss, point: Floats) -> Floats:
    """[quotes, slots]: d parameter / d quoted vol, by the implicit function theorem on gradient = 0.

    The Hessian is the whole one. Its Gauss-Newton part is exact; the part that comes from the errors, which real
    quotes make large, is a central difference of the exact Jacobian. A parameter on a bound stays there.
    """
    space, targets, loss = objective.space, objective.targets, objective.loss
    inside = np.flatnonzero(_sides(objective, point) == 0)
    error, jacobian = objective.errors(point)
    _, pull = loss.shape(error)
    stiff = jacobian[:, inside].T * (targets.share * pull**3)
    bending = np.zeros((len(inside), len(inside)))
    for row, k in enumerate(inside):
        up, down = (np.clip(point + step * np.eye(len(point))[k], space.lower, space.upper) for step in (_STEP, -_STEP))
        change = objective.errors(up)[1] - objective.errors(down)[1]
        bending[row] = (targets.share * pull * error) @ change[:, inside] / (up - down)[k]
    hessian = stiff @ jacobian[:, inside] + (bending + bending.T) / 2
    hessian += loss.prior(point).curvature[np.ix_(inside, inside)]
    per_vol = 1.0 if loss.kind == "vol" else targets.unit * vega(targets.vol, targets.maturity, targets.strike)
    moves = np.linalg.pinv(hessian, rcond=_NULL**2, hermitian=True) @ (stiff * targets.emphasis * per_vol)
    return (space.slopes(point)[:, inside] @ moves).T
