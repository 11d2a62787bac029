"""What a contract does to the values between two steps. Each kind of contract is one class."""

import dataclasses
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..contracts.options import DATE_TOLERANCE, American, Barrier, European, KnockIn, Option, Shout
from ..contracts.payoffs import CatastrophePut, Digital, Struck
from ..contracts.underlyings import level
from ..market import Market, has_cash_dividends
from . import kinks, losses
from .lattice import FADE, Lattice, lagrange
from .plan import SHOUT_STRIKES, Plan
from .sampling import plain_sample, sample
from .schedule import Segments, exercise_style
from .steps import Values


class Conditions(eqx.Module):
    """European, Bermudan and American exercise, and dividends. The option's own value is always the last layer."""

    option: Option
    market: Market
    lattice: Lattice
    plan: Plan = eqx.field(static=True)
    trust: Float[Array, " regimes"]
    spots: Float[Array, "assets ..."]
    probe: Array | None = None

    def during(self, trust: Array, spots: Array, probe: Array | None) -> "Conditions":
        """The conditions of one step: how far kinks may be corrected, the spots of the offer, and its `probes`."""
        return dataclasses.replace(self, trust=trust, spots=spots, probe=probe)

    def probes(self, regimes: int, actual: Callable[[Values], Values]) -> Array | None:
        """Weights for what an offer reads from other layers. `actual` gives the values that those stand for."""
        return None

    @property
    def axes(self) -> int:
        return len(self.lattice.shape)

    @property
    def rights(self) -> int:
        """How many boundaries there are in each regime."""
        return self.option.shouts if isinstance(self.option, Shout) else 1

    def ramp(self, gain: Float[Array, "regimes ..."], smooth: Array | bool = True) -> Array:
        if self.plan.plain:
            return jnp.maximum(gain, 0)
        return kinks.ramp(gain, self.axes, smooth * self.trust.reshape(-1, *(1,) * (gain.ndim - 1)))

    def mask(self, level: Float[Array, "*shape"]) -> Array:
        return (level > 0).astype(float) if self.plan.plain else kinks.step(level, self.axes, self.trust.min())

    def paid(self, inside: Array | None = None) -> Float[Array, "*shape"]:
        """The payoff where `inside` is positive."""
        if not self.plan.plain:
            return sample(self.option.payoff, self.lattice, inside)
        return plain_sample(self.option.payoff, self.lattice) * (1 if inside is None else inside > 0)

    def at_maturity(self) -> Float[Array, "layers *shape"]:
        paid = self.paid()[None]
        if isinstance(self.option.payoff, CatastrophePut):
            return jnp.pad(paid, ((2 * losses.NODES, 0), (0, 0)))
        return jnp.concatenate([paid] * (1 + self.plan.twin))

    @property
    def holder(self) -> slice:
        """The layers that have the right to act."""
        return slice(-1, None)

    def offer(self, values: Values, spots: Array) -> Array:
        """What acting gives. It is smooth through the strike, so that only the exercise point is a kink."""
        payoff = self.option.payoff
        return payoff.amount(payoff.moneyness(spots)) if isinstance(payoff, Struck) else payoff.value(spots)

    def gain(self, values: Values) -> Float[Array, "regimes rights *shape"]:
        """Positive where the holder acts."""
        payoff, gain = self.option.payoff, self.offer(values, self.spots) - values[:, self.holder]
        return jnp.minimum(gain, payoff.moneyness(self.spots)) if isinstance(payoff, Digital) else gain

    def act(self, values: Values, spots: Array) -> Values:
        gain = self.ramp(self.offer(values, spots) - values[:, self.holder])
        if isinstance(payoff := self.option.payoff, Digital):
            gain *= self.mask(payoff.moneyness(spots))
        return values.at[:, self.holder].add(gain)

    def between_dates(self, values: Values) -> Values:
        return self.act(values, self.spots) if isinstance(exercise_style(self.option), American | Shout) else values

    def on_date(self, values: Values, date: Segments) -> Values:
        """From just after a date to just before it. On the date, the contract sees the spot ex-dividend."""
        style, spots, final = exercise_style(self.option), self.spots, date.end > self.option.maturity - DATE_TOLERANCE
        if self.market.dividends:
            spots = jnp.maximum(date.kept * spots - date.cash, 1e-100)
            values = self.lattice.along(values, spots[0])
        if not isinstance(style, European) and not self.plan.side:
            allowed = date.exercise | (isinstance(style, American) & ~final)
            values = jax.lax.cond(allowed, lambda values: self.act(values, spots), lambda values: values, values)
        values = self.watch(values, spots, date.monitor, final)
        if isinstance(style, American) and self.market.dividends:  # the holder may act just before the spot drops
            values = jnp.where((date.kept < 1) | (date.cash > 0), self.act(values, self.spots), values)
        return values

    def watch(self, values: Values, spots: Array, monitored: Array | bool, final: Array | bool) -> Values:
        """Apply any barrier. On the `final` date, `at_maturity` already has."""
        return values


