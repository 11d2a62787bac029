"""Any Lévy family, with parameters of its own up to each expiry."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

import fstjax as fst
from fstjax._jax.arrays import namespace
from fstjax._jax.compiling import compiled
from fstjax.market import DATE_TOLERANCE
from fstjax.numerics.elementary import complex_exp

from ...quotes import Surface
from ...quotes.black import Floats
from ..events import with_events, without_events
from ..local import Numbers
from ..objective import Loss, SurfaceLoss
from ..padding import padded, padded_count
from ..parameters.layout import ParameterLayout, as_leaf, lay_out
from ..parameters.space import Box, Space
from ..search import Search
from ..stand_ins import exposures, in_pieces
from ..targets import Targets, weighted_targets
from ..uncertainty import sensitivities
from ..vols import vega
from ..weights import Weigh
from .kernel import Kernel, Rows
from .solution import PieceSolution, overlaps

_TIE = 0.003  # a factor of e in a parameter, from each piece to the next, costs as much as this error in vol
_TOLERANCE = 1e-5  # hundreds of parameters have directions too flat to follow further
_REACH = 4000


class _Repeated(Box):
    """The space of one model and its events, with the model's part repeated for each piece and the events' last."""

    def __init__(self, one: Space, count: int) -> None:
        self.one, self.layout = one, one.layout
        self.own = sum(slot.owner is not fst.DatedJump for slot in one.layout.slots)
        self.slots = _indices(count, self.own, len(one.free))
        self.coordinates = _indices(count, int(one.free[: self.own].sum()), len(one.lower))
        """[pieces, ...]: where each piece's slots and coordinates are among those of the whole."""
        self.free = _joined(np.tile(one.free, (count, 1)), self.slots)
        self.lower, self.upper = (_joined(np.tile(end, (count, 1)), self.coordinates) for end in (one.lower, one.upper))

    def values(self, point: Numbers) -> Numbers:
        return _joined(self.one.values(point[self.coordinates]), self.slots)

    def slopes(self, point: Numbers) -> Numbers:
        if namespace(point) is not np:
            return jax.jacfwd(self.values)(point)
        slopes = np.zeros((len(self.free), len(point)))
        slopes[self.slots[..., None], self.coordinates[:, None]] = [*map(self.one.slopes, point[self.coordinates])]
        return slopes

    def point(self, values: Numbers) -> Numbers:
        rows = values[self.slots]
        points = np.array([*map(self.one.point, rows)]) if namespace(rows) is np else jax.vmap(self.one.point)(rows)
        return _joined(points, self.coordinates)


def _indices(count: int, own: int, size: int) -> np.ndarray:
    shared = np.tile(count * own + np.arange(size - own), (count, 1))
    return np.column_stack([np.arange(count * own).reshape(count, own), shared])


def _joined(rows: Numbers, indices: np.ndarray) -> Numbers:
    """The inverse of taking these `indices`."""
    return rows.reshape(-1)[np.unique(indices, return_index=True)[1]]


def _exponent(layout: ParameterLayout, values: Array, omega: Array) -> Complex[Array, "1+events nodes"]:
    """A piece's, for a year and with the drift that keeps the forward; and then each event's."""
    model, jumps = without_events(layout.build(values))
    own = model.exponent(omega) - 1j * omega * model.exponent(jnp.asarray(-1j))
    return jnp.stack([own, *(jump.log_transform(omega) for jump in jumps)])


def _transforms(exponents: Complex[Array, "pieces 1+events nodes"], seen: Float[Array, "expiries all"]) -> Array:
    return complex_exp(seen @ jnp.concatenate([exponents[:, 0], exponents[0, 1:]]))


@compiled
def _table(layout: ParameterLayout, own: int, rows: Array, seen: Array, kernel: Kernel) -> tuple[Array, Array]:
    """The time values, and their derivatives in each piece's `own` slots and then in the events'.

    `seen` has the years of each piece before each expiry, and then 1 for each event before it.
    """
    slopes, exponents = jax.vmap(jax.jacfwd(lambda x: (_exponent(layout, x, kernel.omega),) * 2, has_aux=True))(rows)
    of_pieces, of_events = slopes[:, 0, :, :own].mT.reshape(-1, len(kernel.omega)), slopes[0, 1:, :, own:].sum(0).T
    values, table = kernel.table(_transforms(exponents, seen), jnp.concatenate([of_pieces, of_events]))
    names = [slot.array.rpartition(".")[0] for slot in layout.slots[own:]]
    events = [sorted(set(names), key=names.index).index(name) for name in names]
    owners = np.append(np.repeat(np.arange(len(rows)), own), len(rows) + np.array(events, int))
    return values, table * seen[kernel.expiry][:, None, owners]


