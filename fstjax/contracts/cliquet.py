"""`Cliquet`."""

import functools
from collections.abc import Iterator, Mapping
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from ..fields import Numbers, Rule, built_in, parameter, require_list
from ..market import DATE_TOLERANCE
from ..numerics.lattice import lagrange
from .base import OnFixings, Reduction, with_past
from .fixings import PAID, Fixing, History, State
from .lists import date_count, is_spot
from .moment import Moment
from .returns import AssetReturns, ReturnPeriod

MOST_FIXINGS = 400


class _Values(NamedTuple):
    """Each is paid at maturity. A return's *excess* is what it gives, once clipped, over the local floor."""

    bond: Array
    excess: Array
    """Of the periods to come, summed."""
    puts: Float[Array, "limits nodes ..."]
    """On the whole sum, struck at each global limit, by the excess so far."""


@built_in
class Cliquet(OnFixings):
    """A note that pays the clipped sum of the clipped simple returns between its fixings, at the last.

    Limits are returns, such as 0.04 for 4%, and any may be None.

    Args:
        fixings: Those to come. Years from today, increasing.
        local_floor, local_cap: The limits of each period's return.
        global_floor, global_cap: The limits of the sum.
        notional: What the sum is multiplied by.
        past: The spots at the fixings that have been made, oldest first.
    """

    fixings: Numbers = parameter(lower=0, closed=True, role="time")
    local_floor: Numbers | None = parameter(role="term", broadcasts=True, default=None)
    local_cap: Numbers | None = parameter(lower=-1, role="term", broadcasts=True, default=None)
    global_floor: Numbers | None = parameter(role="term", broadcasts=True, default=None)
    global_cap: Numbers | None = parameter(role="term", broadcasts=True, default=None)
    notional: Numbers = parameter(lower=0, broadcasts=True, default=1.0)
    past: Numbers = parameter(lower=0, default=())

    def check_structure(self) -> None:
        require_list(self, "past", fewest=0)
        require_list(self, "fixings", fewest=1 if self.past.size else 2, most=MOST_FIXINGS)

    def rules(self) -> Iterator[Rule]:
        for scope in ("local", "global"):
            floor, cap = getattr(self, f"{scope}_floor"), getattr(self, f"{scope}_cap")
            if floor is not None and cap is not None:
                yield Rule(f"{scope}_floor", floor <= cap, f"no higher than {scope}_cap")

    def error_scale(self, spot: Array) -> ArrayLike:
        return self.notional

    @property
    def _floor(self) -> Array:
        return jnp.maximum(-1.0 if self.local_floor is None else self.local_floor, -1.0)

    @property
    def _earned(self) -> Array:
        returns = (self.past[1:] / self.past[:-1] - 1).clip(self._floor, self.local_cap)
        return returns.sum(where=is_spot(self.past[:-1]))

    def running_state(self) -> Mapping[str, ArrayLike]:
        return {"last": self.past[-1] if self.past.size else 1.0, "sum": self._earned}

    def fixing_rules(self) -> list[Fixing]:
        def fix(state: State, at: Moment) -> Mapping[str, ArrayLike]:
            earned = _clipped(at.spot / state["last"] - 1, self.local_floor, self.local_cap, at)
            return {
                "last": at.spot,
                "sum": state["sum"] + jnp.where((at.index != 0) | bool(self.past.size), earned, 0.0),
            }

        def settle(state: State, at: Moment) -> Mapping[str, ArrayLike]:
            return {PAID: self.notional * _clipped(state["sum"], self.global_floor, self.global_cap, at)}

        return [Fixing(fix, self.fixings), Fixing(settle, self.maturity)]

    def resumed(self, state: State, history: History) -> Self:
        return with_past(self, history)

    def reduced(self, spot: Array, returns: AssetReturns) -> Reduction:
        """clip(sum, floor, cap) is the cap, or else the sum; and a put at the floor, less a put at the cap."""
        periods = date_count(self.fixings) - (not self.past.size)
        so_far = spot / self.past[-1] if self.past.size else None
        least = self._earned + periods * self._floor
        limits = {sign: at for sign, at in ((1, self.global_floor), (-1, self.global_cap)) if at is not None}
        strikes = jnp.array(list(limits.values()), float).reshape(-1, 1) - least
        step = self._step(strikes, periods, returns)
        gaps = strikes - step * np.arange(returns.points)
        # The sum can end exactly on a limit. Its derivative in that limit is then the mean of the two sides.
        last = _Values(jnp.ones(()), jnp.zeros(()), gaps * jnp.where(jnp.abs(gaps) < 1e-12, 0.5, gaps > 0))
        bond, excess, puts = returns.roll_back(functools.partial(self._add_return, step), last, self.fixings, so_far)
        plain = least * bond + excess if self.global_cap is None else self.global_cap * bond
        return Reduction(self.notional * (plain + np.array(list(limits), float) @ puts[:, 0]))

    def _step(
        self, strikes: Float[Array, "limits 1"], periods: Array, returns: AssetReturns
    ) -> Float[Array, "limits 1"]:
        """Of each put's grid, which ends where the put does. Both local limits are nodes, since returns end on them."""
        width = jnp.inf if self.local_cap is None else self.local_cap - self._floor
        top = jnp.maximum(jnp.minimum(strikes, periods * width), 1e-6)
        step = returns.coarsening * top / (returns.points - 2)
        if self.local_cap is None:
            return step
        cells = jnp.floor(jax.lax.stop_gradient(width / step))
        return jnp.where(cells >= 1, width / cells.clip(1), step)

    def _add_return(self, step: Float[Array, "limits 1"], values: _Values, period: ReturnPeriod) -> _Values:
        """Puts on the excess give the weight of each node: their second differences are butterflies."""
        size, floor, bond = values.puts.shape[1], self._floor, jnp.matvec(period.discount, values.bond)
        floored, nodes = period.put(1 + floor), step * np.arange(-1, size + 1).clip(0)
        if self.local_cap is None:
            mean = period.growth - (1 + floor) * period.discount + floored
            puts = period.put(1 + floor + nodes) - floored
        else:
            width = self.local_cap - floor
            mean = width * period.discount - period.put(1 + self.local_cap) + floored
            beyond = jnp.where(nodes > width, nodes - width, 0.0)
            puts = period.put(1 + floor + nodes - beyond) - floored + beyond[..., None, None] * period.discount
        excess = jnp.matvec(period.discount, values.excess) + jnp.matvec(mean, values.bond)
        if not len(step):
            return _Values(bond, excess, values.puts)
        weights = jnp.diff(puts, 2, axis=1) / step[..., None, None]
        weights, later = (jnp.fft.rfft(part, 2 * size, axis=1) for part in (weights, values.puts))
        puts = jnp.fft.irfft((weights.conj() * later[:, :, None]).sum(-1), axis=1)[:, :size]
        # Butterflies interpolate in straight lines, which would leave a return that is fixed today with no gamma.
        indices, shares = lagrange(jnp.minimum(mean[0].sum() / step[:, 0], size - 1), 0, size - 1, order=4)
        known = (jnp.take_along_axis(values.puts, indices[..., None], 1) * shares[..., None]).sum(1)
        return _Values(bond, excess, puts.at[:, 0].set(jnp.where(period.years > DATE_TOLERANCE, puts[:, 0], known)))


def _clipped(value: Array, floor: Array | None, cap: Array | None, at: Moment) -> Array:
    value = value if floor is None else at.maximum(value, floor)
    return value if cap is None else at.minimum(value, cap)
