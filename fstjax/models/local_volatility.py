"""`LocalVolatility`."""

from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from .._jax.compiling import compiled
from .._jax.control import frozen, in_turn
from .._jax.memory import remembered
from ..fields import Numbers, built_in, is_traced, is_valid, parameter, require_list, require_type
from ..market import DATE_TOLERANCE, Market
from ..numerics import bass
from ..processes import Process, process_of
from ..processes.brownian import MappedBrownian, SpanMaps, has_passed
from ..processes.marginals import log_quantiles
from .base import Model


@built_in
class LocalVolatility(Model):
    """A diffusion whose volatility depends on the time and the spot, and that has another model's European prices.

    It is Bass's martingale, for the spot over its forward. So the smile moves with the spot, as the other model's does.

    Args:
        model: Any model of one asset, such as that of a close fit.
        times: The expiries at which the prices agree, in years from today. Nothing is priced past the last.
    """

    model: Model
    times: Numbers = parameter(lower=0, role="time")
    _lists: ClassVar[tuple[str, ...]] = ("times",)

    def check_structure(self) -> None:
        require_type(self, "model", Model, "a model such as Kou(0.15, 3, 0.2, 25, 10)")
        require_list(self, "times")
        if self.model._assets() > 1:
            raise ValueError("LocalVolatility.model must be of one asset. For several, put one for each in MultiAsset.")

    def _parts(self) -> Sequence[Model]:
        return (self.model,)

    def _regimes(self) -> int:
        return 1

    def prepared(self, today: ArrayLike) -> Model:
        """Those of the last few models are kept, so that many prices share one."""
        return _built(self, today if is_traced(today) else np.asarray(today, float))

    def to_process(self, market: Market, today: ArrayLike) -> Process:
        return process_of(self.prepared(today), market, today)

    def check_time(self, time: float) -> None:
        self.prepared(0.0).check_time(time)

    def volatility(self, time: ArrayLike, moneyness: ArrayLike) -> Array:
        """The local volatility at one `time`, where the spot over its forward is `moneyness`.

        It is NaN past the last expiry, and where the spot has less than a chance in a million of going.
        """
        return _volatility(self.prepared(0.0), jnp.asarray(time, float), jnp.asarray(moneyness, float))


@built_in
class BassTables(Model):
    """A `LocalVolatility` once it is built. Only the count of expiries shapes the programs that use it."""

    maps: SpanMaps

    def to_process(self, market: Market, today: ArrayLike) -> Process:
        return MappedBrownian(self, market, today, [self.maps], jnp.ones((1, 1)))

    def check_time(self, time: float) -> None:
        times, errors = np.asarray(self.maps.times), np.asarray(self.maps.errors)
        if time > times[-1] + DATE_TOLERANCE:
            raise ValueError(
                f"This LocalVolatility ends at {times[-1]:.6g} years, but the contract runs to {time:.6g}. "
                "Add a later expiry to its times."
            )
        if np.isnan(errors).any():
            start, end = np.append(0, times)[np.argmax(np.isnan(errors)) + np.arange(2)]
            raise ValueError(
                f"LocalVolatility.model has no variance between the expiries at {start:.8g} and {end:.8g} years, so "
                "no diffusion joins them. Leave one of the two out of its times."
            )


@remembered
@compiled
def _built(model: LocalVolatility, today: Array) -> BassTables:
    source, times = process_of(model.model, Market(np.ones(())), today), model.times
    if not source.has_transform:
        raise ValueError(f"LocalVolatility.model needs a transform, and {type(model.model).__name__} has none.")
    passed = has_passed(times, today)
    logs = log_quantiles(source, jnp.where(passed, today + 1, times), bass.SCORES)
    logs -= jnp.log(jnp.exp(logs) @ bass.CHANCES)[:, None]
    from_point = jnp.append(True, passed[:-1])
    spans, errors = in_turn(jax.checkpoint(lambda own: bass.join(*own)), (jnp.roll(logs, 1, 0), logs, from_point))
    errors += from_point * frozen(source.cut_off(jnp.where(passed, jnp.inf, times).min()))
    return BassTables(SpanMaps(times, today, spans, errors * jnp.where(is_valid(model), 1.0, jnp.nan)))


@compiled
def _volatility(tables: BassTables, time: Float[Array, ""], moneyness: Array) -> Array:
    return tables.maps.volatility(time, moneyness)