class _PiecesLoss(SurfaceLoss):
    def __init__(self, space: Any, targets: Targets, loss: Loss, ends: Floats) -> None:
        super().__init__(space, targets, loss)
        self._pieces, self._ends, self._rows = space, ends, Rows(targets)
        self._kernel, count = Kernel(self._rows, targets.strike, _REACH), padded_count(len(ends))
        self._slots = space.slots[np.minimum(np.arange(count), len(ends) - 1)]
        dates = [k for k, slot in enumerate(space.layout.slots) if k >= space.own and slot.field == "time"]
        times = self._rows.times
        seen = (
            padded(exposures(times, ends), len(times), count),
            space.one.least[dates] - DATE_TOLERANCE <= times[:, None],
        )
        self._seen = padded(np.column_stack(seen), padded_count(len(times)))
        self._columns = np.append(
            np.arange(len(ends) * space.own), count * space.own + np.arange(len(space.one.free) - space.own)
        )

    def on(self, targets: Targets) -> SurfaceLoss:
        return _PiecesLoss(self._pieces, targets, self.loss, self._ends)

    def _prices(self, values: Array) -> Array:
        exponents = jax.vmap(lambda own: _exponent(self.space.layout, own, self._kernel.omega))(values[self._slots])
        return self._rows.gathered(self._kernel.time_values(_transforms(exponents, self._seen)))

    def _table(self, values: Numbers) -> Numbers:
        xp = namespace(values)
        found = _table(self.space.layout, self._pieces.own, values[self._slots], self._seen, self._kernel)
        prices, slopes = (self._rows.gathered(xp.asarray(part)) for part in found)
        return xp.column_stack([prices, slopes[:, self._columns]])

    def risk(self, point: Floats, gradients: Floats) -> Floats:
        return sensitivities(self, point) @ gradients

    def slope(self, point: Floats, change: Floats) -> Floats:
        return change @ sensitivities(self, point)


@dataclasses.dataclass(frozen=True)
class FamilyProblem:
    space: Space
    """Of one piece, and any events."""
    ends: Floats
    loss: Loss
    weigh: Weigh
    search: Search

    @property
    def _whole(self) -> _Repeated:
        return _Repeated(self.space, len(self.ends))

    @property
    def names(self) -> list[str]:
        own, names = self._whole.own, self.space.layout.names
        within = "models[0]." * (own < len(names))
        pieces = [
            f"{within}models[{k}].{name.removeprefix(within)}" for k in range(len(self.ends)) for name in names[:own]
        ]
        return pieces + names[own:]

    def point(self, model: fst.Model) -> Floats:
        """That of a model of this family, whatever its own pieces."""
        core, jumps = without_events(model)
        pieces, shares = overlaps(self.ends, core)
        rows = shares @ [self.space.point(lay_out(with_events(piece, jumps))[1]) for piece in pieces]
        return _joined(rows, self._whole.coordinates).clip(self._whole.lower, self._whole.upper)

    def build(self, values: Any) -> fst.Model:
        rows, layout = values[self._whole.slots], self.space.layout
        if namespace(rows) is np:
            family = jax.tree.map(_stacked, *(without_events(layout.build(row))[0] for row in rows))
        else:
            family = eqx.filter_vmap(lambda row: without_events(layout.build(row))[0])(rows)
        return with_events(in_pieces(family, self.ends), without_events(layout.build(rows[0]))[1])

    def values_of(self, model: fst.Model) -> Any:
        """The inverse of `build`."""
        pieces, jumps = without_events(model)
        same = isinstance(pieces, fst.Piecewise) and [*map(len, pieces.models.members)] == [len(self.ends)]
        if not same or lay_out(with_events(pieces.models[0], jumps))[0].names != self.space.layout.names:
            raise ValueError("The model must have the pieces, the family and the events of those that to_model gives.")
        rows = pieces.models.map(lambda piece: jnp.asarray(lay_out(with_events(piece, jumps))[1]), together=True)
        return _joined(rows, self._whole.slots)

    def objective(self, surface: Surface) -> _PiecesLoss:
        targets, space, count = (
            weighted_targets(surface.quotes, self.weigh(surface.quotes)),
            self._whole,
            len(self.ends),
        )
        per_vol = targets.unit * vega(targets.vol, targets.maturity, targets.strike) * targets.emphasis
        steps = np.diff(np.eye(len(space.lower))[space.coordinates], axis=0).reshape(-1, len(space.lower))
        ties = steps[steps.any(1)] * _TIE * (1.0 if self.loss.kind == "vol" else np.median(per_vol)) / np.sqrt(count)
        loss = dataclasses.replace(self.loss, penalty=self.loss.penalty / np.sqrt(count), ties=ties)
        return _PiecesLoss(space, targets, loss, self.ends)

    def position(self, objective: _PiecesLoss, point: Floats) -> Floats:
        """In the `objective`'s own coordinates, which are the same."""
        return point

    def polish(self, surface: Surface, point: Floats) -> PieceSolution:
        whole = self.objective(surface)
        search = dataclasses.replace(self.search, tolerance=max(self.search.tolerance, _TOLERANCE))
        if len((thin := whole.thinned()).targets.strike) < len(whole.targets.strike) / 2:
            point = search.start(thin, point).run(search.max_steps, 1e-3).best.point
        search.progress(1, 2)
        run = search.polish(whole, point)
        return self.at(surface, run.best.point, search.failure(run))

    def at(self, surface: Surface, point: Floats, failure: str | None) -> PieceSolution:
        """The solution that a descent found."""
        return PieceSolution(self, surface, point, failure, self.names, self._whole.values(point))


def _stacked(*leaves: Any) -> Any:
    return as_leaf(np.stack(leaves)) if eqx.is_array(leaves[0]) else leaves[0]
