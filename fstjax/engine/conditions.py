"""What a contract does to the values between two steps. Each kind of contract is one class."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..contracts.options import DATE_TOLERANCE, American, Barrier, European, KnockIn, Option, Shout
from ..contracts.payoffs import Digital, Struck
from ..contracts.underlyings import level
from ..market import Market, has_cash_dividends
from . import kinks
from .lattice import FADE, Lattice, lagrange
from .sampling import sample
from .schedule import Segments, exercise_style

Values = Float[Array, "regimes layers *shape"]

SHOUT_STRIKES = 40
"""Cash dividends break the scaling of value with strike, so a shout option is then solved for this many strikes."""


class Conditions(eqx.Module):
    """European, Bermudan and American exercise, and dividends. The option's own value is always the last layer."""

    option: Option
    market: Market
    lattice: Lattice
    trust: Float[Array, " regimes"] = eqx.field(default_factory=lambda: jnp.ones(1))
    """How far the coming step lets kinks be corrected; see `kinks`."""

    @property
    def axes(self) -> int:
        return len(self.lattice.shape)

    def trusting(self, trust: Float[Array, " regimes"]) -> "Conditions":
        return eqx.tree_at(lambda conditions: conditions.trust, self, trust)

    def ramp(self, gain: Float[Array, "regimes ..."]) -> Array:
        return kinks.ramp(gain, self.axes, self.trust.reshape(-1, *(1,) * (gain.ndim - 1)))

    def mask(self, level: Float[Array, "*shape"]) -> Array:
        return kinks.step(level, self.axes, self.trust.min())

    def at_maturity(self) -> Float[Array, "layers *shape"]:
        return sample(self.option.payoff, self.lattice)[None]

    def offer(self, values: Values, spots: Array) -> Array:
        """What exercise gives. It is smooth through the strike, so that only the exercise point is a kink."""
        payoff = self.option.payoff
        return payoff.amount(payoff.moneyness(spots)) if isinstance(payoff, Struck) else payoff.value(spots)

    def gain(self, values: Values) -> Array:
        """What the holder would gain by acting now, in each regime and in each layer that has the right."""
        payoff, spots = self.option.payoff, self.lattice.spots
        gain = self.offer(values, spots) - values
        return jnp.minimum(gain, payoff.moneyness(spots)) if isinstance(payoff, Digital) else gain

    def exercise(self, values: Values, offer: Array, spots: Array) -> Values:
        gain = self.ramp(offer - values)
        if isinstance(payoff := self.option.payoff, Digital):
            gain *= self.mask(payoff.moneyness(spots))
        return values + gain

    def between_dates(self, values: Values) -> Values:
        if not isinstance(exercise_style(self.option), American):
            return values
        return self.exercise(values, self.offer(values, self.lattice.spots), self.lattice.spots)

    def on_date(self, values: Values, date: Segments) -> Values:
        """From values just after a date to values just before it. The contract sees the spot ex-dividend."""
        spots = self.ex_dividend(date)
        return self.exercise_on(self.shift(values, spots), date, spots)

    def ex_dividend(self, date: Segments) -> Array:
        spots = self.lattice.spots
        return jnp.maximum(date.kept * spots - date.cash, 1e-100) if self.market.dividends else spots

    def shift(self, values: Values, spots: Array) -> Values:
        return self.lattice.along(values, spots[0]) if self.market.dividends else values

    def is_final(self, date: Segments) -> Array:
        return date.end > self.option.maturity - DATE_TOLERANCE

    def exercise_on(self, values: Values, date: Segments, spots: Array) -> Values:
        style = exercise_style(self.option)
        if isinstance(style, European):
            return values
        offer, allowed = self.offer(values, spots), date.exercise
        if isinstance(style, American):
            allowed = ~self.is_final(date)
            if self.market.dividends:  # the holder may also act just before the spot drops
                offer = jnp.maximum(offer, self.offer(values, self.lattice.spots))
                allowed |= (date.kept < 1) | (date.cash > 0)
        return jnp.where(allowed, self.exercise(values, offer, spots), values)


