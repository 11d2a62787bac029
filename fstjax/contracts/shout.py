"""`Shout`."""

from collections.abc import Mapping
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from ..fields import Numbers, as_count, built_in, parameter, require_count, require_type
from ..market import Market, has_cash_dividends
from .base import Contract
from .european import European
from .events import PRICE, Exercise
from .moment import Layers, Moment
from .options import Option
from .payoffs import Struck, Vanilla
from .state_axes import OnAxis

MOST_SHOUTS = 250
MOST_SHOUTS_BY_STRIKE = 25

_SHARE_FOR_CASH, _EVEN = 0.625, 50.0


@built_in
class Shout(Option):
    """A European call or put whose holder may shout, at any time, to move the strike to the spot.

    Args:
        payoff: A `Call` or a `Put`.
        maturity: Years from today. An array broadcasts with the strikes.
        shouts: How many times the holder may do so.
        kind: `"reset"` only moves the strike. `"lock_in"` also banks the gain at that moment, paid at maturity.
    """

    payoff: Vanilla
    maturity: Numbers = parameter(lower=0, closed=True, role="time", broadcasts=True)
    shouts: int = eqx.field(static=True, default=1, converter=as_count)
    kind: str = eqx.field(static=True, default="reset")

    def check_structure(self) -> None:
        require_type(self, "payoff", Vanilla, "a Call or a Put (no other is supported)")
        require_count(self, "shouts", most=MOST_SHOUTS)
        if self.kind not in ("reset", "lock_in"):
            raise ValueError(f'Shout.kind must be "reset" or "lock_in", got {self.kind!r}.')

    def check_market(self, market: Market, assets: int) -> None:
        if assets > 1 or self.payoff.on is not None:
            raise ValueError("Shout is not supported on several assets, nor with on=.")
        if has_cash_dividends(market) and self.shouts > MOST_SHOUTS_BY_STRIKE:
            raise ValueError(
                f"Shout.shouts is {self.shouts}, over the limit of {MOST_SHOUTS_BY_STRIKE} with cash dividends. "
                "Use fewer, or give the dividends as ProportionalDividend."
            )

    def for_market(self, market: Market) -> Contract:
        if self.shouts == 0:
            return European(self.payoff, self.maturity)
        if has_cash_dividends(market):  # they vary the value slowly, so even nodes serve
            return _ShoutByStrike(*self._terms, fineness=_SHARE_FOR_CASH, coarsening=_EVEN, spot=self.payoff.strike)
        return self

    def without_scaling(self) -> Contract:
        if self.shouts > MOST_SHOUTS_BY_STRIKE:
            raise ValueError(
                f"Shout.shouts is {self.shouts}, over the limit of {MOST_SHOUTS_BY_STRIKE} under this model. Use fewer."
            )
        return _ShoutByStrike(*self._terms) if self.shouts else self

    @property
    def _terms(self) -> tuple[Vanilla, Array, int, str]:
        return self.payoff, self.maturity, self.shouts, self.kind

    def in_units(self) -> tuple[Self, ArrayLike] | None:
        return self._per_strike()

    def control_variate(self) -> Struck:
        return self.payoff

    def at_maturity(self, at: Moment) -> Mapping[str, ArrayLike]:
        """The value's axes are the shouts left and the strikes. A bond discounts what is locked in."""
        paid = at.maximum(0.0, self.payoff.sign * (at.spot - self._strikes(at)[:, None]))
        return {PRICE: jnp.tile(paid, (self.shouts + 1, 1, 1))} | ({"bond": 1.0} if self.kind == "lock_in" else {})

    def events(self) -> list[Exercise]:
        side = self.payoff.sign if self.kind == "lock_in" else -self.payoff.sign
        return [Exercise(self._shouted, side=side, ladder=True)]

    def _shouted(self, values: Layers, at: Moment) -> Float[Array, "shouts strikes points"]:
        """A shout swaps the option for one that is at the money, and has one shout fewer."""
        banked = self.payoff.sign * (at.spot - self._strikes(at)[:, None]) * values.get("bond", 0.0)
        return self._at_the_money(at)[:, None] + banked

    def _strikes(self, at: Moment) -> Float[Array, " strikes"]:
        return self.payoff.strike[None]

    def _at_the_money(self, at: Moment) -> Float[Array, "shouts points"]:
        """The value of the option that is struck at each spot."""
        return at.read(PRICE, self.payoff.strike)[:, 0] / self.payoff.strike * at.spot


@built_in
class _ShoutByStrike(OnAxis, Shout):
    """Where value does not scale with the strike, strikes across the lattice are solved together."""

    _nodes: ClassVar[int] = 64

    def for_market(self, market: Market) -> Contract:
        return self

    def _strikes(self, at: Moment) -> Array:
        return jnp.append(self._levels(at), self.payoff.strike)

    def _at_the_money(self, at: Moment) -> Array:
        return self._struck_at_spot(at)
