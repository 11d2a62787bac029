"""What a fit says of any maturity and strike: vols, the log contract's variance, and forwards."""

import datetime
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array
from scipy.special import ndtri

import fstjax as fst
from fstjax._jax.compiling import compiled
from fstjax.io.clock import Clock
from fstjax.io.errors import shown
from fstjax.io.times import Times
from fstjax.processes import process_of

from .fitting.events import day_of
from .fitting.prices import time_values_of
from .fitting.stand_ins import stand_ins
from .fitting.vols import RESOLVED, own_vols
from .quotes.black import Floats

_BISECTIONS = 44
_WIDEST = 20.0  # log(strike / forward)


def years_of(maturity: Any, clock: Clock | None) -> Floats:
    """From years, tenors or dates, in any shape."""

    def one(item: Any) -> float:
        try:
            is_text = isinstance(item, str | datetime.date | np.datetime64)
            years = Times(clock).years(str(item).strip()) if is_text else float(item)
        except (TypeError, ValueError) as error:
            raise ValueError(f"maturity {shown(item)} {error}.") from None
        if not 0 < years < np.inf:
            raise ValueError(f"maturity must be after the time of the quotes, got {shown(item)}.")
        return years

    dated = getattr(maturity, "dtype", np.dtype(float)).kind == "M"
    given = np.asarray(maturity, "datetime64[us]" if dated else None if hasattr(maturity, "dtype") else object)
    return np.reshape([one(item) for item in given.ravel().tolist()], given.shape)


def _vols(model: fst.Model, maturity: Floats, moneyness: Floats) -> tuple[Floats, Floats]:
    """At flat arrays in any order. Also the time values."""
    order, values = np.argsort(maturity, kind="stable"), np.empty(len(maturity))
    values[order] = time_values_of(model, maturity[order], moneyness[order])
    return own_vols(values, maturity, moneyness), values


def _at_delta(model: fst.Model, maturity: Floats, delta: Floats) -> Floats:
    """The strike over the forward. With no arbitrage, Black's d1 at each strike's own vol falls as that rises."""
    wanted, low, high = ndtri(delta % 1), np.full(len(delta), -_WIDEST), np.full(len(delta), _WIDEST)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        deviation = _vols(model, maturity, np.exp(middle))[0] * np.sqrt(maturity)
        below = deviation / 2 - middle / deviation > wanted
        low, high = np.where(below, middle, low), np.where(below, high, middle)
    return np.exp((low + high) / 2)


def smile(model: fst.Model, market: fst.Market, maturity: Floats, strike: Any, delta: Any) -> Floats:
    """The vols, in the shape that the arguments broadcast to."""
    if strike is not None and delta is not None:
        raise ValueError("Give a strike or a delta, not both.")
    given = np.asarray(1.0 if strike is None and delta is None else delta if strike is None else strike, float)
    if delta is None and not (np.isfinite(given) & (given > 0)).all():
        raise ValueError(f"strike must be a finite number > 0, got {strike!r}.")
    if delta is not None and not ((np.abs(given) < 1) & (given != 0)).all():
        raise ValueError(
            f"delta must be between 0 and 1 for a call, or -1 and 0 for a put, such as 0.25, got {delta!r}."
        )
    shape = np.broadcast_shapes(maturity.shape, given.shape)
    times, forwards, given = (np.broadcast_to(x, shape).ravel() for x in (maturity, market.forward(maturity), given))
    moneyness = _at_delta(model, times, given) if delta is not None else given if strike is None else given / forwards
    vols, values = _vols(model, times, moneyness)
    return np.where(values >= RESOLVED, vols, np.nan).reshape(shape)


@compiled
def _mean_log_return(model: fst.Model, time: Array) -> Array:
    process = process_of(model, fst.Market(jnp.ones(())))

    def moments(power: Array) -> Array:
        scale, factor = process.transform(-1j * power.reshape(1, 1), time)
        return (jnp.exp(scale) * (process.initial @ factor)).real[0]

    return jax.jvp(moments, (jnp.zeros(()),), (jnp.ones(()),))[1]


def variance_strikes(model: fst.Model, maturity: Floats) -> Floats:
    """-2 E[log(spot / forward)] / maturity."""
    stand_in = stand_ins(model, 1)
    means = [_mean_log_return(stand_in(time), np.asarray(time)) for time in maturity.ravel()]
    return -2 * np.reshape(means, maturity.shape) / maturity


def forwards(expiries: pd.DataFrame, spot: float, clock: Clock | None) -> pd.DataFrame:
    """What `Fit.forwards` gives."""
    times, levels, discounts = expiries[["maturity", "forward", "discount"]].to_numpy(float).T
    growth, rate = np.log(levels / spot), -np.log(discounts) / times
    table = {"maturity": times, "date": [day_of(time, clock) for time in times], "forward": levels}
    table |= {"discount": discounts, "rate": rate, "carry": growth / times, "dividend_yield": rate - growth / times}
    return pd.DataFrame(table | {"forward_carry": np.diff(growth, prepend=0) / np.diff(times, prepend=0)})
