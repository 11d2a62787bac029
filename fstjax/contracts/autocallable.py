"""`Autocallable`."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike

from ..fields import Numbers, Rule, built_in, parameter, require_list, require_type
from ..market import DATE_TOLERANCE, Market
from .base import MOST_DATES, Contract
from .events import PRICE, AnyEvent, Event, Touch
from .fixings import PAID, Fixing, History, State
from .forward_start import StruckLater
from .lists import date_count, date_fillers
from .moment import Layers, Moment
from .underlyings import Maximum, Underlying, WorstOf

_KNOCKED, _ARREARS = "knocked in", "arrears"
_BY_DATE = ("autocall", "coupon_barrier", "coupon_steps")


def _as_flag(value: Any) -> Any:
    return bool(value) if isinstance(value, np.bool_) else value


@built_in
class _WorstShare(Underlying):
    initial: Numbers = parameter(lower=0)

    def __call__(self, spots: Array, maximum: Maximum = jnp.maximum) -> Array:
        return WorstOf()(spots / self.initial.reshape(-1, *(1,) * (spots.ndim - 1)), maximum)


@built_in
class Autocallable(Contract):
    """A note that pays coupons, ends early if the spot is high, and loses capital if it has been low.

    On each of `dates`, a spot at or above `coupon_barrier` pays `coupon` times the notional, and with `memory` every
    coupon missed since the last one paid. A spot at or above `autocall` then repays the notional and ends the note.
    Otherwise the last date repays the notional, times min(spot / `strike`, 1) if the note has been knocked in.

    Args:
        dates: Those to come, in years from today, increasing.
        coupon: For each date, as a share of the notional, such as 0.02.
        autocall, coupon_barrier: One level, or one for each date. With None the note is never called, or always pays.
        knock_in: The note is knocked in by a spot at or below this. With None it never is.
        strike: The spot below which a note that has been knocked in loses capital.
        memory: Whether missed coupons are paid later.
        notional: The amount that is repaid.
        monitoring: The dates on which that is checked, or None for all the time.
        owed: How many coupons have been missed so far, if there is `memory`.
        knocked_in: Whether that has already happened.
        initial: Each asset's initial fixing. Levels are then shares of it, and the spot is the worst such share.
        coupon_steps: For coupons that step up: what `coupon` is multiplied by on each date. `owed` is then the sum of
            those that were missed.
        start: When the initial fixing of one asset will be made, if that is still to come. Levels are shares of it.
    """

    dates: Numbers = parameter(lower=0, closed=True, role="time")
    coupon: Numbers = parameter(lower=0, closed=True, role="term", broadcasts=True)
    autocall: Numbers | None = parameter(lower=0, role="term", optional=True)
    coupon_barrier: Numbers | None = parameter(lower=0, closed=True, role="term", optional=True)
    knock_in: Numbers | None = parameter(lower=0, role="term", broadcasts=True, optional=True)
    strike: Numbers = parameter(lower=0, role="term", broadcasts=True)
    _: dataclasses.KW_ONLY
    monitoring: Numbers | None = parameter(lower=0, closed=True, role="time", optional=True)
    memory: bool = eqx.field(static=True, converter=_as_flag, default=False)
    notional: Numbers = parameter(lower=0, broadcasts=True, default=1.0)
    owed: Numbers = parameter(lower=0, closed=True, broadcasts=True, default=0.0)
    knocked_in: bool = eqx.field(static=True, converter=_as_flag, default=False)
    initial: Numbers | None = parameter(lower=0, default=None)
    coupon_steps: Numbers | None = parameter(lower=0, closed=True, role="term", default=None)
    start: Numbers | None = parameter(lower=0, closed=True, role="time", broadcasts=True, default=None)

    @property
    def maturity(self) -> Array:
        return self.dates[..., -1]

    def check_structure(self) -> None:
        require_list(self, "dates", most=MOST_DATES)
        if self.monitoring is not None:
            require_list(self, "monitoring", most=MOST_DATES)
        for name in ("memory", "knocked_in"):
            require_type(self, name, bool, "True or False")
        for name in _BY_DATE:
            if (levels := getattr(self, name)) is not None and levels.shape not in ((), self.dates.shape):
                raise ValueError(
                    f"Autocallable.{name} must be one level, or one for each of the {self.dates.size} dates, "
                    f"got shape {levels.shape}."
                )
        if self.start is not None and (self.initial is not None or self.knocked_in):
            raise ValueError("Autocallable.start is for a note that has not begun, so it has no initial or knocked_in.")

    def rules(self) -> Iterator[Rule]:
        if self.monitoring is not None:
            in_time = self.monitoring[..., -1] <= self.maturity + DATE_TOLERANCE
            yield Rule("monitoring", in_time, "dates no later than the note's last")
        yield Rule("owed", self.memory | (self.owed == 0), "0 unless memory=True")
        if self.start is not None:
            for dates in (dates for dates in (self.dates, self.monitoring) if dates is not None):
                yield Rule("start", self.start <= dates[..., 0] + DATE_TOLERANCE, "no later than the note's first date")
            yield Rule("owed", self.owed == 0, "0 before the start")

    def check_market(self, market: Market, assets: int) -> None:
        if self.start is not None and assets > 1:
            raise ValueError("Autocallable.start is not supported on several assets. Give their initial fixings.")
        if (assets > 1) if self.initial is None else (self.initial.size != assets or self.initial.ndim > 1):
            raise ValueError(
                f"Autocallable.initial must hold the initial fixing of each of the model's {assets} assets. "
                "The note's levels are then shares of it, such as 0.7."
            )

    def for_market(self, market: Market) -> Contract:
        return self if self.start is None else StruckLater(self, self.start)

    def error_scale(self, spot: Array) -> ArrayLike:
        return self.notional

    def pivot_spot(self) -> ArrayLike | None:
        return self.strike * self._unit if self._on is None else None

    @property
    def _on(self) -> Underlying | None:
        return None if self.initial is None or self.initial.size == 1 else _WorstShare(self.initial)

    @property
    def _unit(self) -> ArrayLike:
        return self.initial.reshape(()) if self.initial is not None and self.initial.size == 1 else 1.0

    def _level(self, at: Moment) -> Array:
        return at.spot / self._unit if self._on is None else self._on(at.spots, at.maximum)

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        """The layers hold no coupon owed. Each adds `_ARREARS`: the value of 1 that is paid with the next coupon."""
        layers: dict[str, ArrayLike] = {_ARREARS: 0.0} if self.memory else {}
        if self.knock_in is None and not self.knocked_in:
            return layers | {PRICE: self.notional}
        repaid = self.notional * at.minimum(self._level(at) / self.strike, 1.0)
        return layers | ({PRICE: repaid} if self.knocked_in else {_KNOCKED: repaid, PRICE: self.notional})

    def events(self) -> list[AnyEvent]:
        if self.knock_in is None or self.knocked_in:
            return [Event(self._observe, self.dates)]
        lower = self.knock_in * self._unit
        knock = Touch(lambda values, at: {PRICE: values[_KNOCKED]}, self.monitoring, lower=lower, on=self._on)
        return [knock, Event(self._observe, self.dates)]

    def _observe(self, values: Layers, at: Moment) -> Mapping[str, ArrayLike]:
        level, layers = self._level(at), jnp.stack(list(values.values()))
        coupon = self.coupon * self.notional * self._steps(at)
        is_note = jnp.array([[name != _ARREARS] for name in values])
        if self.autocall is not None:
            layers = at.where(_on_date(self.autocall, at) - level, layers, is_note * self.notional)
        paid = jnp.where(is_note, layers + coupon, 1.0)
        if self.coupon_barrier is not None:
            missed = layers + is_note * coupon * layers[list(values).index(_ARREARS)] if self.memory else layers
            paid = at.where(_on_date(self.coupon_barrier, at) - level, missed, paid)
        return dict(zip(values, paid, strict=True))

    def today(self, values: Layers, at: Moment) -> ArrayLike:
        return values[PRICE] + self.owed * self.coupon * self.notional * values.get(_ARREARS, 0.0)

    def _steps(self, at: Moment) -> ArrayLike:
        return 1.0 if self.coupon_steps is None else _on_date(self.coupon_steps, at)

    def running_state(self) -> Mapping[str, ArrayLike]:
        """`"fixed"` is the initial fixing, if that is made at the `start`."""
        return {"alive": 1.0, "knocked_in": float(self.knocked_in), "owed": self.owed, "fixed": 1.0}

    def fixing_rules(self) -> list[Fixing]:
        def level(state: State, at: Moment) -> Array:
            return self._level(at) / state["fixed"]

        def knock(state: State, at: Moment) -> Mapping[str, ArrayLike]:
            return {"knocked_in": at.where(level(state, at) - jnp.asarray(self.knock_in), state["knocked_in"], 1.0)}

        def observe(state: State, at: Moment) -> Mapping[str, ArrayLike]:
            def reaches(levels: Array) -> Array:
                return 1 - at.step(_on_date(levels, at) - level(state, at))

            pays = 1.0 if self.coupon_barrier is None else reaches(self.coupon_barrier)
            called, due = 0.0 if self.autocall is None else reaches(self.autocall), state["owed"] + self._steps(at)
            paid = state["alive"] * self.notional * (pays * due * self.coupon + called)
            return {PAID: paid, "alive": state["alive"] * (1 - called), "owed": self.memory * (1 - pays) * due}

        def repay(state: State, at: Moment) -> Mapping[str, ArrayLike]:
            lost = state["knocked_in"] * at.maximum(0.0, 1 - level(state, at) / self.strike)
            return {PAID: state["alive"] * self.notional * (1 - lost)}

        rules = [Fixing(observe, self.dates), Fixing(repay, self.maturity)]
        if self.knock_in is not None and not self.knocked_in:
            rules.insert(0, Fixing(knock, self.monitoring))
        if self.start is not None:  # a barrier that is watched all the time counts only from the start
            rules.insert(0, Fixing(lambda state, at: {"fixed": at.spot, "knocked_in": 0.0}, self.start))
        return rules

    def resumed(self, state: State, history: History) -> Contract | None:
        if not state["alive"]:
            return None
        if self.start is not None and not history.passed(self.start):
            return self
        ahead, knocked_in = ~history.passed(self.dates), bool(state["knocked_in"])
        lists = (name for name in ("dates", *_BY_DATE) if np.ndim(getattr(self, name)))
        changes: dict[str, Any] = {name: np.asarray(getattr(self, name))[ahead] for name in lists}
        if self.monitoring is not None and history.passed(self.monitoring).all():
            changes |= {"monitoring": None, "knock_in": None}
        if self.start is not None:
            changes |= {"start": None, "initial": state["fixed"]}
        return dataclasses.replace(self, owed=state["owed"], knocked_in=knocked_in, **changes)


@built_in
class _Ending(Contract):
    """Pays 1 when `note` ends, if that is on its date number `which`."""

    note: Autocallable
    which: Numbers = parameter(broadcasts=True)

    @property
    def maturity(self) -> Array:
        return self.note.maturity

    def check_market(self, market: Market, assets: int) -> None:
        self.note.check_market(market, assets)

    def for_market(self, market: Market) -> Contract:
        return self if self.note.start is None else StruckLater(self, self.note.start)

    def error_scale(self, spot: Array) -> float:
        return 1.0

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        return {PRICE: jnp.where(self.which == date_count(self.note.dates) - 1, 1.0, 0.0)}

    def events(self) -> list[Event]:
        def call(values: Layers, at: Moment) -> Mapping[str, ArrayLike]:
            below = _on_date(self.note.autocall, at) - self.note._level(at)
            is_asked = at.index - date_fillers(self.note.dates) == self.which
            return {PRICE: at.where(below, values[PRICE], jnp.where(is_asked, 1.0, 0.0))}

        return [] if self.note.autocall is None else [Event(call, self.note.dates[:-1])]

    def _least_value(self) -> float:
        return 0.0


def _on_date(levels: Numbers, at: Moment) -> Array:
    return levels[at.index] if levels.ndim else levels