class BarrierConditions(Conditions):
    """Layer 0 is what a hit gives: the rebate of a knock-out, or the inner option of a knock-in.

    A knock-out on dates needs no such layer, and has only its own.
    """

    option: Barrier
    masks: Float[Array, "2 *shape"] | None = None
    """Where the option lives, with no trust and with full trust. It is found once, unless dividends move it."""

    def __post_init__(self) -> None:
        if self.masks is None and not self.market.dividends and not self.watched_by_step:
            inside = self.inside(self.lattice.spots)
            self.masks = jnp.stack([(inside > 0).astype(float), self.mask(inside)])

    def alive(self, spots: Array) -> Array:
        if self.masks is None:
            return self.mask(self.inside(spots))
        return self.masks[0] + self.trust.min() * (self.masks[1] - self.masks[0])

    @property
    def watched_by_step(self) -> bool:
        """On one asset, a continuous barrier is left to `BarrierStep`. On several it is checked after every step."""
        return self.option.monitoring is None and self.axes == 1 and not self.plan.plain

    @property
    def holder(self) -> slice:
        return slice(0, 1) if isinstance(self.option, KnockIn) else slice(-1, None)

    def inside(self, spots: Array) -> Array:
        """The distance to the nearer barrier, in cells: negative beyond it."""
        option, watched = self.option, level(self.option.on, spots)
        gaps = [sign * (watched - at) for sign, at in ((1, option.lower), (-1, option.upper)) if at is not None]
        return jnp.stack([kinks.cells(gap, self.axes) for gap in gaps]).min(0)

    def ramp(self, gain: Array, smooth: Array | bool = True) -> Array:
        if self.watched_by_step and not isinstance(self.option, KnockIn):  # the gain jumps at the barrier
            smooth = self.inside(self.spots) > 6
        return super().ramp(gain, smooth)

    def at_maturity(self) -> Array:
        option, lattice = self.option, self.lattice
        checked = option.monitoring is None or option.monitoring[-1] > option.maturity - DATE_TOLERANCE
        if self.watched_by_step:
            survives, alive = self.paid(), jnp.ones(())
        else:
            survives = self.paid(jnp.where(checked, self.inside(lattice.spots), 1e9))
            alive = jnp.where(checked, self.alive(lattice.spots), 1.0)
        if isinstance(option, KnockIn):
            inner = self.paid()
            return jnp.stack([inner, inner - survives + alive * option.rebate])
        own = survives + (1 - alive) * self._on_knock_out()
        return jnp.stack([jnp.full_like(own, option.rebate), own]) if self.watched_by_step else own[None]

    def _on_knock_out(self) -> Array:
        """An American holder who sees a monitoring date coming exercises just before it, if that beats the rebate."""
        option = self.option
        if isinstance(option.option, American) and option.monitoring is not None:
            return jnp.maximum(option.rebate, option.payoff.value(self.lattice.spots))
        return option.rebate

    def watch(self, values: Values, spots: Array, monitored: Array | bool, final: Array | bool) -> Values:
        knock_in = isinstance(self.option, KnockIn)
        if self.watched_by_step:
            return values if knock_in else values.at[:, 0].set(self.option.rebate)
        excess = values[:, -1] - (values[:, 0] if knock_in else self._on_knock_out())
        dead = (monitored | (self.option.monitoring is None)) * (1 - self.alive(spots))
        if self.plan.plain and self.option.monitoring is None and self.axes == 1:
            return values.at[:, -1].add(-dead * (excess + self._mirrored(excess)))
        return values.at[:, -1].add(-dead * jnp.logical_not(final) * excess)

    def _mirrored(self, values: Array) -> Array:
        """The method of images: each node past a barrier takes the value of its reflection in it."""
        source = nodes = jnp.arange(self.lattice.shape[0])
        for sign, at in ((1, self.option.lower), (-1, self.option.upper)):
            if at is not None:
                position = self.lattice.position(at)
                source = jnp.where(sign * (nodes - position) < 0, jnp.round(2 * position).astype(int) - nodes, source)
        return values[:, source.clip(0, len(nodes) - 1)]

    def gain(self, values: Values) -> Array:
        gain = super().gain(values)
        if isinstance(self.option, KnockIn) or self.option.monitoring is not None:
            return gain
        return jnp.where(self.inside(self.spots) > 0, gain, -jnp.abs(gain))

    def between_dates(self, values: Values) -> Values:
        values = super().between_dates(values)
        return self.watch(values, self.spots, True, False) if self.option.monitoring is None else values


