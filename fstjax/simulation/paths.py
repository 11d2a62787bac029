"""The one loop forward in time: step the spots to each date, take any dividend, and show them to a visitor."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._jax.control import frozen, scan, when
from ..market import DATE_TOLERANCE, CashDividend, Market
from ..models.base import Model
from ..models.composite import Sum
from ..models.multi_asset import JointLevyModel, MultiAsset
from ..models.regimes import RegimeSwitching
from ..numerics.elementary import once
from ..processes import Process, process_of
from ..processes.variance_grid import VarianceGrid
from .cells import POINTS, Cells
from .joint import Carried, Joint, Switching
from .mapped import Mapped
from .samplers import Independent, Sampler, Tabulated
from .uniforms import Draw
from .variance import QuadraticExponential

Seen = TypeVar("Seen")


def needs_short_steps(process: Process) -> bool:
    """Whether its sampler's steps are not exact."""
    return process.has_variance or (process.assets > 1 and process.states > 1)


def cuts_of(process: Process) -> Float[Array, " cuts"]:
    """The times that no step may cross."""
    return process.knots if process.is_mapped else jnp.zeros(0)


def _sampler(process: Process, starts: Array, ends: Array) -> Sampler:
    if process.is_mapped:
        return Mapped(process, starts, ends)
    if process.assets > 1:
        factors = list(process.model._factors()) if isinstance(process.model, Sum) else [process.model]
        first, *others = sorted(factors, key=lambda factor: factor._regimes(), reverse=True)
        if isinstance(first, RegimeSwitching):
            regimes = [_joint(regime, starts, ends) for regime in first.regimes]
            parts: list[Sampler] = [Switching(first, regimes, process.carry, starts, ends)]
        else:
            parts = [_joint(first, starts, ends), Carried(process.carry, starts, ends)]
        return Independent(*parts, *(_joint(factor, starts, ends) for factor in others))
    try:
        stepped = process.on_grid(ends[-1], 8, 1.0)
    except ValueError as error:
        raise ValueError(f"This model does not step in time, so it cannot be simulated. {error}") from None
    if isinstance(stepped, VarianceGrid):
        return Independent(QuadraticExponential(stepped.model, starts, ends), Tabulated(stepped.rest, starts, ends))
    return Tabulated(process, starts, ends)


def _joint(model: Model, starts: Array, ends: Array) -> Sampler:
    if isinstance(model, MultiAsset):
        return Joint(model, ends - starts)
    if not isinstance(model, JointLevyModel) or model._assets() not in POINTS:
        raise ValueError(
            f"{type(model).__name__} cannot be simulated here: on several assets, each regime or factor must be "
            "a MultiAsset, or a JointLevyModel of two or three. Use price."
        )
    return Cells(process_of(model, Market(np.ones(()))), ends - starts)


class Timeline(NamedTuple):
    """Today, and then every time at which a path is seen, in order."""

    times: Float[Array, " times"]
    new: Bool[Array, " times"]
    """False where it repeats the time before."""

    @classmethod
    def of(cls, dates: Sequence[Array], market: Market, end: Array) -> "Timeline":
        paid = [dividend.time[None] for dividend in market.dividends]
        times = jnp.concatenate([jnp.zeros(1), *dates, *paid])
        times = jnp.where(times < 0, 0.0, jnp.where(times > end + DATE_TOLERANCE, end, times))
        times = times[jnp.argsort(frozen(times), stable=True)]
        new = jnp.diff(times, prepend=-1.0) > DATE_TOLERANCE
        # The first entry for a date stands for all, in derivatives too.
        return cls(times[jax.lax.cummax(jnp.where(new, np.arange(len(times)), 0))], new)

    def places(self, dates: Float[Array, " dates"]) -> Int[Array, " times"]:
        """Which of the increasing `dates` each time is, or -1."""
        times, dates = frozen((self.times, dates))
        place = jnp.searchsorted(dates, times + DATE_TOLERANCE, side="right") - 1
        return jnp.where(self.new & (place >= 0) & (dates[place] >= times - DATE_TOLERANCE), place, -1)


class Paths(eqx.Module):
    """A model and a market on a timeline. Lévy models are only arrays here, so they all share the programs after it."""

    timeline: Timeline
    sampler: Sampler
    kept: Float[Array, " times"]
    """Dividends take the spot S to max(kept * S - cash, 0)."""
    cash: Float[Array, " times"]

    def __init__(self, model: Model, market: Market, timeline: Timeline) -> None:
        self.timeline, times = timeline, timeline.times
        self.sampler = _sampler(process_of(model, market), jnp.append(0.0, times[:-1]), times)
        self.kept, self.cash = jnp.ones(len(times)), jnp.zeros(len(times))
        for dividend in market.dividends:
            falls = timeline.places(dividend.time[None]) >= 0
            if isinstance(dividend, CashDividend):
                self.cash += falls * dividend.amount
            else:
                self.kept *= 1 - falls * dividend.fraction

    @property
    def dimensions(self) -> int:
        return self.sampler.draws * len(self.timeline.times)

    def walk(
        self,
        spot: Array,
        draw: Draw,
        paths: int,
        visit: Callable[[Seen, Any, Array, Array], tuple[Seen, Any]],
        seen: Seen,
        items: Any,
    ) -> tuple[Seen, Any]:
        """As a `scan` over the times and `items`. `visit(seen, item, spots, weights)` is called at every time."""
        sampler, moves = self.sampler, self.timeline.new.at[0].set(False)
        # Early steps take the first dimensions, which are the most even. Today's hidden state takes the last.
        firsts = sampler.draws * (jnp.cumsum(moves) - 1).clip(0)
        hidden, weights = sampler.start(lambda k: draw(self.dimensions - sampler.draws + k))

        def step(carry: tuple[Any, Seen], terms: tuple[Any, ...]) -> tuple[tuple[Any, Seen], Any]:
            ((hidden, spots, weights), seen), (moves, first, tables, kept, cash, item) = carry, terms

            def moved() -> tuple[Any, Array, Array]:
                state, later, weight = sampler.advance(hidden, spots, tables, lambda k: draw(first + k), kept, cash)
                return state, once(jnp.maximum(later, 1e-100)), weights * weight

            now = when(moves, moved, (hidden, spots, weights))
            seen, shown = visit(seen, item, *now[1:])
            return (now, seen), shown

        start = hidden, spot.reshape(-1, 1) * jnp.ones(paths), weights * jnp.ones(paths)
        terms = moves, firsts, sampler.tables, self.kept, self.cash, items
        (_, seen), shown = scan(jax.checkpoint(step), (start, seen), terms)
        return seen, shown
