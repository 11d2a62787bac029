"""Spots, rates, yields and dividends."""

from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ._jax.promotion import standard_promotion
from .fields import Checked, Numbers, Range, Rule, as_array, built_in, parameter, refuse_calendar, require_list

DATE_TOLERANCE = 1e-9
"""Times closer than this many years (0.03 seconds) are the same date."""


@built_in
class Curve(Checked):
    """A term structure of rates or yields. Forward rates are flat between its times, and the last carries on.

    Args:
        times: Years from today, increasing.
        zero_rates: The continuously compounded rate from today to each time.
    """

    times: Numbers = parameter(lower=0, role="time")
    zero_rates: Numbers = parameter()

    def check_structure(self) -> None:
        require_list(self, "times")
        if self.zero_rates.shape != self.times.shape:
            raise ValueError(
                f"Curve.zero_rates must have one rate for each of the {self.times.size} times, "
                f"got shape {self.zero_rates.shape}."
            )

    @property
    def forwards(self) -> Array:
        """The forward rate up to each of the times."""
        return jnp.diff(self.times * self.zero_rates, prepend=0.0) / jnp.diff(self.times, prepend=0.0)

    @standard_promotion()
    def integral(self, time: ArrayLike) -> Array:
        """Minus the log of the discount factor to `time`."""
        time, forwards = jnp.asarray(time), self.forwards
        since = time[..., None] - self.times[:-1]
        return forwards[0] * time + (jnp.diff(forwards) * jnp.where(since > 0, since, 0.0)).sum(-1)


@built_in
class CashDividend(Checked):
    """A dividend of a fixed amount. The spot drops by it, to no less than zero.

    Args:
        time: The ex-dividend date, in years from today.
        amount: In the spot's currency.
    """

    time: Numbers = parameter(lower=0, role="time")
    amount: Numbers = parameter(lower=0, closed=True)


@built_in
class ProportionalDividend(Checked):
    """A dividend that is a share of the spot, which drops by it.

    Args:
        time: The ex-dividend date, in years from today.
        fraction: That share, such as 0.01.
    """

    time: Numbers = parameter(lower=0, role="time")
    fraction: Numbers = parameter(0, 1, closed=True)

    def rules(self) -> Iterator[Rule]:
        yield Rule("fraction", self.fraction < 1, "a finite number >= 0 and < 1")


Rate = Array | Curve | tuple[Curve, ...]


def _as_rate(value: Any) -> Any:
    if isinstance(value, list | tuple) and any(isinstance(item, Curve) for item in value):
        return tuple(item if isinstance(item, Curve) else Curve([1.0], [item]) for item in value)
    return value if isinstance(value, Curve) else as_array(value)


def _as_tuple(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, list | tuple) else (value,)


@built_in
class Market(Checked):
    """Today's spot, the interest rate, and what the asset pays.

    Args:
        spot: One number; an array, which broadcasts with the strikes; or one for each of several assets.
        rate: Continuously compounded, such as 0.05: a number, a `Curve`, or one number for each regime.
        dividend_yield: Likewise. With several assets it may be a number or a `Curve` for each.
        dividends: A list of `CashDividend` and `ProportionalDividend`, for one asset only.
    """

    spot: Numbers = parameter(lower=0, broadcasts=True)
    rate: Rate | Any = eqx.field(converter=_as_rate, default=0.0)
    dividend_yield: Rate | Any = eqx.field(converter=_as_rate, default=0.0)
    dividends: Sequence[CashDividend | ProportionalDividend] = eqx.field(converter=_as_tuple, default=())

    def check_structure(self) -> None:
        if not isinstance(self.rate, jax.Array | Curve):
            raise ValueError(f"Market.rate must be a number, a Curve or one number per regime, got {self.rate!r}.")
        if not isinstance(self.dividend_yield, jax.Array | Curve) and not (
            isinstance(self.dividend_yield, tuple) and all(isinstance(item, Curve) for item in self.dividend_yield)
        ):
            raise ValueError(
                f"Market.dividend_yield must be a number, a Curve or a list of them, got {self.dividend_yield!r}."
            )
        for dividend in self.dividends:
            if not isinstance(dividend, CashDividend | ProportionalDividend):
                raise ValueError(f"Market.dividends must hold CashDividend or ProportionalDividend, got {dividend!r}.")

    def rules(self) -> Iterator[Rule]:
        for name in ("rate", "dividend_yield"):
            if not isinstance(value := getattr(self, name), Curve | tuple):
                yield Rule(name, Range().contains(value), str(Range()))

    @standard_promotion()
    def discount(self, time: ArrayLike) -> Array:
        """Today's value of 1 at each `time`."""
        if isinstance(self.rate, jax.Array) and self.rate.ndim:
            raise ValueError("With a rate for each regime, discounts and forwards depend on the model. Use price.")
        return jnp.exp(-integral(self.rate, 0.0, _times(time)))

    @standard_promotion()
    def forward(self, time: ArrayLike) -> Array:
        """The forward price for each `time`, after any dividend then. It broadcasts with the spot, as in NumPy."""
        time, yields = _times(time), self.dividend_yield
        if isinstance(yields, jax.Array) and yields.shape not in ((), self.spot.shape):
            raise ValueError("With a dividend_yield for each regime, forwards depend on the model. Use price.")

        def growth(time: Array) -> Array:
            paid = integral(yields, 0.0, time)
            paid = jnp.moveaxis(paid, 0, -1).reshape(*time.shape[:-1], -1) if isinstance(yields, tuple) else paid
            return jnp.exp(-paid) / self.discount(time) * jnp.vectorize(lambda t: retained(self, t))(time)

        paid = (dividend for dividend in self.dividends if isinstance(dividend, CashDividend))
        cash = sum(d.amount / growth(d.time) * (d.time <= time + DATE_TOLERANCE) for d in paid)
        return (self.spot - cash) * growth(time)


def _times(time: Any) -> Array:
    refuse_calendar("time", time)
    return jnp.asarray(time, float)


def integral(rate: Rate, start: ArrayLike, end: ArrayLike) -> Array:
    """The rate accumulated between two times."""
    if isinstance(rate, tuple):
        return jnp.stack([integral(curve, start, end) for curve in rate])
    return rate.integral(end) - rate.integral(start) if isinstance(rate, Curve) else rate * (jnp.asarray(end) - start)


def lowest(rate: Rate) -> Array:
    """The lowest forward rate, at any time and in any regime."""
    if isinstance(rate, Curve):
        return rate.forwards.min()
    return jnp.stack([lowest(curve) for curve in rate]).min() if isinstance(rate, tuple) else rate.min()


def curves(*rates: Rate) -> list[Curve]:
    found = jax.tree.leaves(rates, is_leaf=lambda x: isinstance(x, Curve))
    return [item for item in found if isinstance(item, Curve)]


def has_cash_dividends(market: Market) -> bool:
    return any(isinstance(dividend, CashDividend) for dividend in market.dividends)


def retained(market: Market, time: ArrayLike) -> Array:
    """The share of the spot that proportional dividends leave by `time`, that date included."""
    paid = [d for d in market.dividends if isinstance(d, ProportionalDividend)]
    return jnp.prod(jnp.array([1.0, *(jnp.where(d.time <= time + DATE_TOLERANCE, 1 - d.fraction, 1.0) for d in paid)]))
