"""A contract's rules, carried out on a lattice or at a single spot."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from .._jax.control import each
from ..contracts.events import AnyEvent, Exercise, Touch, changes
from ..contracts.moment import Layers, Moment
from ..numerics import kinks, sampling
from ..numerics.displacement import displaced
from ..numerics.lattice import Axes, Lattice
from .outline import Layout, Outline
from .schedule import Date
from .spots import Spots

Values = Float[Array, "states rows *shape"]
Weight = Float[Array, "states ..."]
"""How far kinks are corrected in each state, or at each of its nodes; see `kinks`."""
Read = Callable[[str, Array], Array]


def _unreadable(name: str, spots: Array) -> Array:
    raise AssertionError("the outline refuses a read at maturity")


def pointwise(spots: Array, time: ArrayLike, span: tuple[Array, Array], read: Read = _unreadable) -> Moment:
    """A moment whose kinks are left as they are."""
    return Moment(spots, time, span, lambda gap: gap > 0, read, lambda function: function(spots))


def on_axes(axes: Axes, layout: Layout, spots: Array, time: ArrayLike, rows: Array | None = None) -> Moment:
    """A moment whose rules can read `rows`, the layers at every node, at other spots."""
    span = axes.span
    if rows is None:
        return pointwise(spots, time, span)
    return pointwise(spots, time, span, lambda name, at: axes.along(layout.unpack(rows)[name], at.clip(*span)))


def _chosen(needed: Array | bool, changed: Layers, values: Layers) -> Layers:
    return values | {name: jnp.where(needed, new, values[name]) for name, new in changed.items()}


def happen(outline: Outline, values: Layers, at: Moment, date: Date | None, always: Sequence[AnyEvent]) -> Layers:
    """Roll back through the events that fall on `date`, and those of `always`."""
    indices = {} if date is None else dict(zip(outline.dated, date.indices, strict=True))
    for event in outline.events:
        if event in indices:
            changed = changes(event.apply(values, dataclasses.replace(at, index=indices[event].clip(0))), values)
            values = _chosen(indices[event] >= 0, changed, values)
        elif event in always:
            values = values | changes(event.apply(values, at), values)
    return values


def final_layers(outline: Outline, at: Moment) -> tuple[Layers, Moment]:
    """The layers at maturity, and a moment that reads them at other spots."""

    def layers(at: Moment) -> Layers:
        return outline.layout.fit(outline.contract.at_maturity(at), at.spots.shape[-1])

    def read(name: str, spots: Array) -> Array:
        elsewhere = dataclasses.replace(pointwise(spots.reshape(1, -1), at.time, at.span), _switch=at._switch)
        return layers(elsewhere)[name].reshape(outline.layout.shapes[name] + spots.shape)

    return layers(at), dataclasses.replace(at, _read=read, _sample=lambda function: function(at.spots))


@dataclasses.dataclass(frozen=True)
class Rules:
    """What a contract pays at maturity, and what its events do, at every node of a lattice."""

    outline: Outline
    lattice: Lattice
    unimposed: Sequence[AnyEvent]
    """The events of every instant that the scheme does not impose within its steps."""
    dividends: bool
    plain: bool
    """Whether to leave kinks uncorrected, as the paper does."""
    spots: Spots | None = None
    """For a mapped process, whose nodes stand for other spots at each time."""
    before: Array | None = None
    """There, the forward just before a date's dividends, over that just after."""
    shifts: Float[Array, "2 assets points"] | None = None
    """There, on several assets: `Spots.shifts`."""

    def _at(self, time: ArrayLike, date: Date | None = None) -> "Rules":
        if self.spots is None:
            return self
        if len(self.lattice.shape) > 1:
            # Where kinks meet they are corrected only roughly, so a derivative must not move them across the cells.
            lattice, shifts = self.lattice.mapped(self.spots.still(time)), self.spots.shifts(self.lattice, time)
            return dataclasses.replace(self, lattice=lattice, spots=None, shifts=shifts)
        before = (1 + date.cash / self.spots.forward(time)[0]) / date.kept if date and self.dividends else None
        return dataclasses.replace(self, lattice=self.lattice.mapped(self.spots.at(time)), spots=None, before=before)

    def _flat(self, rows: Array) -> Float[Array, "rows nodes"]:
        return (rows if self.shifts is None else displaced(rows, self.shifts[0])).reshape(len(rows), -1)

    def _cum(self, spots: Array) -> Array:
        return spots if self.before is None else self.before * spots

    @property
    def layout(self) -> Layout:
        return self.outline.layout

    @property
    def nodes(self) -> Float[Array, "assets nodes"]:
        return self._cum(self.lattice.spots.reshape(len(self.lattice.shape), -1))

    def moment(self, spots: Array, time: ArrayLike, rows: Array | None = None) -> Moment:
        return on_axes(self.lattice, self.layout, spots, time, rows)

    def at_maturity(self, date: Date, control: bool) -> Float[Array, "rows *shape"]:
        """The layers just before the last date. A `control` variate is one more row: the price, with no event."""
        self, samples = self._at(date.time, date), dict[int, Array]()
        # Exercise would cut off the overshoots that place a sampled function's kinks. It gains a control nothing.
        rights = not self.outline.sampled and (not control or self.dividends or bool(self.outline.dated))
        always = [event for event in self.unimposed if not isinstance(event, Exercise)]
        barriers = [event for event in self.outline.continuous if isinstance(event, Touch) and event not in always]

        def function(take: kinks.Take, switch: kinks.Switch) -> Array:
            calls = itertools.count()

            def sample(paid: Callable[[Array], Array]) -> Array:
                if (call := next(calls)) not in samples:
                    samples[call] = sampling.sample(lambda x: paid(self._after(self._cum(x), date)), self.lattice)
                return take(samples[call].reshape(-1))

            spots = take(self.nodes)
            at = dataclasses.replace(self.moment(self._after(spots, date), date.time), _switch=switch)
            paid, at = final_layers(self.outline, at if self.plain else dataclasses.replace(at, _sample=sample))
            values = happen(self.outline, paid, at, date, always)
            if self.dividends and barriers:  # the last dividend can take the spot past one, and no step follows it
                hit = happen(self.outline, values, at, None, barriers)
                values = _chosen((date.kept < 1) | (date.cash > 0), hit, values)
            rows = self.layout.pack(self._just_before(values, at, spots, True, rights))
            return jnp.concatenate([rows, self.layout.pack(paid)[self.outline.price_row, None]]) if control else rows

        return self._corrected(function, 1.0)

    def on_date(self, values: Values, date: Date, weight: Weight) -> Values:
        """From just after a date to just before it. On the date, the contract sees the spot ex-dividend."""
        self = self._at(date.time, date)

        def one(rows: Array, weight: Array) -> Array:
            rows = self._flat(rows)
            moved = self.lattice.along(rows, self._after(self.nodes, date)[0]) if self.dividends else rows

            def function(take: kinks.Take, switch: kinks.Switch) -> Array:
                spots = take(self.nodes)
                at = self.moment(self._after(spots, date), date.time, rows)
                at = dataclasses.replace(at, _switch=switch)
                layers = happen(self.outline, self.layout.unpack(take(moved)), at, date, self.unimposed)
                if self.dividends or self.outline.dated:
                    layers = self._just_before(layers, at, spots, date.eventful, True)
                return self.layout.pack(layers)

            return self._corrected(function, weight)

        return each(one, values, weight)

    def at_instant(self, values: Values, time: Array, weight: Weight, events: Sequence[AnyEvent]) -> Values:
        """Apply these events of every instant, at one."""
        self = self._at(time)

        def one(rows: Array, weight: Array) -> Array:
            rows = self._flat(rows)

            def function(take: kinks.Take, switch: kinks.Switch) -> Array:
                at = dataclasses.replace(self.moment(take(self.nodes), time, rows), _switch=switch)
                return self.layout.pack(happen(self.outline, self.layout.unpack(take(rows)), at, None, events))

            return self._corrected(function, weight)

        return each(one, values, weight)

    def gain(self, right: Exercise, values: Values, time: Array) -> Float[Array, "states ... nodes"]:
        """What using a right would gain at each node."""
        self = self._at(time)

        def one(rows: Array) -> Array:
            return right.gain(self.layout.unpack(rows), self.moment(self.nodes, time, rows))

        return each(one, values)

    def _just_before(self, values: Layers, at: Moment, spots: Array, needed: Array | bool, rights: bool) -> Layers:
        """Whoever may act at any time sees a date coming. A rule that reads would read the values after it."""
        events = [
            event
            for event in self.outline.continuous
            if not self.outline.events[event].reads
            and (rights if isinstance(event, Exercise) else event in self.unimposed)
        ]
        if not any(isinstance(event, Exercise) for event in events) and not self.dividends:
            return values
        at = dataclasses.replace(at, spots=spots, _sample=lambda paid: paid(spots))
        return _chosen(needed, happen(self.outline, values, at, None, events), values)

    def _after(self, spots: Array, date: Date) -> Array:
        return jnp.maximum(date.kept * spots - date.cash, 1e-100) if self.dividends else spots

    def _corrected(self, function: Callable[[kinks.Take, kinks.Switch], Array], weight: Array | float) -> Array:
        shape = self.lattice.shape
        rows = function(lambda x: x, lambda gap: gap > 0) if self.plain else kinks.corrected(function, shape, weight)
        return rows.reshape(-1, *shape) if self.shifts is None else displaced(rows.reshape(-1, *shape), self.shifts[1])