class ShoutConditions(Conditions):
    """Layer 0 is the European option and layer 1 a bond. Then come all strikes with no shout left, with one, and so on.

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

    @property
    def holder(self) -> slice:
        return slice(2 + len(self._strikes()), None)

    def at_maturity(self) -> Array:
        paid = self.ramp(self.option.payoff.sign * (self.lattice.spots - self._strikes()[:, None])[None])[0]
        return jnp.concatenate([paid[-1:], jnp.ones_like(paid[:1]), jnp.tile(paid, (self.option.shouts + 1, 1))])

    def probes(self, regimes: int, actual: Callable[[Values], Values]) -> Float[Array, "regimes strikes points"]:
        strikes, points = self._strikes(), self.lattice.shape[0]
        indices, weights = lagrange(self.lattice.position(strikes), 0, points - 1)
        rows = jnp.arange(len(strikes))[:, None]
        # The reading is linear in the values, so its gradient is its weights.
        read = jax.grad(lambda values: (actual(values)[:, rows, indices] * weights / strikes[:, None]).sum())
        return read(jnp.zeros((regimes, len(strikes), points)))

    def _swap(self, values: Values, below: Float[Array, "regimes strikes points"], spots: Array) -> Array:
        """What a shout gives at each strike, from the layers that have one shout fewer."""
        assert self.probe is not None
        option, spots = self.option, spots.reshape(-1, 1, spots.shape[-1])
        per_strike = (below * self.probe).sum(-1)[:, None]
        if has_cash_dividends(self.market):
            nodes = self._node_positions()
            place = jnp.clip((self.lattice.position(spots) - nodes[0]) / (nodes[1] - nodes[0]), 0, SHOUT_STRIKES - 1)
            indices, weights = lagrange(place, 0, SHOUT_STRIKES - 1, order=6)
            per_strike = (per_strike[jnp.arange(len(below)).reshape(-1, 1, 1, 1), 0, indices] * weights).sum(-1)
        bond = values[:, 1:2, :1] * (option.kind == "lock_in")
        return per_strike * spots + option.payoff.sign * (spots - self._strikes()[:, None]) * bond

    def _by_shouts(self, values: Values) -> Float[Array, "counts regimes strikes points"]:
        return values[:, 2:].reshape(len(values), self.option.shouts + 1, -1, values.shape[-1]).swapaxes(0, 1)

    def offer(self, values: Values, spots: Array) -> Float[Array, "regimes shouts points"]:
        return jax.vmap(lambda below: self._swap(values, below, spots)[:, -1], out_axes=1)(self._by_shouts(values)[:-1])

    def gain(self, values: Values) -> Array:
        return self.offer(self.act(values, self.spots), self.spots) - self._by_shouts(values)[1:, :, -1].swapaxes(0, 1)

    def act(self, values: Values, spots: Array) -> Values:
        def one_more(below: Array, held: Array) -> tuple[Array, Array]:
            value = held + self.ramp(self._swap(values, below, spots) - held)
            return value, value

        layers = self._by_shouts(values)
        acted = jax.lax.scan(one_more, layers[0], layers[1:])[1].swapaxes(0, 1)
        return values.at[:, self.holder].set(acted.reshape(len(values), -1, values.shape[-1]))