class BarrierConditions(Conditions):
    """Layer 0 is what a hit gives: the rebate of a knock-out, or the inner option of a knock-in.

    A knock-out on dates needs no such layer, and has only its own.
    """

    option: Barrier

    @property
    def watched_by_step(self) -> bool:
        """On one asset, a continuous barrier is left to `BarrierStep`. On several it is checked after every step."""
        return self.option.monitoring is None and self.axes == 1

    @property
    def exercised(self) -> int:
        return 0 if isinstance(self.option, KnockIn) else -1

    def inside(self, spots: Array) -> Array:
        """The distance to the nearer barrier, in cells: negative beyond it."""
        option, watched = self.option, level(self.option.on, spots)
        gaps = [sign * (watched - at) for sign, at in ((1, option.lower), (-1, option.upper)) if at is not None]
        return jnp.stack([kinks.cells(gap, self.axes) for gap in gaps]).min(0)

    def at_maturity(self) -> Array:
        option, lattice = self.option, self.lattice
        checked = option.monitoring is None or option.monitoring[-1] > option.maturity - DATE_TOLERANCE
        inside = jnp.where(checked & (not self.watched_by_step), self.inside(lattice.spots), 1e9)
        survives, alive = sample(option.payoff, lattice, inside), self.mask(inside)
        if isinstance(option, KnockIn):
            inner = sample(option.payoff, lattice)
            return jnp.stack([inner, inner - survives + alive * option.rebate])
        own = survives + (1 - alive) * self._on_knock_out(lattice.spots)
        return jnp.stack([jnp.full_like(own, option.rebate), own]) if self.watched_by_step else own[None]

    def _on_knock_out(self, spots: Array) -> Array:
        """An American holder who sees a monitoring date coming exercises just before it, if that beats the rebate."""
        option = self.option
        if isinstance(option.option, American) and option.monitoring is not None:
            return jnp.maximum(option.rebate, option.payoff.value(spots))
        return option.rebate

    def _settle(self, values: Values, exercised: Array, spots: Array, checked: Array | bool) -> Values:
        values = values.at[:, self.exercised].set(exercised)
        if self.watched_by_step:
            return values if isinstance(self.option, KnockIn) else values.at[:, 0].set(self.option.rebate)
        if checked is False:
            return values
        hit = values[:, 0] if isinstance(self.option, KnockIn) else self._on_knock_out(self.lattice.spots)
        dead = checked * (1 - self.mask(self.inside(spots)))
        return values.at[:, -1].add(dead * (hit - values[:, -1]))

    def gain(self, values: Values) -> Array:
        gain = super().gain(values[:, self.exercised, None])
        if isinstance(self.option, KnockIn) or self.option.monitoring is not None:
            return gain
        return jnp.where(self.inside(self.lattice.spots) > 0, gain, -jnp.abs(gain))

    def between_dates(self, values: Values) -> Values:
        exercised = super().between_dates(values[:, self.exercised])
        return self._settle(values, exercised, self.lattice.spots, self.option.monitoring is None)

    def on_date(self, values: Values, date: Segments) -> Values:
        spots = self.ex_dividend(date)
        values = self.shift(values, spots)
        checked = (date.monitor | (self.option.monitoring is None)) & ~self.is_final(date)
        return self._settle(values, self.exercise_on(values[:, self.exercised], date, spots), spots, checked)


class ShoutConditions(Conditions):
    """Layer 0 is a bond that pays 1 at maturity. Then come the strikes with no shout left, with one, and so on.

    A shout swaps the option for an at-the-money one with one shout fewer, whose value is in the layers below.
    """

    option: Shout

    def _node_positions(self) -> Array:
        return jnp.linspace(2 * FADE, 1 - 2 * FADE, SHOUT_STRIKES) * self.lattice.shape[0]

    def _strikes(self) -> Array:
        own = self.option.payoff.strike[None]
        if not has_cash_dividends(self.market):
            return own
        return jnp.append(jnp.exp(self.lattice.origin + self.lattice.spacing * self._node_positions()), own)

    def _by_shouts(self, values: Values) -> Float[Array, "regimes shouts+1 strikes points"]:
        return values[:, 1:].reshape(len(values), self.option.shouts + 1, -1, values.shape[-1])

    def at_maturity(self) -> Array:
        paid = kinks.ramp(self.option.payoff.sign * (self.lattice.spots - self._strikes()[:, None]), 1)
        return jnp.concatenate([jnp.ones_like(paid[:1]), jnp.tile(paid, (self.option.shouts + 1, 1))])

    def offer(self, values: Values, spots: Array) -> Float[Array, "regimes shouts strikes ..."]:
        lattice, strikes, spots = self.lattice, self._strikes(), spots[0]
        indices, weights = lagrange(lattice.position(strikes), 0, lattice.shape[0] - 1)
        below = self._by_shouts(values)[:, :-1]
        per_strike = (below[:, :, jnp.arange(len(strikes))[:, None], indices] * weights).sum(-1) / strikes
        if has_cash_dividends(self.market):
            nodes = self._node_positions()
            place = jnp.clip((lattice.position(spots) - nodes[0]) / (nodes[1] - nodes[0]), 0, SHOUT_STRIKES - 1)
            indices, weights = lagrange(place, 0, SHOUT_STRIKES - 1, order=6)
            per_strike = (per_strike[..., indices] * weights).sum(-1)
        fresh = (per_strike * spots)[:, :, None]
        if self.option.kind == "reset":
            return fresh
        return fresh + self.option.payoff.sign * (spots - strikes[:, None]) * values[:, :1, None, :1]

    def gain(self, values: Values) -> Array:
        return (self.offer(values, self.lattice.spots) - self._by_shouts(values)[:, 1:])[:, :, -1]

    def _shout(self, values: Values, offer: Array) -> Values:
        gain = self.ramp(offer - self._by_shouts(values)[:, 1:]).reshape(len(values), -1, values.shape[-1])
        return values + jnp.pad(gain, ((0, 0), (values.shape[1] - gain.shape[1], 0), (0, 0)))

    def between_dates(self, values: Values) -> Values:
        return self._shout(values, self.offer(values, self.lattice.spots))

    def on_date(self, values: Values, date: Segments) -> Values:
        spots = self.ex_dividend(date)
        shifted = self.shift(values, spots)
        return jnp.where(self.is_final(date), shifted, self._shout(shifted, self.offer(values, spots)))


def conditions_for(option: Option, market: Market, lattice: Lattice) -> Conditions:
    if isinstance(option, Barrier):
        return BarrierConditions(option, market, lattice)
    return ShoutConditions(option, market, lattice) if isinstance(option, Shout) else Conditions(option, market, lattice)
